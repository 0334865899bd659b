"""Large and metastable networks. Energies are in units of kT."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Model(NamedTuple):
    rates: sp.csr_array  # Entry [i, j] is the rate from i to j.
    energy: np.ndarray  # Without drive, the rates are in detailed balance with exp(-energy).
    start: int
    target: int


def cubic_edges(side):
    """Each pair of neighbours once, with reflecting walls. Node (x, y, z) is (x * side + y) * side + z."""
    node = np.arange(side**3).reshape(side, side, side)
    tails = np.concatenate([node[:-1].ravel(), node[:, :-1].ravel(), node[:, :, :-1].ravel()])
    heads = np.concatenate([node[1:].ravel(), node[:, 1:].ravel(), node[:, :, 1:].ravel()])
    return tails, heads


def arrhenius(energy, tails, heads, saddle, push=0.0):
    """`push` lowers the barrier from tail to head, and raises the one back."""
    values = np.exp(np.concatenate([energy[tails] - saddle + push, energy[heads] - saddle - push]))
    places = np.concatenate([tails, heads]), np.concatenate([heads, tails])
    return sp.csr_array((values, places), shape=(energy.size, energy.size))


def glass(side, sigma, seed=0, drive=0.0):
    """Gaussian site energies, and half-normal barriers above the higher site of each pair.

    The walker starts in a corner, and the target is the centre. Both have the energy 0. `drive` is a random
    push on each edge, which breaks detailed balance.
    """
    random = np.random.default_rng(seed)
    tails, heads = cubic_edges(side)
    target = int(np.ravel_multi_index((side // 2,) * 3, (side,) * 3))
    energy = sigma * random.standard_normal(side**3)
    energy[[0, target]] = 0
    saddle = np.maximum(energy[tails], energy[heads]) + sigma / 2 * np.abs(random.standard_normal(tails.size))
    push = drive * random.standard_normal(tails.size)
    return Model(arrhenius(energy, tails, heads, saddle, push), energy, 0, target)


def double_well(side, barrier):
    """barrier * ((x^2 - 1)^2 + (y^2 + z^2) / 2) on [-1.5, 1.5]^3, with Metropolis rates.

    The walker starts at the bottom of one well, and the target is the bottom of the other.
    """
    axis = np.linspace(-1.5, 1.5, side)
    x, y, z = np.meshgrid(axis, axis, axis, indexing="ij")
    energy = (barrier * ((x**2 - 1) ** 2 + (y**2 + z**2) / 2)).ravel()
    tails, heads = cubic_edges(side)
    bottom = int(np.argmin(np.abs(axis + 1)))
    start = int(np.ravel_multi_index((bottom, side // 2, side // 2), x.shape))
    target = int(np.ravel_multi_index((side - 1 - bottom, side // 2, side // 2), x.shape))
    return Model(
        arrhenius(energy, tails, heads, np.maximum(energy[tails], energy[heads])), energy, start, target
    )


def tangle(size, sigma, seed=0):
    """The energies of `glass` on a ring with two random chords a node. It has no small separator."""
    random = np.random.default_rng(seed)
    tails = np.tile(np.arange(size), 3)
    heads = (tails + np.concatenate([np.ones(size, int), random.integers(2, size - 1, 2 * size)])) % size
    energy = sigma * random.standard_normal(size)
    energy[[0, size // 2]] = 0
    saddle = np.maximum(energy[tails], energy[heads]) + sigma / 2 * np.abs(random.standard_normal(tails.size))
    return Model(arrhenius(energy, tails, heads, saddle), energy, 0, size // 2)


def pocket(side, depth=3.0):
    """A ligand near a protein: a smooth well around a solid ball, with a patch of targets. It is not stiff.

    The start is the equilibrium distribution, and the target is a mask.
    """
    offsets = np.indices((side,) * 3).reshape(3, -1) - (side - 1) / 2
    distance = np.linalg.norm(offsets, axis=0)
    radius = side / 8
    outside = np.maximum(distance, radius)
    energy = -depth * radius / outside * np.exp(1 - outside / radius)
    tails, heads = cubic_edges(side)
    rates = arrhenius(energy, tails, heads, (energy[tails] + energy[heads]) / 2)
    free = distance >= radius - 1
    patch = (distance < radius) & (offsets[2] > 0.8 * radius)
    weights = np.exp(-energy[free])
    return Model(sp.csr_array(rates[free][:, free]), energy[free], weights / weights.sum(), patch[free])
