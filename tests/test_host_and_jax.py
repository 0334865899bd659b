"""An algorithm that stands both on the host and in JAX gives the same numbers in both."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgate as jg
from jaxgate.engine.gating.arithmetic import IN_JAX, IN_NUMPY
from jaxgate.engine.gating.builder import gate_model, gate_tables
from jaxgate.engine.tails import tail_of_reaction, tails_of_legs
from jaxgate.laws import compression
from jaxgate.markov import powers, squaring
from jaxgate.markov.absorbing import solve_absorbing
from jaxgate.markov.elimination import Factors
from jaxgate.model.process import lower

pytestmark = pytest.mark.first


def stiff_chain(size, seed):
    """The rates to each state, and then to two exits."""
    random = np.random.default_rng(seed)
    rates = 10.0 ** random.uniform(-6, 3, (size, size + 2))
    rates[:, size:] *= 1e-9
    np.fill_diagonal(rates, 0)
    return rates


def test_scaling_and_squaring_with_its_derivative():
    rates = stiff_chain(6, 0)
    change = rates * np.random.default_rng(1).normal(size=rates.shape)
    initial = np.eye(8)[0]
    t = np.geomspace(1e-2, 1e8, 11)

    def reacted_by_powers(rates, xp):
        flows = rates - np.eye(6, 8) * rates.sum(axis=1, keepdims=True)
        chain = powers.SmallChain(flows, xp.asarray(initial), xp.ones(6), xp.ones(6, bool), True)
        return powers.propagate(chain, t, False)[0].ended[:, 0]

    reacted, derivative = jax.jit(lambda: jax.jvp(lambda x: reacted_by_powers(x, jnp), (rates,), (change,)))()
    assert_allclose(reacted_by_powers(rates, np), reacted, 1e-9)

    def log_cdf(rates):
        return squaring.log_curves(rates, jnp.asarray(initial), jnp.asarray(t), False)[0][2]

    value, tangent = jax.jit(lambda: jax.jvp(log_cdf, (rates,), (change,)))()
    assert_allclose(np.exp(value), reacted, 1e-9)
    assert_allclose(tangent, derivative / reacted, 1e-7, 1e-9)


def test_elimination():
    rates, exits = np.split(stiff_chain(70, 2), [70], axis=1)
    absorption = exits.sum(axis=1)
    on_host = Factors(sp.csr_array(rates), absorption).solve(exits)
    assert_allclose(jax.jit(solve_absorbing)(rates, np.column_stack([absorption, exits])), on_host, 1e-12)


def test_compression():
    random = np.random.default_rng(3)
    values = np.append(0, random.lognormal(0, 2, 4999))
    sample = values, random.integers(2, size=values.size), 2, random.integers(1, 4, values.size) * 1.0
    s = np.geomspace(1e-3, 10, 5)
    on_device = jax.jit(compression.compress_on_device, static_argnums=2)(*sample)
    on_host, in_jax = (w @ np.exp(-np.outer(t, s)) for t, w in (compression.compress(*sample), on_device))
    assert_allclose(in_jax, on_host, 1e-9)
    assert_allclose(on_host.sum(axis=0), sample[3] @ np.exp(-np.outer(values, s)), 1e-9)


def outcome_probabilities(table, rows):
    """Of the first rows of an alias table, by outcome."""
    width = 1 << table.log_width
    threshold, below, above = np.asarray(table.records)[: rows * width].T
    share = threshold.copy().view(np.float32).astype(float)
    found = np.zeros((rows, 64))
    row = np.arange(rows * width) // width
    np.add.at(found, (row, below), share / width)
    np.add.at(found, (row, above), (1 - share) / width)
    return found


@pytest.mark.parametrize("reacting", [None, np.array(0.7)])
@pytest.mark.parametrize("arithmetic", [IN_NUMPY, IN_JAX], ids=["numpy", "jax"])
def test_the_tables_of_a_gate_hold_its_matrix_exponentials(arithmetic, reacting):
    generator = np.array([[-0.1, 0.1, 0], [0.5, -1.5, 1], [0, 2.5, -2.5]])
    gate = jg.Gate.from_rates(generator, [2], 2).kinetics
    with jax.enable_x64(False):
        tables = gate_tables(gate_model(gate, reacting, arithmetic), arithmetic)
    held = generator[:2, :2] if reacting is None else generator - np.diag([0, 0, reacting])
    levels = min(int(tables.levels), 11)  # The gate is at rest by then.
    times = np.outer(16.0 ** np.arange(levels), np.arange(16)).ravel() * 2.0 ** int(tables.lowest)

    free = outcome_probabilities(tables.free, times.size * 4).reshape(times.size, 4, -1)
    expected = scipy.linalg.expm(times[:, None, None] * generator[None])
    assert_allclose(free[..., :3], expected[:, [0, 1, 2, 2]], rtol=1e-4, atol=1e-7)
    staying = outcome_probabilities(tables.held, times.size * len(held)).reshape(times.size, len(held), -1)
    expected = scipy.linalg.expm(times[:, None, None] * held[None])
    assert_allclose(staying[..., : len(held)], expected, rtol=1e-4, atol=1e-7)


# A walker goes from node 0 to the target 1. Behind it lie node 2, the target 3, and the sink 4.
ONWARD = jg.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], directed=True)
HEAVY = {"waiting_at": {2: jg.Pareto(1.5)}}
GATE = jg.Gate(1.0, 1.0)
# A walk, a gate, and then (can be lost, exponent) for the reaction and for each leg.
TAILS = {
    "open": (
        jg.Walk(ONWARD, 0, [1, 3], **HEAVY),
        jg.Gate(0.0, 1.0),
        [(0, np.inf), (0, np.inf), (0, 1.5), (1, np.inf)],
    ),
    "gated": (jg.Walk(ONWARD, 0, [1, 3], **HEAVY), GATE, [(1, 1.5), (0, np.inf), (0, 1.5), (1, np.inf)]),
    "reset": (jg.Walk(ONWARD, 0, [1, 3], **HEAVY, reset=1.0), GATE, [(0, np.inf)] * 4),
    "decay": (
        jg.Walk(ONWARD, 0, [1, 4], **HEAVY, decay={2: 1.0}),
        GATE,
        [(1, np.inf), (0, np.inf), (1, np.inf), (0, np.inf)],
    ),
    "line": (jg.Walk(jg.Line(), 0, 0, jg.Pareto(0.5)), GATE, [(0, 0.25), (0, np.inf), (0, 0.25)]),
    "drift": (jg.Walk(jg.Line(-0.5), 2, 0), jg.Gate(0.0, 1.0), [(0, np.inf), (0, np.inf), (1, np.inf)]),
}


@pytest.mark.parametrize("name", TAILS)
def test_the_tails_that_a_model_proves(name):
    walk, gate, expected = TAILS[name]

    def tails(xp, walk, gate):
        process = lower(walk, gate.kinetics)
        rows = [tail_of_reaction(process, xp), tails_of_legs(process.layout, xp)]
        return xp.vstack([xp.stack(row, axis=-1) for row in rows])

    assert_allclose(tails(np, walk, gate), expected)
    # A simulation on the line needs its bias as a plain number.
    network = isinstance(walk.network, jg.Network)
    traced = jax.jit(lambda given, gate: tails(jnp, given if network else walk, gate))
    assert_allclose(traced(walk, gate), expected)
