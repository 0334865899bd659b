"""A compressed sample, and jackknife errors (Efron, 1982) for anything computed from one."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact, Integer, Num

from ..base.types import Flags, Numeric, Parameter, Points, Reals, Scalar, Stored, Tree
from ..tracing.arrays import divide, einsum, floats, stop_gradient, summed_by
from ..tracing.trees import Constrained, Deferred, for_compilation
from .compression import BATCHES, TIMES_A_BLOCK, compress, compress_on_device
from .transform import echo_stages
from .variates import sine

Holder = TypeVar("Holder")
# The jackknife does not show the error of an outcome that was seen fewer times than this.
FEW_EVENTS = 30
# So many times tell how sharp a sample is, at these frequencies in units of 1 / median.
_MOST_ECHOED = 1024
_FREQUENCIES = np.geomspace(1, 60, 48)
# An echo counts if it is this loud, and so many standard errors above the noise of the sample.
_FAINTEST_ECHO = 0.2
_ECHO_STDERRS = 4


class Sample(Constrained):
    """Weights on shared times, by batch. Each row is one experiment, whose last outcome is censoring."""

    times: Float[Stored, " times"]
    weights: Float[Stored, "batches rows outcomes times"]
    lost: Float[Stored, "batches rows"]  # How many never end.
    emphasis: Float[Stored, " batches"]  # How much each batch counts; the jackknife zeroes one.
    horizon: Scalar  # The earliest time at which one was censored.
    censored: bool = eqx.field(static=True)

    def _checked(self) -> "Sample":
        # Its model was checked when it was drawn. If that was invalid, the weights are NaN.
        return self

    @staticmethod
    def of(
        values: Num[np.ndarray, " size"],
        batch: Integer[np.ndarray, " size"],
        outcome: Integer[np.ndarray, " size"],
        outcomes: int,
        counts: Float[np.ndarray, " size"] | None = None,
        batches: int = BATCHES,
    ) -> "Sample":
        """Compress the samples of one experiment. An `outcome` of -1 means lost."""
        ends = outcome >= 0
        groups = batch * outcomes + outcome
        counts = np.ones(values.size) if counts is None else counts
        lost = np.bincount(batch[~ends], counts[~ends], batches).astype(float)
        horizon = values[outcome == outcomes - 1].astype(float).min(initial=np.inf)
        if not ends.all():
            values = values[ends]
            groups = groups[ends]
            counts = counts[ends]
        times, weights = compress(values, groups, batches * outcomes, counts)
        weights = weights.reshape(batches, 1, outcomes, -1).astype(float)
        return Sample(
            times, weights, lost[:, None], np.ones(batches), np.array(horizon), bool(horizon < np.inf)
        )

    @staticmethod
    def on_device(
        values: Float[Array, "rows size"],
        outcome: Integer[Array, "rows size"],
        outcomes: int,
        counts: Float[Array, "rows size"],
        batches: int = BATCHES,
    ) -> "Sample":
        """Compress traced samples of several experiments. Only `horizon` shows if any is censored."""
        rows, size = values.shape
        experiment = (jnp.arange(size) % batches * rows)[None] + jnp.arange(rows)[:, None]
        is_lost = outcome < 0
        lost = summed_by(experiment.ravel(), jnp.where(is_lost, counts, 0).ravel(), batches * rows)
        groups = experiment * outcomes + jnp.maximum(outcome, 0)
        ended = jnp.where(is_lost, 0, counts)
        times, weights = compress_on_device(
            values.ravel(), groups.ravel(), batches * rows * outcomes, ended.ravel()
        )
        horizon = jnp.min(jnp.where(outcome == outcomes - 1, stop_gradient(values), jnp.inf))
        weights = weights.reshape(batches, rows, outcomes, -1)
        return Sample(times, weights, lost.reshape(batches, rows), jnp.ones(batches), horizon, False)

    @staticmethod
    def stacked(pieces: list[tuple[int, "Sample"]], rows: int) -> "Sample":
        """Add up samples of one experiment each, given with their rows."""
        times = np.unique(np.concatenate([piece.times for _, piece in pieces]))
        batches, _, outcomes, _ = pieces[0][1].weights.shape
        weights = np.zeros((batches, rows, outcomes, times.size + -times.size % TIMES_A_BLOCK))
        lost = np.zeros((batches, rows))
        horizon = min(float(piece.horizon) for _, piece in pieces)
        for row, piece in pieces:
            used = np.flatnonzero(piece.weights.any(axis=(0, 1, 2)))
            weights[:, row][..., np.searchsorted(times, piece.times[used])] += piece.weights[:, 0][..., used]
            lost[:, row] += piece.lost[:, 0]
        padded = np.pad(times, (0, -times.size % TIMES_A_BLOCK))
        return Sample(padded, weights, lost, np.ones(batches), np.array(horizon), horizon < np.inf)

    def probabilities(self) -> tuple[Float[Array, "rows outcomes times"], Float[Array, " rows"]]:
        """Return the weights and the lost, pooled so that each row sums to 1."""
        emphasis = floats(self.emphasis)
        weights = einsum("b,brot->rot", emphasis, floats(self.weights))
        lost = einsum("b,br->r", emphasis, floats(self.lost))
        total = jnp.sum(weights, axis=(1, 2)) + lost
        return divide(weights, total[:, None, None]), divide(lost, total)

    def split(self, s: Points) -> tuple[Inexact[Array, "... rows ends"], Inexact[Array, "... rows ends"]]:
        """Return E[exp(-s T); outcome], and its fall from s = 0. Censored ones add 0."""
        weights = self.probabilities()[0][:, :-1]
        times = floats(self.times).reshape((1,) * s.ndim + (-1,))
        size = jnp.exp(-s.real[..., None] * times)
        shortfall = -jnp.expm1(-s.real[..., None] * times)

        def summed(terms: Reals) -> Reals:
            return einsum("...t,rot->...ro", terms, weights)

        if not jnp.iscomplexobj(s):
            return summed(size), summed(shortfall)
        # exp(-2iy) - 1 = -2 sin(y) (sin(y) + i cos(y)): one sine and one cosine serve both sums.
        y = s.imag[..., None] * times / 2
        y = jnp.clip(y - np.pi * jnp.round(y / np.pi), -2, 2)
        sin = sine(y, 21)
        cos = sine(y, 20)
        turn = -2 * jax.lax.complex(summed(size * sin * sin), summed(size * sin * cos))
        return summed(size) + turn, summed(shortfall) - turn

    def size(self) -> Reals:
        """Return the number of walkers in each row."""
        return jnp.sum(floats(self.weights)[:, 0]) + jnp.sum(floats(self.lost)[:, 0])

    def unfinished(self) -> Float[Array, " rows"]:
        """Return the probability of being lost or censored."""
        weights, lost = self.probabilities()
        return lost + jnp.sum(weights[:, -1], axis=-1)

    def elapsed(self) -> Float[Array, " rows"]:
        """Return the mean time to the end or to censoring, with lost samples as 0."""
        return einsum("rot,t->r", self.probabilities()[0], floats(self.times))

    def converges(self, s: Reals) -> Flags:
        # The sum converges everywhere, but further left its few largest samples are all that counts.
        return (s * jnp.max(floats(self.times)) > -12) & (not self.censored)

    def fastest(self) -> Reals:
        times = floats(self.times)
        return 1 / jnp.min(jnp.where(times > 0, times, jnp.inf))

    def continued(self) -> "Sample":
        """Return the sample with its density reflected past the horizon, at the same value and slope.

        Nothing before the horizon depends on what follows it, but inversion would smooth a step there.
        """
        times = floats(self.times)
        weights = floats(self.weights)
        horizon = floats(self.horizon)
        gap = horizon - times
        near = times <= 1.15 * horizon
        pooled = self.probabilities()[0]
        stopped = jnp.sum(pooled[:, -1] * near[None], axis=-1)
        share = divide(stopped, stopped + jnp.sum(pooled * ~near[None, None], axis=(1, 2)))
        taper = share[:, None] * (near * jnp.exp(-(divide(gap, 0.45 * horizon) ** 4)))[None]
        mirrored = weights[:, :, :-1] * taper[None, :, None]
        mirrored = jnp.concatenate([mirrored, -mirrored.sum(axis=2, keepdims=True)], axis=2)
        gap = jnp.where(near, gap, 0)
        return Sample(
            jnp.concatenate([times, horizon + gap, horizon + gap / 2]),
            jnp.concatenate([weights, 3 * mirrored, -mirrored], axis=-1),
            self.lost,
            self.emphasis,
            self.horizon,
            True,
        )

    def ended_when_censored(self) -> "Sample":
        """Return the sample in which each censored time is an end, shared evenly among the outcomes."""
        ended, stopped = jnp.split(floats(self.weights), [self.weights.shape[2] - 1], axis=2)
        weights = jnp.concatenate([ended + stopped / ended.shape[2], jnp.zeros_like(stopped)], axis=2)
        return Sample(self.times, weights, self.lost, self.emphasis, self.horizon, self.censored)


def measured_stages(values: Num[Stored, " size"], counted: bool = False, xp: ModuleType = np) -> Scalar:
    """Return `echo_stages` of a sample of times or, if they are `counted`, of that many exponential waits.

    Times of 0 and infinite ones do not count. `xp` is NumPy, or `jax.numpy` for values that may be traced.
    """
    if values.size == 0:
        return 1.0
    values = xp.asarray(stop_gradient(values[:: 1 + values.size // _MOST_ECHOED]), float)
    is_used = (values > 0) & (values < np.inf)
    size = xp.maximum(xp.sum(is_used), 1)
    in_order = xp.sort(xp.where(is_used, values, np.inf))
    median = xp.where(xp.any(is_used), (in_order[(size - 1) // 2] + in_order[size // 2]) / 2, 1)
    frequencies = xp.asarray(_FREQUENCIES, float) / median
    turns = xp.log1p(1j * frequencies) if counted else 1j * frequencies
    echoes = xp.exp(-xp.outer(turns, xp.where(is_used, values, 0))).imag.sum(axis=1) / size
    return echo_stages(frequencies, echoes, xp.maximum(_FAINTEST_ECHO, _ECHO_STDERRS / xp.sqrt(size)))


class HoldsSample(Deferred):
    """A law whose sample is static, until it is compiled."""


def _loaded(tree: Tree) -> Tree:
    def holds_sample(node: object) -> bool:
        return isinstance(node, HoldsSample)

    return jax.tree.map(lambda x: for_compilation(x) if holds_sample(x) else x, tree, is_leaf=holds_sample)


def _is_sample(node: object) -> bool:
    return isinstance(node, Sample)


def samples_in(tree: Tree) -> list[Sample]:
    return [node for node in jax.tree.leaves(_loaded(tree), is_leaf=_is_sample) if _is_sample(node)]


def _with_samples(tree: Holder, change: Callable[[Sample], Sample]) -> Holder:
    return cast(
        Holder, jax.tree.map(lambda x: change(x) if _is_sample(x) else x, _loaded(tree), is_leaf=_is_sample)
    )


def continued(tree: Holder) -> Holder:
    """Return `tree` with every censored sample in it carried on past its horizon."""
    return _with_samples(tree, lambda sample: sample.continued() if sample.censored else sample)


def ended_when_censored(tree: Holder) -> Holder:
    """Return `tree` with every censored time in its samples taken as an end."""
    return _with_samples(tree, Sample.ended_when_censored)


def emphasised(tree: Holder, emphasis: Parameter) -> Holder:
    """Return `tree` with the batches of every sample in it weighted by `emphasis`."""
    return _with_samples(
        tree,
        lambda s: Sample(
            s.times, s.weights, s.lost, emphasis.repeat(len(s.lost) // emphasis.size), s.horizon, s.censored
        ),
    )


def jackknife_error(statistic: Callable[[Holder], Reals], tree: Holder) -> Reals:
    """Return the standard error of `statistic(tree)` that comes from the samples in `tree`."""
    samples = samples_in(tree)
    if not samples:
        return jnp.zeros_like(statistic(tree))
    count = min(len(sample.lost) for sample in samples)
    # One replicate at a time, because a statistic such as a curve may need much memory by itself.
    replicates = jax.lax.map(lambda left: statistic(emphasised(tree, left)), 1 - jnp.eye(count))
    unit = stop_gradient(jnp.max(jnp.abs(replicates), axis=0))
    variance = (count - 1) * jnp.var(divide(replicates, unit[None]), axis=0)
    error = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    return jnp.where(jnp.isfinite(variance), error * unit, jnp.inf)


def jackknife_covariance(statistic: Callable[[Holder], Numeric], tree: Holder) -> Float[np.ndarray, "n n"]:
    """Return the covariance of `statistic(tree)`, from the code that is already compiled for it."""
    count = min(len(sample.lost) for sample in samples_in(tree))
    replicates = [
        np.ravel(np.asarray(statistic(emphasised(tree, left)), float)) for left in 1 - np.eye(count)
    ]
    return np.asarray((count - 1) * np.atleast_2d(np.cov(np.transpose(replicates), bias=True)))
