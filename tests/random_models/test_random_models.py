import itertools

import hypothesis
import jax
import numpy as np
import pytest
from random_models.checks import CHECKS, Tally
from random_models.generator import Family, families

from jaxgate.engine import tables
from jaxgate.markov import propagation
from jaxgate.theory.exact import reduction

MARKOV = families(("exponential",))
# With exponential waits and outside `jit`, these compile next to nothing.
ON_THE_HOST = ("means", "moments", "curves", "relations")
COMPILED = [name for name in CHECKS if name != "means"]


def explore(strategy, seed, count, examine):
    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=count,
        database=None,
        deadline=None,
        phases=["generate"],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(strategy)
    def each(family):
        examine(family)

    each()


def assert_clean(tally):
    print(tally.summary(), *tally.complaints, sep="\n")
    assert not tally.faults, "\n".join(tally.faults)
    assert len(tally.complaints) <= 0.02 * tally.models["ordinary"], "\n".join(tally.complaints)


def test_a_quick_slice_of_markov_models():
    tally = Tally()
    explore(MARKOV, 0, 20, lambda family: tally.add(family, 2, ON_THE_HOST))
    assert_clean(tally)


def test_a_quick_slice_of_the_compiled_methods():
    tally, names = Tally(), itertools.cycle([("float32 under jit", "direct"), ("means", "hybrid", "direct")])
    explore(families(), 1, 2, lambda family: tally.add(family, 4, next(names)))
    assert_clean(tally)


@pytest.mark.deep
@pytest.mark.parametrize("shard", range(4))
def test_many_models(shard):
    """Each shard has 280 models with exponential waits, and 240 of any kind."""
    tally, names = Tally(), itertools.cycle(np.roll(COMPILED, 3 * shard).tolist())

    def compiled(family):
        tally.add(family, 20, ("means", next(names), next(names)))
        jax.clear_caches()  # Or the process runs out of memory maps.

    explore(MARKOV, 100 + shard, 70, lambda family: tally.add(family, 4, ON_THE_HOST))
    explore(families(), 200 + shard, 12, compiled)
    assert tally.models.total() >= 500
    assert_clean(tally)


def _slower_gate(monkeypatch):
    right = tables.tabulated
    monkeypatch.setattr(
        tables, "tabulated", lambda gate: right(jax.tree.map(lambda x: x * 0.7 if x.ndim == 2 else x, gate))
    )


def _faster_clock(monkeypatch):
    right = propagation.Propagation.at
    monkeypatch.setattr(
        propagation.Propagation, "at", lambda self, t, budget: right(self, t * (1 + 1e-5), budget)
    )


def _longer_legs(monkeypatch):
    right = reduction.Modes
    monkeypatch.setattr(
        reduction, "Modes", lambda *parts: right(*parts[:4], parts[4] * (1 + 1e-7), *parts[5:])
    )


@pytest.mark.parametrize(
    ("plant", "kind", "name"),
    [
        (_slower_gate, "erlang", "direct"),
        (_faster_clock, "exponential", "curves"),
        (_longer_legs, "erlang", "means"),
    ],
)
def test_a_planted_error_is_found(plant, kind, name, monkeypatch):
    family = Family(1, 5, "undirected", False, False, 1, 1, "shared", kind, 2, "random")
    (clean := Tally()).add(family, 4, [name])
    plant(monkeypatch)
    (planted := Tally()).add(family, 4, [name])
    assert (clean.faults, len(planted.faults) > 0) == ([], True)
    assert not any("crashed" in fault for fault in planted.faults)
