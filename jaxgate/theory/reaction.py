"""The gated reaction time, from the ungated passage."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import Values, divide, floats, is_eager, precise
from .._errors import InputError, warn
from ..laws.base import Law, Tail, transform_pair
from ..laws.inversion import Traits
from ..laws.sample import jackknife_error
from ..model.gate import Gate, single
from ..model.passage import Passage
from . import limits, many_state, two_state
from .spectrum import expansion_error


class ReactionTime(Law):
    """Eqs. 2, 3, 5 and 7 of Scher and Reuveni, as a `Law`. No gate means always reactive.

    >>> passage = Passage(excursion=Gamma(shape=4.0, mean=1.0), dwell=Exponential(rate=100.0))
    >>> time = ReactionTime(passage, Gate(alpha=1.0, beta=1.0, initial="non-reactive"))
    >>> mean, density = time.mean(), time.pdf(2.0)
    """

    passage: Passage
    gate: Gate

    def __init__(self, passage: Passage, gate: Gate | None = None):
        if not isinstance(passage, Passage):
            raise InputError(
                f"ReactionTime needs a Passage, not {type(passage).__name__}. "
                "Make one with solve_passage(walk) or sample_passage(walk)."
            )
        self.passage, self.gate = passage, gate if isinstance(gate, Gate) else single(gate)
        if len(self.gate.states) > 2 and is_eager(self.gate) and not (error := _gate_error(self.gate)) < 1e-8:
            warn(f"The rates of this gate span so wide a range that results may be off by {error:.0e}.")

    def laplace(self, s: Values) -> Array:
        return transform_pair(self, s)[0]

    def complement(self, s: Values) -> Array:
        return transform_pair(self, s)[1]

    def mean(self) -> Array:
        """Infinite if a walker can be lost or the tail is heavy. A lower bound if the sample is censored."""
        self._warn_if_censored("this mean is only a lower bound")
        return _evaluate(self, _mean)

    def stderr(self, statistic: Callable[["ReactionTime"], Array] | None = None) -> Array:
        """The standard error that a sampled passage gives the mean, or any other `statistic(time)`."""
        return _evaluate(
            self, _mean_error if statistic is None else functools.partial(jackknife_error, statistic)
        )

    def reaction_probability(self) -> Array:
        self._warn_if_censored("this probability is only a lower bound")
        return _evaluate(self, _probability)

    def splitting(self) -> Array:
        """The probability of reacting at each of `passage.targets`."""
        self._warn_if_censored("these probabilities are only lower bounds")
        return _evaluate(self, _splitting)

    def mean_if_reacted(self) -> Array:
        self._warn_if_censored("this mean leaves out the slowest walkers")
        return _evaluate(self, _mean_if_reacted)

    def tail(self) -> Tail:
        """Eq. 8: the exponent of the ungated tail, with its amplitude times the mean number of legs."""
        return _evaluate(self, _tail)

    def lower_bound(self) -> Array:
        """Eq. 6, put into Eq. 2: the mean if every excursion took the mean time."""
        return _evaluate(self, _lower_bound)

    def small_lambda_mean(self) -> Array:
        """The mean for a slow gate: Eq. 2 with the expansion of Eq. 5 in lambda."""
        return _evaluate(self, _small_lambda_mean)

    def _mean_or_bound(self) -> Array:
        return _evaluate(self, _mean)

    @property
    def _equations(self) -> ModuleType:
        single(self.gate)
        return two_state if self.gate._two_state and len(self.passage.targets) == 1 else many_state

    def _pair(self, s: Array) -> tuple[Array, Array]:
        value, complement = self._equations.transform(self.passage, self.gate, s)
        return value.sum(axis=-1), complement

    def _legs_taken(self) -> tuple[Array, Array]:
        """The mean time on targets, and the mean number of times that each leg is taken."""
        dwell, excursions = self._equations.visits(self.passage, self.gate)
        return dwell, jnp.append(1.0, excursions)

    def _tail_if_ended(self) -> Tail:
        taken, (exponent, amplitude) = self._legs_taken()[1], self.passage._legs.tail()
        heaviest = jnp.min(jnp.where(taken > 0, exponent, jnp.inf))
        leads = (taken > 0) & (exponent == heaviest) & jnp.isfinite(exponent)
        return Tail(heaviest, jnp.sum(taken * jnp.where(leads, amplitude, 0)))

    def _converges(self, s: Array) -> Array:
        return self._equations.converges(self.passage, self.gate, s)

    def _traits(self) -> Traits:
        traits = self.passage._legs.traits()
        for law in self.passage._dwells:
            traits |= law._traits()
        return traits

    def _noise(self) -> Values:
        return self.passage._legs.noise()

    def _horizon(self) -> Values:
        return self.passage._legs.horizon()

    def _refined(self) -> Law | None:
        legs = self.passage._legs.refined()
        return None if legs is None else eqx.tree_at(lambda time: time.passage._legs, self, legs)

    def _warn_if_censored(self, consequence: str) -> None:
        if self._traits().censored:
            warn(f"Some walkers of the sampled passage are censored, so {consequence}.")


@precise
def _gate_error(gate: Gate) -> Array:
    generator = floats(gate.generator)
    closed = generator[gate._closed][:, gate._closed]
    return jnp.maximum(expansion_error(generator, True), expansion_error(closed, False))


@precise
def _evaluate(time: ReactionTime, quantity: Callable[[ReactionTime], Any]) -> Any:
    """`quantity` at each gate of a sweep."""
    rates = floats(time.gate._rates)
    if rates.ndim == 2:
        return quantity(time)
    sweep = rates.reshape(-1, 2, 2)
    batch = max(1, min(len(sweep), time.passage._legs.batch() // len(time.passage.targets) ** 2))
    # Whole batches, so that the body is compiled once.
    padded = jnp.pad(sweep, ((0, -len(sweep) % batch), (0, 0), (0, 0)), "edge")
    values = jax.lax.map(
        lambda one: quantity(eqx.tree_at(lambda t: t.gate._rates, time, one)), padded, batch_size=batch
    )
    return jax.tree.map(lambda x: x[: len(sweep)].reshape(rates.shape[:-2] + x.shape[1:]), values)


def _can_lose(time: ReactionTime) -> Array:
    return jnp.any((time._legs_taken()[1] > 0) & time.passage._legs.defective())


def _tail(time: ReactionTime) -> Tail:
    lost, ended = _can_lose(time), time._tail_if_ended()
    never = jnp.sum(time._legs_taken()[1] * time.passage._legs.unfinished())
    return Tail(jnp.where(lost, 0, ended.exponent), jnp.where(lost, never, ended.amplitude))


def _mean(time: ReactionTime) -> Array:
    dwell, taken = time._legs_taken()
    return jnp.where(_tail(time).exponent > 1, dwell + jnp.sum(taken * time.passage._legs.elapsed()), jnp.inf)


def _mean_error(time: ReactionTime) -> Array:
    return jackknife_error(_mean, time)


def _splitting(time: ReactionTime) -> Array:
    return time._equations.transform(time.passage, time.gate, jnp.zeros(()))[0]


def _probability(time: ReactionTime) -> Array:
    value, complement = time._pair(jnp.zeros(()))
    return jnp.where(value < 0.5, value, 1 - complement)


def _mean_if_reacted(time: ReactionTime) -> Array:
    (value, _), (slope, _) = jax.jvp(time._pair, (jnp.zeros(()),), (jnp.ones(()),))
    conditional = jnp.where(time._tail_if_ended().exponent > 1, divide(-slope, value), jnp.inf)
    return jnp.where(_can_lose(time) | time._traits().censored, conditional, _mean(time))


def _lower_bound(time: ReactionTime) -> Array:
    return limits.through_first_passage(time.passage, time.gate, limits.lower_bound)


def _small_lambda_mean(time: ReactionTime) -> Array:
    return limits.through_first_passage(time.passage, time.gate, limits.small_lambda_mean)
