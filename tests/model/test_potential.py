"""`Network.from_potential`, against its definition and against diffusion in the continuum."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Chain, slope, two_states

import jaxgate as jg

ENERGY = np.random.default_rng(0).standard_normal((4, 3))
WALLS = np.isin(np.arange(12).reshape(4, 3), [4, 7])
GATE = jg.Gate(2.0, 0.5)


def by_definition(energy, spacing, diffusivity, periodic, obstacles):
    sites = [site for site in np.ndindex(energy.shape) if not obstacles[site]]
    rates = np.zeros((len(sites),) * 2)
    for site, axis, step in itertools.product(sites, range(energy.ndim), (-1, 1)):
        place = site[axis] + step
        other = (*site[:axis], place % energy.shape[axis] if periodic[axis] else place, *site[axis + 1 :])
        if other in sites and other != site:
            rate = diffusivity / spacing[axis] ** 2 * np.exp(-(energy[other] - energy[site]) / 2)
            rates[sites.index(site), sites.index(other)] += rate
    return sites, rates


@pytest.mark.parametrize("seed", range(20))
def test_the_rates_follow_the_definition(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(1, 5, random.integers(1, 5))
    energy, spacing = random.standard_normal(shape), random.uniform(0.2, 2, shape.size)
    periodic, obstacles = random.random(shape.size) < 0.5, random.random(shape) < 0.2
    obstacles.flat[0] = False
    sites, rates = by_definition(energy, spacing, 1.7, periodic, obstacles)
    for network in (
        jg.Network.from_potential(np.where(obstacles, np.nan, energy), spacing, 1.7, periodic, obstacles),
        jg.Network.from_potential(np.where(obstacles, np.inf, energy), spacing, 1.7, periodic),
    ):
        assert list(network.labels) == (sites if shape.size > 1 else [x for (x,) in sites])
        assert_allclose(network.adjacency().toarray(), rates, 1e-14)
        assert [network.index(label) for label in network.labels] == list(range(len(sites)))
        assert_array_equal(network.on_grid(energy[~obstacles], 7.0), np.where(obstacles, 7, energy))


def test_starts_targets_and_decay_may_have_the_shape_of_the_grid():
    network = pickle.loads(pickle.dumps(jg.Network.from_potential(ENERGY, obstacles=WALLS)))
    start, target = np.where(WALLS, np.nan, np.exp(-ENERGY)), np.indices(WALLS.shape)[0] == 2
    _, rates = by_definition(ENERGY, (1, 1), 1, (False, False), WALLS)
    shares = start[~WALLS] / np.nansum(start)
    truth = Chain(rates, shares, np.flatnonzero(target[~WALLS]), two_states(2, 0.5), [0.2, 0.8], rates.sum(1))
    time = jg.solve(jg.Walk(network, start, target), GATE)
    assert time.passage.targets == ((2, 0), (2, 2))
    assert_allclose(time.mean(), truth.moment(), 1e-10)
    assert network.on_grid(time.occupancy(by_state=True)).shape == (4, 3, 2)

    decay = np.where(WALLS, np.nan, ENERGY**2)
    forms = [
        (target, decay),
        (target.tolist(), decay[~WALLS]),
        (np.argwhere(target & ~WALLS), decay.tolist()),
    ]
    found = [jg.solve(jg.Walk(network, (0, 0), to, decay=rate)).reaction_probability() for to, rate in forms]
    assert 0 < found[0] == found[1] == found[2] < 1


@pytest.mark.first
@pytest.mark.parametrize("is_wide", [True, False], ids=["float64", "float32"])
def test_it_is_differentiable_under_jit(is_wide):
    def mean(energy, diffusivity):
        network = jg.Network.from_potential(energy, (0.5, 1.0), diffusivity, (True, False), WALLS)
        time = jg.solve(jg.Walk(network, jnp.exp(-jnp.where(WALLS, 0, energy)), (3, 2)), GATE)
        return network.on_grid(time.occupancy(), 0.0).sum()

    energy = np.where(WALLS, np.inf, ENERGY)
    direction = np.random.default_rng(1).standard_normal(ENERGY.shape)
    want = slope(lambda x: mean(energy + x * direction, 1.3), 0.0), slope(lambda x: mean(energy, x), 1.3)
    with jax.enable_x64(is_wide):
        in_energy, in_diffusivity = jax.jit(jax.grad(mean, (0, 1)))(energy, 1.3)
    assert not np.asarray(in_energy)[WALLS].any()
    assert_allclose([np.sum(in_energy * direction), in_diffusivity], want, 1e-6 if is_wide else 1e-3)


def mean_to_a_gated_sphere(inner, outer, alpha, beta):
    """From a uniform start between two spheres, of which the outer reflects. The diffusivity is 1.

    The mean over the gate's states solves Poisson's equation, and their difference d a screened one. On the
    inner sphere the open walker takes no time, and the closed one reflects.
    """
    screening = np.sqrt(alpha + beta)
    gap = screening * (outer - inner)
    # r d(r) is in proportion to k R cosh(k (R - r)) - sinh(k (R - r)).
    value = screening * outer * np.cosh(gap) - np.sinh(gap)
    derivative = screening * (np.cosh(gap) - screening * outer * np.sinh(gap))
    decline = 1 / inner - derivative / value
    gated = alpha / beta * (outer**3 - inner**3) / (3 * inner**2) / decline
    r = np.linspace(inner, outer, 100_001)
    ungated = outer**3 / 3 * (1 / inner - 1 / r) - (r**2 - inner**2) / 6
    return gated + np.trapezoid(ungated * r**2, r) / np.trapezoid(r**2, r)


def test_diffusion_to_a_gated_sphere_approaches_its_known_mean():
    def on_a_grid(side):
        """The walls of one octant reflect, as the symmetry of the spheres does."""
        spacing = 3 / side
        radius = np.linalg.norm(np.indices((side,) * 3) + 0.5, axis=0) * spacing
        obstacles = (radius > 3) | (radius < 1 - spacing)
        network = jg.Network.from_potential(np.zeros(radius.shape), spacing, obstacles=obstacles)
        return jg.solve(jg.Walk(network, radius > 1, radius <= 1), jg.Gate(0.6, 0.4)).mean()

    errors = np.array([on_a_grid(side) for side in (18, 36, 72)]) / mean_to_a_gated_sphere(1, 3, 0.6, 0.4) - 1
    assert np.all(abs(errors[1:]) < 0.7 * abs(errors[:-1]))
    assert abs(errors[-1]) < 0.04
    assert abs(2 * errors[-1] - errors[-2]) < 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"energy": [[0, np.nan]]}, r"nan at the site \(0, 1\)"),
        ({"energy": [0, -np.inf]}, "-inf at the site 1"),
        ({"energy": [0, np.inf], "obstacles": [False, False]}, "inf at the site 1"),
        ({"energy": [[0, 0], [0, 2000]]}, r"from the site \(1, 1\) to \(0, 1\) overflows"),
        ({"spacing": 1e-200}, "overflows"),
        ({"energy": [np.inf]}, "Every site"),
        ({"energy": 1.0}, "must be an array"),
        ({"spacing": [1, 2, 3]}, "each of 2 axes"),
        ({"spacing": 0}, "spacing must be finite and positive"),
        ({"diffusivity": [1, 2]}, "one number"),
        ({"periodic": [True]}, "each of 2 axes"),
        ({"periodic": "no"}, "True or False"),
        ({"obstacles": WALLS.T}, "shape"),
        ({"obstacles": ENERGY}, "true or false"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(jg.InputError, match=message):
        jg.Network.from_potential(**{"energy": ENERGY} | arguments)


def test_a_wrong_site_is_named():
    network = jg.Network.from_potential(ENERGY, obstacles=WALLS)
    for target, message in (((1, 1), "an obstacle"), ((4, 0), r"to \(3, 2\)"), (WALLS, "under obstacles")):
        with pytest.raises(jg.InputError, match=message):
            jg.Walk(network, (0, 0), target)
    with pytest.raises(jg.InputError, match=r"grid's shape \(4, 3\)"):
        jg.Walk(network, (0, 0), WALLS.T)
    with pytest.raises(jg.InputError, match="no grid"):
        jg.Network.from_adjacency(np.ones((2, 2))).on_grid(np.ones(2))


@pytest.mark.reported
def test_under_jit_an_infinite_energy_asks_for_the_mask():
    with pytest.raises(Exception, match="give obstacles"):
        jax.jit(lambda energy: jg.Network.from_potential(energy).weights)(np.array([0, 0, np.inf])).item(0)


def test_the_commands_read_a_potential_and_masks_of_its_shape(ask):
    energy = np.where(WALLS, np.inf, ENERGY)
    target = np.indices(WALLS.shape)[0] == 3
    np.save("energy.npy", energy)
    np.save("target.npy", target)
    network = jg.Network.from_potential(energy, (0.5, 2.0), 3.0, True)
    model = "energy.npy --format potential --spacing 0.5,2 --diffusivity 3 --periodic --start 0,1"
    answer = ask(f"solve {model} --target-file target.npy --alpha 2 --beta 0.5")
    assert_allclose(answer["mean"], jg.solve(jg.Walk(network, (0, 1), target), GATE).mean(), 1e-9)
    np.save("volume.npy", np.zeros((3, 3, 3)))
    for keywords, message in (
        ({}, "For energies on a grid"),
        ({"spacing": 2.0}, "is for an array of energies"),
        ({"format": "potential", "weight": "w"}, "does not apply"),
    ):
        with pytest.raises(jg.InputError, match=message):
            jg.read_network("volume.npy", **keywords)
