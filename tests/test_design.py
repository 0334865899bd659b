"""The rules of docs/architecture.md that import-linter cannot check."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import SIGMAS

import jaxgate as jg
from jaxgate.model.events import Events
from jaxgate.model.hazards import Hazards
from jaxgate.model.walk import with_hazards

PACKAGE = Path(jg.__file__).parent
ENTRY_POINTS = """
    inputs/checks inputs/labels model/gate model/network model/selection model/walk model/zero_rates
    inputs/grid model/kinetics model/potential theory/rates
    laws/base laws/empirical laws/fastest results/measurements theory/nodes theory/reaction theory/resetting
    engine/options engine/trajectories simulation/traced_run
    inference/fit inference/likelihood inference/ungate
"""
CHOOSERS = "solvers/choose laws/curves"
LINEAR_ALGEBRA = "solvers/legs/direct markov/traced_stationary"


def modules_that_match(pattern, *folders):
    sources = [path for folder in folders for path in (PACKAGE / folder).rglob("*.py")]
    assert sources
    matching = [path for path in sources if re.search(pattern, path.read_text())]
    return {path.relative_to(PACKAGE).with_suffix("").as_posix() for path in matching}


def test_no_solver_and_no_stepper_knows_a_feature_by_name():
    named = r"(?i)hazards|(?<!model)\.motion\b|\.mobility|\.reset\b|\.decay\b|reaction_rate"
    assert modules_that_match(named, "solvers", "engine/steppers", "engine/loop", "markov") == set()


def test_only_entry_points_choosers_and_linear_algebra_ask_what_is_traced():
    question = r"\b(is_traced|is_eager|is_tracer|known_value)\("
    asking = modules_that_match(question, ".") - modules_that_match(question, "tracing")
    assert asking == set(f"{ENTRY_POINTS} {CHOOSERS} {LINEAR_ALGEBRA}".split())


@pytest.mark.first
def test_the_files_that_the_architecture_names_exist():
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text()
    files = [path.as_posix() for folder in (PACKAGE, Path(__file__).parent) for path in folder.rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", page)
    assert named
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []


class Twice(Hazards):
    """Each rate is lowered to two events."""

    def _checked(self):
        return self

    def events(self):
        return Events(2 * super().events().each)


def test_a_further_event_needs_only_its_lowering():
    gate = jg.Gate(1.0, 0.5)
    doubled = jg.solve(jg.Walk(jg.ring(7), 3, 0, reset=0.2, decay=0.04, reaction_rate=3.0), gate)
    expected = float(doubled.mean_if_reacted())
    walk = with_hazards(jg.Walk(jg.ring(7), 3, 0), Twice(np.array(0.1), np.array(0.02), np.array(1.5)))
    for method in ("chain", "renewal"):
        assert_allclose(jg.solve(walk, gate, method=method).mean_if_reacted(), expected, 1e-9)
    for scheme in ("hops", "uniformisation", "rate classes", "product chain"):
        run = jg.simulate(walk, gate, 20_000, scheme=scheme)
        assert abs(run.mean_if_reacted() - expected) < SIGMAS * run.stderr_if_reacted()


@pytest.mark.first
def test_the_first_check_touches_every_file_of_tests():
    files = Path(__file__).parent.rglob("test_*.py")
    assert [file.name for file in files if "pytest.mark.first" not in file.read_text()] == []
