"""The gated reaction time, from the ungated passage."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError, warn
from ..base.types import Flags, Label, Reals
from ..inputs.labels import chosen_among
from ..laws.base import doubted
from ..laws.censoring import Total, checked_tail, checked_total
from ..laws.sample import FEW_EVENTS, jackknife_error, samples_in
from ..laws.transform import Tail
from ..markov.solution import Solution
from ..model.gate import Gate, single, with_rates
from ..model.gate_kinds import TargetGates
from ..model.legs import Legs, Subordinated
from ..model.motion import NamedStates
from ..model.passage import Passage, gate_on, target_labels
from ..model.walk import Walk
from ..model.zero_rates import MEAN_OF_SOME, PROBABILITY, Model
from ..solvers import choose
from ..solvers.chain.called_back import CalledBackChain
from ..solvers.explain import explain
from ..solvers.legs.direct import Direct
from ..solvers.problem import Problem
from ..solvers.renewal.equations import Equations
from ..solvers.transform import SolvedTransform
from ..solvers.two_solves.called_back import CalledBackRenewal
from ..tracing.arrays import divide, floats, is_eager, known_value, ratio, replaced, rounded, stop_gradient
from ..tracing.compiling import entry_point, precise
from ..tracing.signals import cautioned
from ..tracing.trees import is_validated
from . import limits
from .flows import Flows
from .located import GivenTarget, Located, censored_share
from .solved import exact_passage

Quantity = TypeVar("Quantity")
# Past this ratio of a gate's rates, the contour around its eigenvalues is too coarse.
_WIDEST_GATE = 1e20
# If a walker expects so many interruptions before a sample is censored, no leg goes on for that long.
_MANY_INTERRUPTIONS = 40
_MANY_RETURNS = (
    "With this gate a walker returns to the target so often that the result depends on events which the "
    "sample has hardly seen: a loss, a trip to another target, or a very long excursion. Sample more "
    "walkers, or use the exact method."
)
_QUICK_LEGS = (
    "Resets or decay are so fast that only the few quickest walkers of the sample count, so the result "
    "and its error cannot be trusted. Sample more walkers, or use the exact method."
)


class ReactionTime(Located):
    """The `Law` of the gated reaction time, by Eqs. 2, 3, 5 and 7 of Scher and Reuveni.

    Args:
        passage: The ungated walk.
        gate: The gate. With None the walker is always reactive.

    Examples:
        >>> passage = jg.Passage(excursion=jg.Exponential(rate=1.0), dwell=jg.Exponential(rate=1.0))
        >>> round(float(jg.ReactionTime(passage, jg.Gate(1.0, 1.0, "non-reactive")).mean()), 3)
        1.5
    """

    passage: Passage
    gate: Gate

    def __init__(self, passage: Passage, gate: Gate | None = None):
        if not isinstance(passage, Passage):
            raise InputError(
                f"ReactionTime needs a Passage, not {type(passage).__name__}. "
                "Make one with solve_passage(walk) or sample_passage(walk), or call solve(walk, gate)."
            )
        is_sweep = isinstance(gate, Gate) and gate.kinetics.is_sweep
        self.gate = cast(Gate, gate) if is_sweep else gate_on(passage, gate)
        ungated = passage.ungated.for_gate(self.gate.kinetics)
        self.passage = passage if ungated is passage.ungated else replaced(passage, ungated=ungated)
        walk = ungated.walk()
        if walk is not None and walk.setup.motion is not None:
            NamedStates(walk.setup.motion.named).columns(self.gate.states)
        has_many_states = len(self.gate.states) > 2 or isinstance(self.gate.kinetics, TargetGates)
        rates = known_value(self.gate.kinetics.rates) if has_many_states else None
        if rates is not None and rates.max() > _WIDEST_GATE * rates[rates > 0].min(initial=np.inf):
            warn(f"The rates of this gate are more than {_WIDEST_GATE:g} apart, so results may lose digits.")

    def __repr__(self) -> str:
        return f"ReactionTime({self.passage!r}, {self.gate!r})"

    def explain(self) -> str:
        """Return a few lines: the method, why it was chosen, its device, and how accurate it is.

        They describe a call that is made where this one is, inside `jit` or outside.

        Examples:
            >>> time = jg.solve(jg.Walk(jg.ring(8), start=4, target=0, waiting=jg.Gamma(2.0)))
            >>> time.explain().splitlines()[1]
            'Why: Its Gamma waits are not exponential.'
        """
        return str(explain(Problem(self.passage.ungated, self.gate.kinetics)))

    def as_transform(self) -> SolvedTransform:
        return SolvedTransform(self.problem())

    def has_gates_on_targets(self) -> bool:
        return isinstance(self.gate.kinetics, TargetGates)

    def mean(self) -> Reals:
        """Return the mean reaction time. It is infinite if a walker can be lost, or if the tail is heavy.

        If the passage is a censored sample, the result is a lower bound and comes with a warning.
        """
        renewal = choose.for_mean(Problem(self.passage.ungated, self.gate.kinetics))
        if renewal is not None:
            return rounded(renewal.mean())
        chain = self._solution()
        if chain is not None:
            return rounded(np.inf if chain.can_lose else chain.partial_moment(1))
        called_back = choose.for_traced_mean(Problem(self.passage.ungated, self.gate.kinetics))
        mean = (
            _evaluate(self._with_sample_checked(), _mean)
            if called_back is None
            else _called_back_mean(called_back)
        )
        mean = doubted(mean, self.passage, 1)
        mean = self._at_zero(mean, self._moment_statistic(1))
        return self._checked(mean, "this mean is only a lower bound")

    def stderr(self, statistic: Callable[["ReactionTime"], Reals] | None = None) -> Reals:
        """Return the standard error that a sampled passage gives the mean, or any other `statistic(time)`."""
        if statistic is not None:
            return _evaluate(self._with_sample_checked(), functools.partial(jackknife_error, statistic))
        error = _evaluate(self._with_sample_checked(), _mean_error)
        return self._checked(error, "this error leaves out the rest of their times")

    def reaction_probability(self) -> Reals:
        """Return the probability that the walker ever reacts."""
        chain = self._solution()
        if chain is not None:
            return rounded(chain.ends[:-1].sum() if chain.can_lose else 1.0)
        probability = self._at_zero(_evaluate(self._with_sample_checked(), _probability), PROBABILITY)
        probability = self._if_resolved(probability, lambda: probability)
        return self._checked(probability, "this probability is only a lower bound")

    def splitting(self) -> Reals:
        """Return the probability that the walker reacts on each of `passage.targets`."""
        shares = self._at_zero(self._shares(), PROBABILITY)
        shares = self._if_resolved(shares, lambda: shares.sum(axis=-1))
        return self._checked(shares, "these probabilities are only lower bounds")

    def mean_if_reacted(self) -> Reals:
        """Return the mean time of the walkers that react."""
        chain = self._solution()
        if chain is not None:
            return rounded(chain.partial_moment(1) / (chain.ends[:-1].sum() if chain.can_lose else 1))
        mean = doubted(_evaluate(self._with_sample_checked(), _mean_if_reacted), self.passage, 1)
        mean = self._if_resolved(self._at_zero(mean, MEAN_OF_SOME), lambda: _evaluate(self, _probability))
        return self._checked(mean, "this mean leaves out the slowest walkers")

    def given(self, target: Label) -> GivenTarget:
        """Return the `Law` of the time of the walkers that react on this `target`, or on one of a list.

        It has `occupancy`, `flux` and `pathways` too.

        Examples:
            >>> time = jg.solve(jg.Walk(jg.chain(4), start=1, target=[0, 3]))
            >>> round(float(time.given(3).mean()), 3)
            2.667
        """
        chosen = chosen_among(target_labels(self.passage), target)
        marks = self._if_resolved(chosen, lambda: self._shares() @ chosen)
        problem = self.problem().on_targets(marks, is_conditioned=True)
        if is_eager(self) and not np.asarray(self._shares()) @ chosen > 0:
            raise InputError(f"No walker reacts on {target!r}, so there is no time given that.")
        # Censoring changes the total by which all its statistics are divided, even the early ones.
        self._checked(0.0, "the time given the target leaves out the slowest walkers")
        return GivenTarget(problem)

    def flows(self) -> Flows:
        return Flows(Problem(self.passage.ungated, self.gate.kinetics))

    def tail(self) -> Tail:
        """Return the power law of the survival, by Eq. 8 of the paper.

        It has the exponent of the ungated tail. Its amplitude is the ungated one, times the mean number of
        first passages and returns.
        """
        chain = self._solution()
        if chain is not None:
            return Tail(*map(rounded, (0.0, chain.ends[-1]) if chain.can_lose else (np.inf, 0.0)))
        tail = self._tail_at_zero(_evaluate(self._with_sample_checked(), _tail))
        return checked_tail(tail, is_censored(self.passage))

    def lower_bound(self) -> Reals:
        """Return the paper's lower bound on the mean, by Eqs. 2 and 6. Returns of a fixed length reach it."""
        bound = self._at_zero(_evaluate(self._with_sample_checked(), _lower_bound), self._moment_statistic(1))
        return self._checked(bound, "this bound is too low")

    def small_lambda_mean(self) -> Reals:
        """Return the mean for a slow gate, from Eq. 2 and the expansion of Eq. 5 in lambda = alpha + beta."""
        return self._at_zero(
            _evaluate(self._with_sample_checked(), _small_lambda_mean), self._moment_statistic(2)
        )

    def _model(self) -> Model:
        return self.passage.ungated.with_gate(self.gate.kinetics)

    def _shares(self) -> Reals:
        chain = self._solution()
        return (
            _evaluate(self._with_sample_checked(), _splitting) if chain is None else rounded(chain.ends[:-1])
        )

    def _solution(self) -> Solution | None:
        """Return the chain on the host, where that is the quickest way to a number."""
        chain = choose.for_moments(Problem(self.passage.ungated, self.gate.kinetics))
        return None if chain is None else chain.whole_solution()

    def problem(self) -> Problem:
        """For jaxgate's own use: what the solvers are asked. It needs one gate, and no sweep."""
        return Problem(self.passage.ungated, single(self._with_sample_checked().gate).kinetics)

    def _with_sample_checked(self) -> "ReactionTime":
        """Return this law, after a warning if its sampled passage has too few walkers for the model."""
        ungated = self.passage.ungated
        if is_validated() or not ungated.leg_traits().sampled:
            return self
        gate = self.gate
        if any(ungated.unseen_outcomes()):
            gate = cautioned(gate, _evaluate(stop_gradient(self), _needs_too_many_returns), _MANY_RETURNS)
        if ungated.events.interrupts:
            gate = cautioned(gate, _evaluate(stop_gradient(self), _needs_too_quick_a_leg), _QUICK_LEGS)
        return replaced(self, gate=gate)

    def _if_resolved(self, result: Quantity, probability: Callable[[], Reals]) -> Quantity:
        """Return the `result`, with a warning if iteration cannot resolve the `probability` behind it."""
        problem = Problem(self.passage.ungated, self.gate.kinetics)
        least = 0.0 if choose.for_moments(problem) else choose.least_probability(problem)
        if not least:
            return result
        message = (
            f"This outcome is rarer than {least:.0e}, on a network that is solved by iteration. Its "
            "probability, and what is known given it, may have no correct digit. Outside jit, with "
            "exponential waits, solve eliminates instead."
        )
        return cautioned(result, stop_gradient(probability()) <= least, message)

    def _checked(self, result: Total, consequence: str) -> Total:
        who = "Some walkers of the sampled passage"
        return checked_total(result, is_censored(self.passage), consequence, who)

    def _censored_share(self) -> Reals:
        return censored_share(_equations(self))


