"""A ligand and a gated pocket. ligand.md explains each step."""

import numpy as np
import scipy.sparse as sparse
from matplotlib import pyplot
from scipy.sparse.linalg import bicgstab

import jaxgate as jg

SPACING = 0.25
DIFFUSIVITY = 0.5
OPEN_SHARE = 0.1

position = SPACING * (np.indices((32, 32, 32)) - 15.5)
height = np.linalg.norm(position, axis=0) - 1.5  # Above the protein's surface.
energy = -3 * np.exp(-height / 0.7)
pocket = (height < SPACING) & (position[2] > 1.45)

network = jg.Network.from_potential(energy, SPACING, DIFFUSIVITY, obstacles=height < 0)
walk = jg.Walk(network, start=np.exp(-energy), target=pocket)


def gate_of(speed):
    return jg.Gate(alpha=(1 - OPEN_SHARE) * speed, beta=OPEN_SHARE * speed)


speeds = np.geomspace(1e-3, 1e4, 50)
binding_times = jg.ReactionTime(jg.solve_passage(walk), gate_of(speeds)).mean()
ungated_time = jg.solve(walk).mean()

speed = speeds[25]
rates = network.adjacency()
hopping = rates - sparse.diags_array(rates.sum(axis=1))
flipping = speed * (np.array([OPEN_SHARE, 1 - OPEN_SHARE]) - np.eye(2))
generator = sparse.kronsum(hopping, flipping, format="csr")  # All open states, and then all closed ones.

is_free = height >= 0
is_unbound = np.concatenate([~pocket[is_free], np.ones(network.nodes, bool)])
system = -generator[is_unbound][:, is_unbound]
means, _ = bicgstab(system, np.ones(system.shape[0]), rtol=1e-9)
weights = np.kron([OPEN_SHARE, 1 - OPEN_SHARE], np.exp(-energy[is_free]))
assert np.isclose(weights[is_unbound] @ means / weights.sum(), binding_times[25], rtol=1e-5)

ball = [site for site in np.ndindex(5, 5, 5) if np.linalg.norm(np.subtract(site, 2)) <= 2]
waiting = jg.Exponential(rate=6 * DIFFUSIVITY / SPACING**2)


def rate_constant(gate):
    """Return the rate constant in nm^3 / ns."""
    return SPACING**3 * float(jg.rate_coefficient(jg.Space(), ball, gate, waiting=waiting))


ungated_rate = rate_constant(None)
gated_rates = np.array([rate_constant(gate_of(speed)) for speed in speeds[::4]])
print(f"With no gate, k = {6.022e8 * ungated_rate:.3g} / (M s)")

radius = ungated_rate / (4 * np.pi * DIFFUSIVITY)
continuum = 1 / (1 + (1 / OPEN_SHARE - 1) / (1 + radius * np.sqrt(speeds / DIFFUSIVITY)))
is_slow = np.sqrt(DIFFUSIVITY / speeds[::4]) > 10 * SPACING
assert np.allclose(gated_rates[is_slow] / ungated_rate, continuum[::4][is_slow], rtol=0.01)
assert np.isclose(rate_constant(gate_of(1e7)), ungated_rate, rtol=1e-3)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
jg.plots.sweep(speeds, binding_times, ax=left, xlabel="gate speed (1 / ns)", label="gated pocket")
left.axhline(ungated_time, color="k", linestyle="--", label="always open")
left.set(ylabel="mean binding time (ns)")
left.legend()
right.semilogx(speeds[::4], gated_rates / ungated_rate, "o", label="cubic lattice")
right.semilogx(speeds, continuum, "k", label="sphere in the continuum")
right.set(xlabel="gate speed (1 / ns)", ylabel="gated over ungated rate constant")
right.legend()
figure.savefig("ligand.png")
