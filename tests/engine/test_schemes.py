"""Every scheme on every kind of model agrees with the full Markov chain, or is refused with the reason."""

import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

import jax
import karate
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import P_VALUE, agrees, random_generator, random_weights
from random_models.generator import gate_of, walk_of
from random_models.reference import Model, Reference, Wait
from random_models.wider import Wider, WiderReference
from scipy import stats

import jaxgate as jg
from jaxgate.engine.choose import SCHEMES

WALKERS = 30_000
TICKING = ("uniformisation", "rate classes", "product chain")
FIXTURES = Path(__file__).parents[1] / "files" / "fixtures"
# A walker can start on a target or be lost at once, and the gate's initial state matters.
START = np.array([1, 1, 0, 6, 0, 0, 1]) / 9
EXPONENTIAL = Wait("exponential", 0.7)
ERLANG = Wait("erlang", 0.7, 3)


def base(states=2, waits=None):
    flips = random_generator(1, states) * (1 - np.eye(states)) / 2
    return Model(random_weights(1, sink=True), waits, START, (0, 4), flips, (0,), np.eye(states)[-1])


class Kind(NamedTuple):
    model: Wider
    refused: tuple[str, ...] = ()
    reason: str = ""
    arguments: dict | None = None


KINDS = {
    "no gate": Kind(Wider(base(1))),
    "two states": Kind(Wider(base())),
    "four states": Kind(Wider(base(4))),
    "one rate": Kind(Wider(base(waits=(EXPONENTIAL,) * 7))),
    "gates by target": Kind(Wider(base(), gates=np.array([[0.9, 0.2], [0.3, 0.5]]))),
    "reset": Kind(Wider(base(), reset=0.4)),
    "decay": Kind(Wider(base(), decay=np.array(0.15))),
    "every event": Kind(
        Wider(base(), reset=0.4, reset_gate=True, decay=np.array(0.05), reaction_rate=np.array([0.5, 3.0]))
    ),
    "decay by node": Kind(Wider(base(), decay=np.arange(7) % 3 / 4), TICKING[:2], "differs by node"),
    "motion": Kind(Wider(base(), mobility=np.array([0.2, 1.5]), other=np.roll(np.eye(7), 2, axis=1))),
    "erlang waits": Kind(Wider(base(waits=(ERLANG,) * 7)), TICKING, "needs exponential waits"),
    "erlang dwells": Kind(
        Wider(base(waits=(ERLANG, *[EXPONENTIAL] * 3, ERLANG, *[EXPONENTIAL] * 2))),
        ("product chain",),
        "on the targets too",
    ),
    "recorded": Kind(Wider(base()), TICKING, "cannot record", {"record": True}),
    "limit on hops": Kind(Wider(base()), TICKING, "limit on the hops", {"max_hops": 10_000}),
}


def each(*schemes):
    """An accelerator refuses rate classes."""
    return [pytest.param(scheme, marks=[pytest.mark.cpu] * (scheme == "rate classes")) for scheme in schemes]


@functools.cache
def truth(kind):
    return WiderReference(KINDS[kind].model)


def edges_of(reference):
    return reference.lifetime() * np.array([0.05, 0.2, 0.5, 1, 2, 4])


def p_value(run, reference, edges):
    """Test the time and the target together. The last cell has the walkers that did not react in time."""
    reacted = np.diff(reference.by_target(edges)[1], axis=0, prepend=0)
    chances = np.append(reacted, 1 - reacted.sum())
    cells = np.searchsorted(edges, run.times) * 2 + np.asarray(run.reacted_at)
    is_in_time = (np.asarray(run.status) == jg.Status.REACTED) & (np.asarray(run.times) <= edges[-1])
    counts = np.bincount(np.where(is_in_time, cells, chances.size - 1), minlength=chances.size)
    is_possible = chances > 0
    if counts[~is_possible].any():
        return 0.0
    return stats.chisquare(counts[is_possible], chances[is_possible] * run.walkers).pvalue


def test_the_table_has_every_scheme():
    assert ("auto", "hops", *TICKING) == SCHEMES


@pytest.mark.first
@pytest.mark.parametrize("scheme", each(*SCHEMES))
@pytest.mark.parametrize("kind", KINDS)
def test_every_scheme_on_every_kind_of_model(kind, scheme):
    model, refused, reason, arguments = KINDS[kind]
    simulate = functools.partial(jg.simulate, model.walk(), model.gate(), scheme=scheme, **arguments or {})
    if scheme in refused:
        with pytest.raises(jg.InputError, match=f"scheme='{scheme}' .*{reason}") as refusal:
            simulate()
        assert refusal.value.argument == "scheme"
        return
    run = simulate(WALKERS)
    edges = edges_of(truth(kind))
    assert p_value(run, truth(kind), edges) > P_VALUE
    assert p_value(run, truth("reset" if kind == "decay" else "decay"), edges) < P_VALUE
    assert run.censored == 0
    assert scheme == "auto" or run.explain().startswith(f"Method: {scheme}, ")


