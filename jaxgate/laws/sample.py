"""A compressed sample, and jackknife errors for anything computed from one."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Values, divide, einsum, floats
from .compression import BATCHES, compress

Tree = TypeVar("Tree")


class Sample(eqx.Module):
    """Weights by (batch, row, outcome, time). Each row is one experiment; its last outcome is censoring."""

    times: Values
    weights: Values
    lost: Values  # By (batch, row): how many never end.
    emphasis: Values  # How much each batch counts; the jackknife zeroes one.

    @staticmethod
    def of(
        values: np.ndarray,
        batch: np.ndarray,
        outcome: np.ndarray,
        outcomes: int,
        counts: np.ndarray | None = None,
    ) -> "Sample":
        """Compress the samples of one experiment. An `outcome` of -1 means lost."""
        ends, groups = outcome >= 0, batch * outcomes + outcome
        counts = np.ones(values.size) if counts is None else counts
        lost = np.bincount(batch[~ends], counts[~ends], BATCHES).astype(float)
        if not ends.all():
            values, groups, counts = values[ends], groups[ends], counts[ends]
        times, weights = compress(values, groups, BATCHES * outcomes, counts)
        weights = weights.reshape(BATCHES, 1, outcomes, -1).astype(float)
        return Sample(times, weights, lost[:, None], np.ones(BATCHES))

    @staticmethod
    def stacked(pieces: list[tuple[int, "Sample"]], rows: int) -> "Sample":
        """Add up samples of one experiment each, given with their rows."""
        times = np.unique(np.concatenate([piece.times for _, piece in pieces]))
        weights = np.zeros((BATCHES, rows, pieces[0][1].weights.shape[2], times.size + -times.size % 64))
        lost = np.zeros((BATCHES, rows))
        for row, piece in pieces:
            np.add.at(weights[:, row].T, np.searchsorted(times, piece.times), piece.weights[:, 0].T)
            lost[:, row] += piece.lost[:, 0]
        return Sample(np.pad(times, (0, -times.size % 64)), weights, lost, np.ones(BATCHES))

    def probabilities(self) -> tuple[Array, Array]:
        """The weights by (row, outcome, time) and the lost by row, pooled so that each row sums to 1."""
        emphasis = floats(self.emphasis)
        weights = einsum("b,brot->rot", emphasis, floats(self.weights))
        lost = einsum("b,br->r", emphasis, floats(self.lost))
        total = jnp.sum(weights, axis=(1, 2)) + lost
        return divide(weights, total[:, None, None]), divide(lost, total)

    def split(self, s: Array) -> tuple[Array, Array]:
        """E[exp(-s T); outcome] and its fall from s = 0, by (..., row, outcome). Censored ones add 0."""
        weights = self.probabilities()[0][:, :-1]
        times = floats(self.times).reshape((1,) * s.ndim + (-1,))
        size, shortfall = jnp.exp(-s.real[..., None] * times), -jnp.expm1(-s.real[..., None] * times)

        def summed(terms: Array) -> Array:
            return einsum("...t,rot->...ro", terms, weights)

        if not jnp.iscomplexobj(s):
            return summed(size), summed(shortfall)
        # exp(-2iy) - 1 = -2 sin(y) (sin(y) + i cos(y)): one sine and one cosine serve both sums.
        sine, cosine = _up_to_a_sign(s.imag[..., None] * times / 2)
        turn = -2 * jax.lax.complex(summed(size * sine * sine), summed(size * sine * cosine))
        return summed(size) + turn, summed(shortfall) - turn

    def elapsed(self) -> Array:
        """By row, the mean time to the end or to censoring, with lost samples as 0."""
        return einsum("rot,t->r", self.probabilities()[0], floats(self.times))

    def converges(self, s: Array) -> Array:
        # The sum converges everywhere, but further left its few largest samples are all that counts.
        return s * jnp.max(floats(self.times)) > -12


def _up_to_a_sign(x: Array) -> tuple[Array, Array]:
    """(sin x, cos x) or their negatives, by series. XLA's own are scalar calls on a CPU."""
    x = jnp.clip(x - np.pi * jnp.round(x / np.pi), -2, 2)
    sine = cosine = jnp.ones_like(x)
    for order in range(20, 0, -2):
        sine = 1 - x * x * sine * (1 / (order * (order + 1)))
        cosine = 1 - x * x * cosine * (1 / (order * (order - 1)))
    return x * sine, cosine


def _is_sample(node: Any) -> bool:
    return isinstance(node, Sample)


def samples_in(tree: Any) -> list[Sample]:
    return [node for node in jax.tree.leaves(tree, is_leaf=_is_sample) if _is_sample(node)]


def emphasised(tree: Tree, emphasis: Values) -> Tree:
    """`tree` with the batches of every sample in it weighted by `emphasis`."""

    def swap(node: Any) -> Any:
        return Sample(node.times, node.weights, node.lost, emphasis) if _is_sample(node) else node

    return jax.tree.map(swap, tree, is_leaf=_is_sample)


def jackknife_error(statistic: Callable[[Tree], Array], tree: Tree) -> Array:
    """The standard error of `statistic(tree)` that comes from the samples in `tree`."""
    if not samples_in(tree):
        return jnp.zeros_like(statistic(tree))
    replicates = jax.vmap(lambda emphasis: statistic(emphasised(tree, emphasis)))(1 - jnp.eye(BATCHES))
    variance = (BATCHES - 1) * jnp.var(replicates, axis=0)
    error = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    return jnp.where(jnp.isfinite(variance), error, jnp.inf)


def jackknife_by_loop(statistic: Callable[[Tree], Any], tree: Tree) -> float:
    """`jackknife_error` of one number, from the code that is already compiled for the number itself."""
    replicates = [float(statistic(emphasised(tree, left))) for left in 1 - np.eye(BATCHES)]
    return float(np.sqrt(BATCHES - 1) * np.std(replicates))
