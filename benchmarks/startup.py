"""A first answer: a new process with an empty compile cache."""

import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lifetest as lt
from benchmarks.harness import Row, python, race

OPTIONS = "--family gompertz --shared beta --prior alpha=gamma:1,2 --prior beta=gamma:1,2 --json"


def cold(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        fresh = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        return json.loads(python(*arguments, env=os.environ | fresh))


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/test.csv"
        lt.datasets.load("melanoma-joint").to_frame().to_csv(path, index=False)
        entrants = {
            "lifetest": lambda: cold("-m", "lifetest", "fit", path, *OPTIONS.split()),
            "PyMC": lambda: cold(str(Path(__file__).with_name("handwritten.py")), path),
        }
        times, answers = race(entrants, 3, warm=False)
    ours = answers["lifetest"]["posterior"]["parameters"]["beta"]["mean"]
    np.testing.assert_allclose(answers["PyMC"], ours, 0.08)
    yield Row("`lifetest fit`, cold", "a PyMC script", *times.values(), 3)