def solve(walk: Walk, gate: Gate | None = None, *, method: str = "auto") -> ReactionTime:
    """Return the exact law of the reaction time. It is the counterpart of `simulate`, with no sampling noise.

    It works under `jit`, `vmap` and `grad`. For many gates, call `solve_passage` once and give the passage to
    `ReactionTime`.

    Args:
        walk: The walk.
        gate: Its gate. With None the walker is always reactive.
        method: "chain" solves the Markov chain of node and gate state, which needs exponential waits on a
            finite network. "renewal" applies the paper's equations to the ungated passage, which needs motion
            that does not depend on the gate. "auto" takes the quicker for each result. The result's
            `explain()` tells which.

    Returns:
        A `ReactionTime`.

    Examples:
        >>> time = jg.solve(jg.Walk(jg.ring(8), start=4, target=0), jg.Gate(alpha=1.0, beta=1.0))
        >>> round(float(time.mean()), 1)
        18.8
    """
    return ReactionTime(exact_passage(walk, method), gate)


def is_censored(passage: Passage) -> bool:
    """Whether it matters that some of its walkers were stopped."""
    ungated = passage.ungated
    if not ungated.traits().censored:
        return False
    if ungated.dwells.traits().censored or not ungated.events.interrupts:
        return True
    interruptions = known_value(ungated.events.uniform_rate() * _horizon(ungated.legs))
    return interruptions is None or not interruptions > _MANY_INTERRUPTIONS


