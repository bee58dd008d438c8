"""The public names stay, imports point one way, and importing is cheap."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest
from public_surface import RECORD, breaks, surface

import lifetest as lt
from lifetest.families import BUILT_IN
from lifetest.likelihoods.kernels import kernel

PACKAGE = Path(lt.__file__).parent
ORDER = [
    "symbolic",
    "families",
    "data",
    "likelihoods",
    "samplers",
    "estimators",
    "models",
    "studies",
    "cli",
]


def nodes(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        yield from ((path, node) for node in ast.walk(ast.parse(path.read_text("utf-8"))))


def test_no_public_signature_breaks():
    recorded, current = json.loads(RECORD.read_text()), surface()
    assert [n for n in recorded if n not in current or breaks(recorded[n], current[n])] == []
    assert current == recorded, "If the additions are meant, run: python tests/public_surface.py"


def test_a_break_would_be_noticed():
    recorded = ["a", "b=1", "*c=2"]
    assert not breaks(recorded, ["a", "b=1", "*d=0", "*c=2"])
    for changed in (["b=1", "a", "*c=2"], ["a", "b=2", "*c=2"], ["a", "b=1"], [*recorded, "*d"]):
        assert breaks(recorded, changed)


@pytest.mark.parametrize("folder", ORDER[:-1])
def test_imports_point_one_way(folder):
    later = tuple(f"lifetest.{name}" for name in ORDER[ORDER.index(folder) + 1 :])
    imports = [(p.name, n.module) for p, n in nodes(folder) if isinstance(n, ast.ImportFrom)]
    assert [pair for pair in imports if pair[1].startswith(later)] == []


@pytest.mark.parametrize("folder", ORDER[3:-1])
def test_nothing_branches_on_a_familys_name(folder):
    constants = [(p.name, n.value) for p, n in nodes(folder) if isinstance(n, ast.Constant)]
    assert [pair for pair in constants if pair[1] in BUILT_IN] == []


def test_a_first_answer_needs_no_heavy_import():
    script = """
import sys, lifetest as lt
model = lt.Model(lt.datasets.load("bearings"), "ceg")
print(model.mle(), model.integrate(), model.sample().estimate(), lt.Study)
sys.exit(str({"pymc", "pytensor", "arviz", "matplotlib"} & set(sys.modules) or "") or 0)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


def test_a_second_data_set_needs_no_new_code():
    written = []
    for n in (10, 500):
        data = lt.plans.TypeII(n, n - 2).simulate("weibull", {"k": 2, "scale": n}, random_seed=1)
        lt.Model(data, "weibull").mle()
        lt.Model(data, "weibull").sample(random_seed=1)
        written.append(kernel.cache_info().misses)
    assert written[0] == written[1]
