"""The command line that the four studies share."""

import argparse
import os
import time
from collections.abc import Mapping
from pathlib import Path

import lifetest as lt


def run(studies: Mapping[str, lt.Study], replications: int) -> dict[str, lt.StudyResults]:
    parser = argparse.ArgumentParser(description="Rerun a paper's simulation study.")
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("results"), help="a folder")
    given, found = parser.parse_args(), {}
    given.output.mkdir(parents=True, exist_ok=True)
    for name, study in studies.items():
        began, stem = time.perf_counter(), given.output / name
        results = found[name] = study.run(
            given.replications,
            random_seed=given.seed,
            workers=given.workers,
            checkpoint=f"{stem}-{given.replications}-{given.seed}.db",
        )
        results.to_csv(f"{stem}.csv")
        results.to_latex(f"{stem}.tex")
        print(results.to_markdown(), results.to_markdown(measures=["length", "coverage"]), sep="\n")
        print(f"{name}: {time.perf_counter() - began:.0f} s; every figure is in {stem}.csv\n")
    return found


def losses(*sizes: float) -> list:
    return [lt.SquaredError(), *map(lt.Linex, sizes), *map(lt.GeneralEntropy, sizes)]