@precise
def _horizon(legs: Legs) -> Reals:
    return floats(legs.scales().horizon)


@precise
def _evaluate(time: ReactionTime, quantity: Callable[[ReactionTime], Quantity]) -> Quantity:
    """`quantity` at each gate of a sweep."""
    if not time.gate.kinetics.is_sweep:
        return quantity(time)
    rates = floats(time.gate.kinetics.rates)
    sweep = rates.reshape(-1, 2, 2)
    legs = time.passage.ungated.legs
    batch = legs.batch(2) if isinstance(legs, Direct) else legs.batch() // len(time.passage.targets) ** 2
    batch = max(1, min(len(sweep), batch))
    # Whole batches, so that the body is compiled once.
    padded = jnp.pad(sweep, ((0, -len(sweep) % batch), (0, 0), (0, 0)), "edge")
    values = jax.lax.map(
        lambda one: quantity(replaced(time, gate=with_rates(time.gate, one))), padded, batch_size=batch
    )
    return cast(
        Quantity, jax.tree.map(lambda x: x[: len(sweep)].reshape(rates.shape[:-2] + x.shape[1:]), values)
    )


def _equations(time: ReactionTime) -> Equations:
    return choose.equations(time.problem())


def _mean(time: ReactionTime) -> Reals:
    return _equations(time).prepared().mean()


