"""The rate at which a sea of independent walkers reacts with a target on an unbounded lattice.

The paper's equations are linear in the first passage, so they need only its sum over all starts. Run
backwards, a first passage from anywhere is a walk that leaves the target and has not returned. So that sum
follows from the return time.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ..base.errors import Argument, InputError
from ..base.types import Flags, Foreign, Label, Numeric, Parameter, Points, Reals
from ..inputs.checks import as_times, require
from ..laws import curves
from ..laws.base import Law, transform_of
from ..laws.transform import Curve, Pair, Scales, Tail, Transform
from ..model.events import START
from ..model.gate import Gate
from ..model.legs import ByLeg, Hops, Split, Subordinated
from ..model.selection import find_all
from ..model.unbounded import Unbounded
from ..model.walk import Walk
from ..solvers import choose
from ..solvers.discrete.base import DiscreteSolver
from ..solvers.problem import Problem
from ..tracing.arrays import divide, floats, known_value
from ..tracing.compiling import precise
from ..tracing.signals import cautioned
from .reaction import solve


def rate_coefficient(
    lattice: Unbounded, target: Label, gate: Gate | None = None, t: Numeric = np.inf, **walk_keywords: Foreign
) -> Reals:
    """Return the reactions per unit time, for walkers that begin at one a site on all sites but the targets.

    At t = inf this is the steady rate constant k. It is 0 on the unbiased line and in the plane. To turn it
    into 1 / (M s), multiply it by 1000 N_A a^3 / tau, where the spacing a is in metres, the unit of time tau
    is in seconds, and N_A is Avogadro's number. A diffusivity D is a hop rate of 6 D / a^2.

    If all waits are one `Deterministic` time, the result is the mean rate over the one step that ends at t.

    Each walker has a gate of its own. The result works under `jit`, `vmap` and `grad`.

    Args:
        lattice: A `Line`, `Plane` or `Space`.
        target: A site, or a list of up to 200 in the plane and in space.
        gate: The gate of each walker. With None the walkers are always reactive.
        t: The times, which are not negative.
        **walk_keywords: `waiting`, `waiting_at`, `reaction_rate` and `decay`, as in `Walk`.

    Returns:
        An array of the shape of `t`.

    Examples:
        >>> round(float(jg.rate_coefficient(jg.Space(), (0, 0, 0), jg.Gate(1.0, 0.25))), 4)
        0.2978
    """
    if not isinstance(lattice, Unbounded):
        raise InputError(
            f"rate_coefficient needs a Line, a Plane or Space, not {type(lattice).__name__}. On a finite "
            "network the walkers run out, so use solve."
        )
    if "start" in walk_keywords:
        raise InputError("rate_coefficient takes no start, since its walkers begin on every site.")
    first_target = lattice.labels_of(np.array(find_all(lattice, target, "target")))[0]
    return rate_of_walk(Walk(lattice, first_target, target, **walk_keywords), gate, t)


def rate_of_walk(walk: Walk, gate: Gate | None, t: Numeric) -> Reals:
    """Return the `rate_coefficient` of a walk on an unbounded lattice. Its own starts play no part."""
    if walk.layout.events.lead_to(START):
        raise InputError(
            Argument("reset"),
            " does not suit a rate coefficient, since each walker would have a start of its own.",
        )
    times = as_times(t)
    times = require(times, times >= 0, "t must not be negative.")
    problem = solve(walk, gate).problem()

    known = known_value(times)
    is_last = times == np.inf
    rates = jnp.zeros(times.shape)
    if known is None or np.any(known < np.inf):
        rates += _rate_in_time(problem, times)
    if known is None or np.any(known == np.inf):
        rates += jnp.where(is_last, _steady_rate(_from_everywhere(problem, True)), 0)
    return rates


def _from_everywhere(problem: Problem, is_steady: bool) -> Problem:
    legs = problem.ungated.legs
    assert isinstance(legs, Subordinated)
    summed = Subordinated(_FromEverywhere(legs.hops, legs.waiting if is_steady else None), legs.waiting)
    return dataclasses.replace(problem, ungated=problem.ungated.with_legs(summed))


def _rate_in_time(problem: Problem, t: Parameter) -> Reals:
    """Return the rate at each finite time, and 0 at t = inf."""
    summed = _from_everywhere(problem, False)
    atoms = choose.atoms(problem)
    if atoms is None:
        return curves.evaluate(_Reactions(summed), Curve.PDF, t, False)
    rates, is_doubtful = _rate_over_last_step(choose.on_lattice(summed, atoms), t)
    return cautioned(rates, is_doubtful, "The rate coefficient is not resolved at some times.")


@precise
def _rate_over_last_step(solver: DiscreteSolver, t: Parameter) -> tuple[Reals, Flags]:
    is_finite = t < np.inf
    value, error = solver.over_last_step(jnp.where(is_finite, floats(t), 0).ravel())
    rates = jnp.exp(value).reshape(t.shape) / floats(solver.step)
    is_doubtful = (error > value + np.log(solver.curve_error())).reshape(t.shape)
    return jnp.where(is_finite, rates, 0), is_finite & is_doubtful


@precise
def _steady_rate(problem: Problem) -> Reals:
    return choose.equations(problem).pair(jnp.zeros(())).value


class _FromEverywhere(Hops):
    """The same returns, with the first passage summed over all starts. That sum is no probability."""

    hops: Hops
    steady: Law | None  # The waiting law. With it, the sum is multiplied by s, in the limit of s = 0.
    is_exact: ClassVar[bool] = True

    def split(self, wait: Pair) -> Split:
        value, fall = self.hops.split(wait)
        escapes = fall[..., 1:, :].sum(axis=-1) + self.unfinished()[(None,) * wait.value.ndim][..., 1:]
        if self.steady is None:
            hops = divide(wait.value, wait.complement)
        else:
            hops = jnp.where(wait.complement == 0, 1 / transform_of(self.steady).mean(), 0)
        first = hops[..., None] * escapes
        return Split(value.at[..., 0, :].set(first), fall.at[..., 0, :].set(-first))

    def fewest(self) -> Reals:
        return jnp.ones(())

    def unfinished(self) -> ByLeg:
        return self.hops.unfinished()

    def mean(self) -> ByLeg:
        return self.hops.mean()

    def tail(self, wait: Transform) -> Tail:
        return self.hops.tail(wait)

    def converges(self, wait: Pair) -> Flags:
        return jnp.zeros(wait.value.shape, bool)


class _Reactions(Transform):
    """The transform of the rate coefficient, which inversion takes as a density with no finite total."""

    problem: Problem

    def pair(self, s: Points) -> Pair:
        # Any total above 0 will do, since it only tells the inversion that the curve is not flat.
        value = jnp.where(s == 0, 1, choose.equations(self.problem).pair(s).value)
        return Pair(value, 1 - value)

    def times_at_once(self, times: int) -> int:
        return choose.equations(self.problem).times_at_once(times)

    def mean(self) -> Reals:
        return jnp.full((), jnp.inf)

    def tail(self) -> Tail:
        return Tail(0.0, 0.0)

    def tail_if_ended(self) -> Tail:
        return self.tail()

    def converges(self, s: Reals) -> Flags:
        return jnp.zeros(s.shape, bool)

    def scales(self) -> Scales:
        return choose.equations(self.problem).scales()
