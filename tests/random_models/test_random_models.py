import dataclasses
import functools
import itertools

import hypothesis
import jax
import numpy as np
import pytest
from random_models.checks import CHECKS, Tally
from random_models.generator import Family, families
from random_models.wider import FEATURES
from random_models.wider_checks import WIDER_CHECKS, WiderCase

from jaxgate.engine import tables
from jaxgate.markov import propagation
from jaxgate.solvers.legs import reduction

MARKOV = families(("exponential",))
# With exponential waits and outside `jit`, these compile next to nothing.
ON_THE_HOST = ("moments", "curves", "relations")
COMPILED = [name for name in CHECKS if name != "means"]


def drawn(strategy, seed, count):
    found = []

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=count + 1,
        database=None,
        deadline=None,
        phases=["generate"],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(strategy)
    def keep(family):
        found.append(family)

    keep()
    return found[1:]  # The first is the same for every seed.


def assert_clean(tally):
    print(tally.summary(), *tally.complaints, sep="\n")
    assert not tally.faults, "\n".join(tally.faults)
    for name in {check for check, _, _ in tally.outcomes}:
        assert tally.judged(name) > 0, f"{name} judged no model"
    assert len(tally.complaints) <= 0.02 * tally.models["ordinary"], "\n".join(tally.complaints)


def test_a_quick_slice_of_markov_models():
    tally = Tally()
    for family in drawn(MARKOV, 0, 20):
        tally.add(family, 2, ("means", *ON_THE_HOST))
    assert_clean(tally)


def test_a_quick_slice_of_the_compiled_methods():
    tally = Tally()
    for family, name in zip(drawn(families(), 3, 3), ("float32 under jit", "direct", "hybrid")):
        tally.add(family, 4, ["means", name])
    assert_clean(tally)


@pytest.mark.deep
@pytest.mark.parametrize("shard", range(4))
def test_many_models(shard):
    """Each has 448 models with exponential waits, and 66 of any kind. All get one check besides the means."""
    tally = Tally()
    for family, name in zip(drawn(MARKOV, 100 + shard, 112), itertools.cycle([*ON_THE_HOST, "direct"])):
        tally.add(family, 4, ["means", name])
    spares = iter(drawn(families(), 250 + shard, 30))
    for family, name in zip(drawn(families(), 200 + shard, len(COMPILED)), COMPILED):
        tally.add(family, 6, ["means", name])
        # A check may not apply to any member of a family.
        while not tally.judged(name) and (spare := next(spares, None)):
            tally.add(spare, 6, ["means", name])
        jax.clear_caches()  # Or the process runs out of memory maps.
    assert tally.models.total() >= 500
    assert_clean(tally)


def test_a_quick_slice_of_circumstances():
    tally = Tally()
    for family in drawn(MARKOV, 1, 6):
        tally.add(family, 1, ["crossed"])
    assert_clean(tally)


@pytest.mark.deep
@pytest.mark.parametrize(("name", "count"), [("crossed", 150), ("crossed derivatives", 70)])
def test_every_circumstance(name, count):
    """Precision, size, stiffness, weights of 0, copies and earlier calls, each drawn anew for each model."""
    tally = Tally()
    for family in drawn(MARKOV, 300 + count, count):
        tally.add(family, 1, [name])
        jax.clear_caches()
    assert_clean(tally)
    assert tally.judged(name) > 0.8 * count


def wider_tally(features):
    return Tally(functools.partial(WiderCase, features), WIDER_CHECKS)


def test_a_quick_slice_of_wider_models():
    """Each feature comes alone, and then with the next two."""
    tally = wider_tally(())
    for place, family in enumerate(drawn(MARKOV, 4, 2 * len(FEATURES))):
        features = (3 * FEATURES)[place : place + 1 + 2 * (place >= len(FEATURES))]
        tally.case_of = functools.partial(WiderCase, features)
        tally.add(family, 2, ["means", "flows"])
    assert_clean(tally)


@pytest.mark.deep
@pytest.mark.parametrize("shard", range(4))
def test_many_wider_models(shard):
    random = np.random.default_rng(shard)
    tally = wider_tally(())
    kinds = families(("exponential", "exponential", "erlang", "mixture"))
    for family, name in zip(drawn(kinds, 400 + shard, 2 * len(WIDER_CHECKS)), itertools.cycle(WIDER_CHECKS)):
        tally.case_of = functools.partial(WiderCase, [one for one in FEATURES if random.random() < 0.35])
        tally.add(family, 3, ["means", name])
        jax.clear_caches()
    assert not tally.faults, "\n".join(tally.faults)
    assert sum(map(tally.judged, WIDER_CHECKS)) > 1.6 * tally.models.total()


def _slower_gate(monkeypatch):
    right = tables.eager_gate_tables
    monkeypatch.setattr(
        tables, "eager_gate_tables", lambda gate, reacting: right(gate.changed(0.7 * gate.rates), reacting)
    )


def _faster_clock(monkeypatch):
    right = propagation.Propagation.at
    monkeypatch.setattr(
        propagation.Propagation, "at", lambda self, t, *rest: right(self, t * (1 + 1e-5), *rest)
    )


def _longer_legs(monkeypatch):
    right = reduction.Reduction.modes

    def longer(self, cycle):
        modes = right(self, cycle)
        return dataclasses.replace(modes, waits=modes.waits * (1 + 1e-7))

    monkeypatch.setattr(reduction.Reduction, "modes", longer)


@pytest.mark.first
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
