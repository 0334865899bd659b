"""The tables that the device builds under jit, and the choice at run time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import SIGMAS, agrees

import jaxgate as jg
from jaxgate.engine import choose_traced
from jaxgate.engine.hops.hop_table import rows_of
from jaxgate.engine.hops.listed_steps import ListedSteps, strided
from jaxgate.engine.hops.traced_table import traced_table

pytestmark = pytest.mark.cpu
STOPS = 3


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def random_steps(seed, nodes, degree):
    """Some outcomes are listed twice, some cannot occur, and some are as rare as 1e-12."""
    random = np.random.default_rng(seed)
    rows = random.permutation(np.repeat(np.arange(nodes + STOPS), degree))
    columns = random.integers(nodes + STOPS, size=rows.size)
    weights = random.choice([0, 1e-12, 1e-4, 1, 1, 1, 0.37], rows.size)
    weights[np.unique(rows, return_index=True)[1]] = 1
    return ListedSteps(rows, columns, weights / np.bincount(rows, weights)[rows], nodes, STOPS, STOPS)


def matrix_of(steps):
    entries = np.asarray(steps.probabilities, float), (steps.rows, steps.columns)
    return sp.coo_array(entries, shape=(steps.nodes + steps.legs, steps.width)).toarray()


@pytest.mark.parametrize(("nodes", "degree", "stride"), [(5, 3, 16), (400, 2, 4), (90, 2, 32)])
def test_a_stride_is_so_many_single_steps(nodes, degree, stride):
    """The first is multiplied densely, the second sparsely, and the third in both ways."""
    steps = random_steps(nodes, nodes, degree)
    once = matrix_of(steps)
    place = np.eye(nodes)
    stopped = []
    for _ in range(stride):
        stopped.append(place @ once[:nodes, nodes:])
        place = place @ once[:nodes, :nodes]
    found = matrix_of(strided(steps, stride))
    assert_allclose(found[:nodes], np.hstack([place, *stopped]), rtol=2e-5, atol=1e-30)
    assert_allclose(np.hstack([found[nodes:, :nodes], found[nodes:, -STOPS:]]), once[nodes:], rtol=1e-6)


def hubs():
    """Each row's equal shares lie just beside a whole number of slots, and their long sum is rounded."""
    degrees = np.array([13106, 13107, 13108, 16383, 16384, 16385, 21845, 21846])
    rows = np.repeat(np.arange(degrees.size), degrees)
    return ListedSteps(rows, rows, 1 / degrees[rows], degrees.size - STOPS, STOPS, STOPS)


@pytest.mark.parametrize(
    ("levels", "steps"),
    [(1, random_steps(1, 30, 4)), (2, random_steps(2, 30, 40)), (4, random_steps(4, 30, 5)), (2, hubs())],
)
def test_a_table_gives_each_outcome_its_probability(levels, steps):
    table = jax.device_get(traced_table(strided(steps, 1), levels)[0])
    rows = rows_of(steps.pattern(), levels)
    found = np.zeros(steps.rows.size)
    for row, (source, width) in enumerate(zip(rows.order, rows.widths)):
        share = 1.0
        for level in range(levels):
            slots = rows.of_rows[source] - level * rows.span + np.arange(-width // 2, width // 2)
            listed = table.listed_of_slots[slots]
            decided = listed >= 0
            assert np.all(steps.rows[listed[decided]] == source)
            assert_array_equal(table.slots[slots][decided], rows.of_columns[steps.columns[listed[decided]]])
            np.add.at(found, listed[decided], share / width)
            share *= np.mean(~decided)
        entries = slice(table.bounds[row], table.bounds[row + 1] - 1)
        remainders = table.remainders[entries].astype(float)
        if share:
            np.add.at(found, table.listed_of_remainders[entries], share * remainders / remainders.sum())
    assert_allclose(found, steps.probabilities, rtol=2e-5)


def test_each_member_of_a_batch_takes_the_scheme_that_its_rates_allow(tmp_path):
    walk = jg.Walk(jg.Network.from_rates(jg.ring(12).adjacency()), 6, 0)
    speeds = np.array([1, 1e9], np.float32)

    @jax.jit
    @jax.vmap
    def simulate(speed):
        return jg.simulate(walk, jg.Gate(3 * speed, speed), 50_000)

    runs = simulate(speeds)
    for member, scheme in enumerate(("product chain", "hops")):
        run = jax.tree.map(lambda x, member=member: x[member], runs)
        speed = float(speeds[member])
        assert agrees(run.mean(), jg.solve(walk, jg.Gate(3 * speed, speed)).mean(), run.stderr())
        assert run.explain().startswith(f"Method: {scheme}, ")
        jg.save_run(run, tmp_path / f"{member}.npz")
        assert (
            jg.load_run(tmp_path / f"{member}.npz").explain().split("\n")[0] == run.explain().split("\n")[0]
        )


@pytest.mark.first
@pytest.mark.reported
def test_a_scheme_that_was_asked_for_refuses_stiff_rates_as_it_runs():
    @jax.jit
    def mean(speed):
        gate = jg.Gate(speed, speed, "non-reactive")
        return jg.simulate(jg.Walk(jg.ring(4), 2, 0), gate, 4000, scheme="product chain").mean()

    exact = jg.solve(jg.Walk(jg.ring(4), 2, 0), jg.Gate(1.0, 1.0, "non-reactive"))
    assert abs(mean(1.0) - exact.mean()) < SIGMAS * np.sqrt(exact.variance() / 4000)
    with pytest.raises(Exception, match="thousands of ticks"):
        jax.block_until_ready(mean(jnp.float32(1e12)))


@pytest.mark.first
@pytest.mark.parametrize("network", [jg.ring(300), jg.lattice(20, 20)], ids=["ring", "plane"])
def test_the_pattern_tells_how_long_a_search_is(network, monkeypatch):
    """Strides are sized by it. The time between visits would be 50 times too short on this ring."""
    walk = jg.Walk(network, dict(zip(network.labels, np.asarray(network.stationary()))), network.labels[0])
    found = []
    estimate = choose_traced._hops_to_first_visit  # noqa: SLF001
    monkeypatch.setattr(
        choose_traced, "_hops_to_first_visit", lambda model: found.append(estimate(model)) or 1.0
    )
    jax.eval_shape(lambda key: jg.simulate(walk, None, 1000, key).mean(), jax.random.key(0))
    exact = float(jg.solve(walk, None).mean())
    # The estimate is a lower bound, and its leak shortens the longest searches by up to a half.
    assert 0.5 * exact < found[0] <= 1.01 * exact
