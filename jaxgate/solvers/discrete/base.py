"""What the solvers in discrete time share.

A time is some whole steps and a rest. A solver finds the walkers after the steps. During the rest only their
gates move, and a closed walker on a target may open and react.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...base.types import Flags, Reals, Scalar
from ...laws.atoms import WRITTEN_WIDTH, whole_steps
from ...laws.inversion import rule_for
from ...laws.transform import Curve, Curves, LogCurve
from ...markov import squaring
from ...model.events import LOST, REACTED
from ...tracing.arrays import einsum, epsilon, floats, namespace, safe_log, stop_gradient
from ...tracing.compiling import compiled
from ..base import Solver
from ..problem import Problem
from ..renewal.stays import Renewal, held_among_all
from ..renewal.waits import contact_of

OnTargets = Float[Array, "times targets states"]

_FEWEST_TIMES = 8  # Times are padded to a power of two, so that few programs serve any number of them.


class Asked(NamedTuple):
    """Each curve is a sum over the walkers that arrive on a target at the last step, and over some others."""

    steps: Reals
    weights: OnTargets  # Of those that arrive, by the gate's state.
    counts_reacted: Flags  # Whether it adds those that reacted on a chosen target before the last step.
    counts_rest: Flags  # Whether it adds those that are elsewhere, or lost.
    whole_step: Float[Array, "targets states"]  # The probability of a reaction that counts within one step.


class DiscreteSolver(Solver):
    """On a whole number of steps its density is the probability of that very time, if the law has atoms."""

    problem: Problem
    equations: Renewal  # Those of the same walk and gate.
    step: Scalar
    name: ClassVar[str] = "renewal"

    def refusal(self) -> None:
        """The chooser makes one only for a problem that has a step."""
        return None

    def cost(self) -> int:
        return self.equations.cost()

    def curve_error(self) -> float:
        return rule_for(self.problem.traits()).tolerance

    @abc.abstractmethod
    def summed(self, asked: Asked) -> LogCurve:
        """Return the sums that are `asked` for. Their errors are infinite past the steps that it can take."""

    def log_curves(self, curves: Curves, t: Reals) -> LogCurve:
        spare = (0, max(_FEWEST_TIMES, 1 << (len(t) - 1).bit_length()) - len(t))
        curves, padded = (namespace(x).pad(x, spare) for x in (curves, t))
        found = _log_curves(self, curves, padded)
        return LogCurve(
            *(part[: len(t)] for part in (found if isinstance(t, Array) else jax.device_get(found)))
        )

    def over_last_step(self, t: Reals) -> LogCurve:
        """Return the reactions during the one step that ends at each of these finite times.

        They are those of the last arrivals so far, and those that the arrivals before had left. As a
        difference of two values of the distribution function, they would lose their digits.
        """
        step = floats(self.step)
        steps, rest = whole_steps(t, step, WRITTEN_WIDTH)
        within = self.within_step(jnp.append(rest, step))[Curve.CDF] * self.chosen()[None, :, None]
        so_far = within[:-1]
        left = jnp.where(steps[:, None, None] > 0, within[-1:] - so_far, 0)
        both_steps = jnp.append(steps, jnp.maximum(steps - 1, 0))
        nothing_else = jnp.zeros(both_steps.shape, bool)
        asked = Asked(both_steps, jnp.concatenate([so_far, left]), nothing_else, nothing_else, within[-1])
        return LogCurve(*(safe_log(jnp.exp(part).reshape(2, -1).sum(axis=0)) for part in self.summed(asked)))

    def chosen(self) -> Reals:
        """Return 1 for each target that counts."""
        chosen = self.problem.chosen
        return jnp.ones(len(self.problem.ungated.targets)) if chosen is None else floats(chosen)

    def within_step(self, t: Reals) -> Float[Array, "3 times targets states"]:
        """Return each `Curve` at these times after an arrival on a target."""
        gate = self.equations.gate
        events = self.equations.ungated.events
        among = held_among_all(gate, events, len(self.problem.ungated.targets))
        flips, reacting = contact_of(gate, events, self.equations.target_nodes())
        loss = events.rate_to(LOST)
        loss = jnp.zeros(1) if loss is None else floats(loss).ravel()[-len(among) :]
        exits = jnp.stack(jnp.broadcast_arrays(reacting, loss[:, None]), axis=-1)
        rates = jnp.concatenate([jnp.broadcast_to(flips, (len(exits), *flips.shape[1:])), exits], axis=-1)

        def from_state(rates: Reals, initial: Reals) -> Reals:
            return jnp.exp(squaring.log_curves(rates, initial, t, False)[0])

        by_kind = jax.vmap(jax.vmap(from_state, (None, 0)), (0, None))(
            rates, jnp.eye(rates.shape[1], rates.shape[2])
        )
        held = einsum("khct,kha->ctka", jnp.broadcast_to(by_kind, (len(among), *by_kind.shape[1:])), among)
        return held.at[Curve.CDF].add(self.at_once()[None])

    def at_once(self) -> Float[Array, "targets states"]:
        """Return 1 for the states in which a walker reacts on arrival."""
        targets = len(self.problem.ungated.targets)
        return 1 - held_among_all(self.equations.gate, self.equations.ungated.events, targets).sum(axis=1)

    def survives_by_difference(self) -> bool:
        """Return whether the survival is a total less the distribution function, which loses its far tail."""
        return self.problem.chosen is not None


@compiled
def _log_curves(solver: DiscreteSolver, curves: Curves, t: Reals) -> LogCurve:
    problem = solver.problem
    t = floats(t)
    step = floats(solver.step)
    inside = (t >= 0) & (t < jnp.inf)
    is_density = curves == Curve.PDF
    is_survival = curves == Curve.SURVIVAL
    # Times from a file or from the engine are rounded, and a likelihood must still find them on their atoms.
    steps, rest = whole_steps(
        jnp.where(inside, t, 0), step, jnp.where(is_density, WRITTEN_WIDTH, 4 * epsilon())
    )
    is_atom = is_density & (rest == 0) & (not problem.ungated.events.lead_to(REACTED))

    summed = jnp.where(is_survival & solver.survives_by_difference(), Curve.CDF, curves)
    within = solver.within_step(jnp.append(rest, step)) * solver.chosen()[None, None, :, None]
    atoms = solver.at_once() * solver.chosen()[:, None]
    weights = jnp.where(is_atom[:, None, None], atoms[None], within[summed, np.arange(t.size)])
    whole_step = within[Curve.CDF, -1]
    value, error = solver.summed(
        Asked(steps, weights, summed == Curve.CDF, summed == Curve.SURVIVAL, whole_step)
    )

    # These are for t = inf and for a condition. The solver's own problem is on all its walkers.
    unconditioned = problem if problem.chosen is None else problem.on_targets(problem.chosen, False)
    ever, never = unconditioned.transform(solver.equations).pair(jnp.zeros(()))
    if solver.survives_by_difference():
        total = ever + never
        value = jnp.where(is_survival, safe_log(total - jnp.exp(value)), value)
        error = jnp.where(is_survival, jnp.logaddexp(error, jnp.log(4 * epsilon() * total)), error)
    last = safe_log(jnp.stack([jnp.zeros(()), never, ever]))[curves]
    before = jnp.where(is_survival, safe_log(ever + never), -jnp.inf)
    value = jnp.select([inside, t < 0, t > 0], [value, before, last], jnp.nan)
    error = jnp.where(inside, jnp.where(step > 0, error, jnp.inf), -jnp.inf)
    condition = safe_log(ever) if problem.is_conditioned else 0.0
    value = jnp.where(is_density, value - condition, jnp.minimum(value - condition, 0))
    return LogCurve(value, stop_gradient(error - condition))