@entry_point
def _called_back_mean(solver: CalledBackChain | CalledBackRenewal) -> Reals:
    return solver.mean()


def _mean_error(time: ReactionTime) -> Reals:
    equations = _equations(time).prepared()
    error = jackknife_error(lambda one: one.mean(), equations)
    # Sampled times with no variance scatter by more than any jackknife shows.
    legs = time.passage.ungated.legs
    has_sampled_times = legs.traits().sampled and not isinstance(legs, Subordinated)
    wild = has_sampled_times and floats(equations.tail().exponent) <= 2
    return jnp.where(wild, jnp.inf, error)


def _needs_too_many_returns(time: ReactionTime) -> Flags:
    """An event that n walkers did not show may still have a probability of about 1 / n on each return.
    Over more than sqrt(n) returns, that outweighs the sampling error."""
    ungated = time.passage.ungated
    taken = _equations(time).prepared().totals().taken
    assert taken is not None
    walkers = jnp.min(jnp.stack([sample.size() for sample in samples_in(ungated.legs)]))
    returns = jnp.sum(jnp.where(np.array(ungated.unseen_outcomes()[1:]), taken[1:], 0))
    return returns > jnp.sqrt(walkers)


def _needs_too_quick_a_leg(time: ReactionTime) -> Flags:
    """An interruption weighs each first passage by exp(-rate t), which leaves so many walkers in effect."""
    ungated = time.passage.ungated
    rate = floats(ungated.events.uniform_rate())
    once, twice = ungated.legs.split(jnp.stack([rate, 2 * rate])).value[:, 0].sum(axis=-1)
    walkers = jnp.min(jnp.stack([sample.size() for sample in samples_in(ungated.legs)]))
    return jnp.logical_not(walkers * once * divide(once, twice) >= FEW_EVENTS)


def _tail(time: ReactionTime) -> Tail:
    return _equations(time).tail()


def _splitting(time: ReactionTime) -> Reals:
    return _equations(time).splitting()


def _probability(time: ReactionTime) -> Reals:
    value, complement = _equations(time).pair(jnp.zeros(()))
    return jnp.where(value < 0.5, value, 1 - complement)


def _mean_if_reacted(time: ReactionTime) -> Reals:
    equations = _equations(time).prepared()
    totals = equations.totals()
    # The slope is taken in the walk's own unit of time, in which it cannot overflow.
    unit = stop_gradient(jnp.where((totals.time > 0) & (totals.time < jnp.inf), totals.time, 1))
    pair, slopes = jax.jvp(equations.pair, (jnp.zeros(()),), (ratio(1.0, unit),))
    is_partial = totals.can_lose | equations.traits().censored
    # The total time is that of all walkers, so its slope would be wrong in a rate that begins to lose some.
    mean = divide(jnp.where(is_partial, -slopes.value, slopes.complement), pair.value) * unit
    mean = jnp.where(is_partial, mean, stop_gradient(totals.time) + (mean - stop_gradient(mean)))
    return jnp.where(floats(totals.tail.exponent) > 1, mean, jnp.inf)


def _lower_bound(time: ReactionTime) -> Reals:
    return limits.through_first_passage(time.passage, time.gate, limits.lower_bound)


def _small_lambda_mean(time: ReactionTime) -> Reals:
    return limits.through_first_passage(time.passage, time.gate, limits.small_lambda_mean)