def with_stream(run, stream):
    settings = dataclasses.replace(run.record.settings, stream=stream)
    return jg.Run(dataclasses.replace(run.record, settings=settings))


@pytest.mark.parametrize(
    ("saved", "stride", "levels", "states"),
    [
        pytest.param(saved, stride, levels, states, marks=[pytest.mark.cpu] * (saved == "few clocks"))
        for states in (2, 4)
        for saved, stride, levels in [
            ("hops", 1, 1),
            ("hops", 1, 4),
            ("few clocks", 1, 2),
            ("one clock", 1, 3),
            ("one clock", 16, 1),
            ("folded", 1, 2),
            ("folded", 64, 4),
        ]
    ],
)
@pytest.mark.optimised
def test_every_shape_of_table_is_exact(saved, stride, levels, states):
    """A run keeps the table that it began with. Here the lost and the censored walkers are told apart."""
    reference = Reference(base(states))
    edges = edges_of(reference)
    simulate = functools.partial(
        jg.simulate, walk_of(base(states)), gate_of(base(states)), key=levels, max_time=edges[-1]
    )
    stream = f"2:{saved}:{stride}:{levels}:8:{2**27}:0"
    first = with_stream(simulate(4096), stream)
    run = simulate(4096 + 100_000, resume=first)
    assert run.record.settings.stream == stream

    ended = np.array([reference.state(t)[2] for t in edges])
    chances = np.append(np.diff(ended[:, :-1], axis=0, prepend=0), [ended[-1, -1], 1 - ended[-1].sum()])
    by_time_and_target = np.searchsorted(edges, run.times) * 2 + run.reacted_at
    cells = np.where(run.status == jg.Status.REACTED, by_time_and_target, chances.size - run.status)[4096:]
    assert stats.chisquare(np.bincount(cells, minlength=chances.size), chances * cells.size).pvalue > P_VALUE


WITH_EVENTS = ("reset", "decay", "every event")
QUICK_UNDER_JIT = {
    ("two states", "uniformisation"),
    ("one rate", "hops"),
    ("erlang waits", "auto"),
    ("every event", "hops"),
    ("every event", "product chain"),
    ("gates by target", "product chain"),
}


def why_refused_under_jit(kind, scheme):
    if scheme == "rate classes":
        return "cannot run under jit"
    if scheme in KINDS[kind].refused:
        return KINDS[kind].reason
    return "cannot reset or lose" if scheme == "uniformisation" and kind in WITH_EVENTS else None


def under_jit(kind, scheme):
    """A refusal compiles nothing, and so is quick."""
    is_quick = (kind, scheme) in QUICK_UNDER_JIT or why_refused_under_jit(kind, scheme) is not None
    marks = [pytest.mark.cpu] * (scheme in TICKING) + [pytest.mark.deep] * (not is_quick)
    return pytest.param(kind, scheme, marks=marks)


@pytest.mark.parametrize(
    ("kind", "scheme"),
    [under_jit(kind, scheme) for kind in KINDS for scheme in SCHEMES if kind != "recorded"],
)
def test_every_scheme_under_jit(kind, scheme):
    model, _, _, arguments = KINDS[kind]
    simulate = jax.jit(
        lambda key: jg.simulate(model.walk(), model.gate(), WALKERS, key, scheme=scheme, **arguments or {})
    )
    reason = why_refused_under_jit(kind, scheme)
    if reason is not None:
        with pytest.raises(jg.InputError, match=f"scheme='{scheme}' .*{reason}"):
            simulate(jax.random.key(0))
        return
    run = simulate(jax.random.key(0))
    edges = edges_of(truth(kind))
    assert p_value(run, truth(kind), edges) > P_VALUE
    assert p_value(run, truth("reset" if kind == "decay" else "decay"), edges) < P_VALUE
    assert run.censored == 0
    assert scheme == "auto" or run.explain().startswith(f"Method: {scheme}, ")


@pytest.mark.first
@pytest.mark.parametrize("scheme", SCHEMES)
def test_only_hops_run_on_the_line(scheme):
    simulate = functools.partial(jg.simulate, jg.Walk(jg.Line(-0.5), 3, 0), None, WALKERS, scheme=scheme)
    if scheme in TICKING:
        with pytest.raises(jg.InputError, match="finite network"):
            simulate()
        return
    run = simulate()
    assert agrees(run.mean(), 3 / 0.5, run.stderr())


@pytest.mark.first
@pytest.mark.parametrize("scheme", each("hops", *TICKING))
@pytest.mark.parametrize("targets", [[0], [0, 1]])
def test_a_few_walkers_on_one_transit_node_or_none(scheme, targets):
    weights = np.array([[0, 2.0], [0.5, 0]])
    model = Wider(Model(weights, None, np.eye(2)[1], tuple(targets), base().flips, (0,), np.eye(2)[1]))
    run = jg.simulate(model.walk(), model.gate(), 2000, scheme=scheme)
    assert agrees(run.mean(), WiderReference(model).mean(), run.stderr())
    assert run.explain().startswith(f"Method: {scheme}, ")


def stiff_walk():
    return jg.Walk(jg.ring(6), 3, 0, jg.Exponential(np.array([1, 1, 1e13, 1, 1, 1])))


@pytest.mark.parametrize(
    ("model", "arguments", "reason"),
    [
        (lambda: (karate.walk(), None), {"scheme": "folded"}, 'must be "auto", "hops", .* not \'folded\''),
        (lambda: (karate.walk(), None), {"scheme": None}, "not None"),
        (lambda: (karate.walk(), None), {"scheme": "hops", "method": "exact"}, "takes no steps"),
        (lambda: (stiff_walk(), None), {"scheme": "uniformisation"}, "ticks .* differ so widely"),
        (lambda: (karate.walk(), jg.Gate(1e12, 1e12)), {"scheme": "product chain"}, "differ so widely"),
        (
            lambda: (karate.walk(target=list(range(6))), jg.Gate.per_target(1.0, 1.0)),
            {"scheme": "product chain"},
            "so many gates",
        ),
        (
            lambda: (jg.Walk(jg.ring(3000), list(range(1, 1000)), 0, reset=1.0), None),
            {"scheme": "product chain"},
            "every start",
        ),
    ],
)
def test_other_refusals(model, arguments, reason):
    with pytest.raises(jg.InputError, match=reason) as refusal:
        jg.simulate(*model(), **arguments)
    assert refusal.value.argument == "scheme"


def test_a_resumed_run_keeps_the_scheme_that_was_asked_for():
    model = KINDS["two states"].model
    simulate = functools.partial(jg.simulate, model.walk(), model.gate())
    first = simulate(4096, scheme="uniformisation")
    same, left_open = (simulate(9000, resume=first, scheme=scheme) for scheme in ("uniformisation", "auto"))
    assert_array_equal(same.times, left_open.times)
    assert "Method: uniformisation" in left_open.explain() and "resumes" in left_open.explain()
    with pytest.raises(
        jg.InputError, match="scheme='hops' cannot resume a run that began with 'uniformisation'"
    ):
        simulate(9000, resume=first, scheme="hops")
    with pytest.raises(jg.InputError, match="'leaps', which this version does not have"):
        simulate(9000, resume=with_stream(first, "2:leaps:1:1:8:0:0"))


@pytest.mark.parametrize(
    ("kind", "arguments", "method", "reason"),
    [
        ("two states", {}, "", "Trial walkers made about"),
        ("two states", {"walkers": 100}, "hops, one step at a time", "few quick walkers"),
        ("two states", {"scheme": "product chain"}, "product chain, ", "asked for"),
        ("two states", {"record": True}, "hops, each one recorded", "cannot record"),
        ("two states", {"method": "exact"}, "exact, ", "asked for"),
        ("erlang waits", {}, "hops, ", "needs exponential waits"),
    ],
)
def test_a_run_explains_itself_and_its_file_keeps_the_method(kind, arguments, method, reason):
    model = KINDS[kind].model
    run = jg.simulate(model.walk(), model.gate(), **{"walkers": WALKERS} | arguments)
    lines = dict(line.split(": ", 1) for line in run.explain().splitlines())
    assert list(lines) == ["Method", "Why", "Device", "Accuracy"]
    assert lines["Method"].startswith(method) and reason in lines["Why"]
    jg.save_run(run, "run.npz")
    saved = dict(line.split(": ", 1) for line in jg.load_run("run.npz").explain().splitlines())
    assert (saved["Method"], saved["Accuracy"]) == (lines["Method"], lines["Accuracy"])


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("run-format-1.npz", "not known"),
        ("run-format-1-stream-2.npz", "product chain, up to 128 steps"),
        ("run-format-2.npz", "product chain, up to 128 steps"),
        ("run-format-2-recorded.npz", "hops, each one recorded"),
    ],
)
def test_released_files_explain_themselves(name, method):
    assert jg.load_run(FIXTURES / name).explain().startswith(f"Method: {method}")


@pytest.mark.cpu
def test_the_product_chain_gives_the_walkers_of_the_release():
    """Three of 16 starts are dead ends, so the last bit of a sum decides a slot of the table."""
    rates = 1 - np.eye(16)
    rates[-3:] = 0
    run = jg.simulate(
        jg.Walk(jg.Network.from_rates(rates), list(range(16)), 0), jg.Gate(2.0, 0.3, 0.3), 200_000
    )
    assert (run.record.settings.stream, run.lost) == ("2:folded:8:4:8:134217728:0", 185_827)
