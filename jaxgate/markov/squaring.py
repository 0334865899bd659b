"""The curves of a small chain, by scaling and squaring in JAX (Moler and Van Loan, SIAM Review 45, 2003).

The propagator over a short step is a uniformised series. It is squared again and again, and each time is
reached from the binary digits of t / step. No term is negative, so curves and their derivatives keep their
digits at any stiffness. The work is matrix products, which suit reverse mode and an accelerator.

The chain has two exits, numbered after its states: one that counts as a reaction, and one that does not.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float
from scipy import special

from ..base.types import Flags, Reals, Tree
from ..tracing.arrays import epsilon, floats, in_float64, matmul, ratio, safe_log, scan_while, stop_gradient
from ..tracing.meshes import fori_loop, scan

Square = Float[Array, "states states"]
Rates = Float[Array, "states states+2"]  # Its diagonal is 0.
Initial = Float[Array, " states+2"]
Times = Float[Array, " times"]
Logs = Float[Array, "3 times"]  # Of the density, the survival and the distribution function.

_EXITS = 2
_TERMS = 16  # Of the series. They suffice for a step in which about two jumps are made.
_LEVELS_A_GROUP = 6  # Squarings that are taken, or skipped, together.
# The logarithm of the probability that may still be under way when the exits are read.
_LOG_UNDER_WAY = -40.0


class Spread(NamedTuple):
    """Where the walkers of each row are. Those under way count exp(scale) times, so no tail underflows."""

    under_way: Float[Array, "rows states"]
    ended: Float[Array, "rows 2"]
    scale: Float[Array, " #rows"]


class _Digits(NamedTuple):
    power: Spread  # The propagator over 2^level steps. All its rows have one scale.
    walkers: Spread  # By time.
    steps: Times  # Those that are left, in units of 2^level.


def log_curves(rates: Rates, initial: Initial, t: Times, to_come: bool) -> tuple[Logs, Logs]:
    """The logarithms of the curves, and of their absolute errors, at any real times.

    With `to_come` the survival is the probability of a reaction that has yet to happen.
    """
    curves = jax.custom_jvp(functools.partial(_log_curves, to_come=to_come))

    def tangent(primals: Tree, tangents: Tree) -> Tree:
        """A derivative in t would be a difference of fast rates. Scaling all rates has the same effect."""
        rates, initial, t = primals
        *of_chain, of_t = tangents
        of_chain = [jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x for x in of_chain]
        in_chain = functools.partial(_log_curves, t=t, to_come=to_come)
        results, (slopes, error_slopes) = jax.jvp(in_chain, (rates, initial), tuple(of_chain))
        if not isinstance(of_t, SymbolicZero):
            _, (in_log_t, _) = jax.jvp(lambda faster: curves(faster, initial, t), (rates,), (rates,))
            inside = (t > 0) & (t < jnp.inf)
            # The density has the unit of a rate.
            in_log_t -= floats(np.array([[1], [0], [0]]))
            slopes += in_log_t * (of_t * jnp.where(inside, 1 / jnp.where(inside, t, 1), 0))[None]
        return results, (slopes, error_slopes)

    curves.defjvp(tangent, symbolic_zeros=True)
    value, error = curves(rates, initial, t)
    return value, error


def propagator(flips: Square, t: Reals) -> Square:
    """[i, j] is the probability of state j at the one time `t`, from state i, in a chain that never ends."""
    # No more steps than there are levels for. By then it has long been at equilibrium.
    t = jnp.minimum(t, ratio(2.0 ** (200 if in_float64() else 110), stop_gradient(flips.sum())))

    def from_state(initial: Initial) -> Reals:
        rates = jnp.pad(flips, ((0, 0), (0, _EXITS)))
        walkers = _propagate(rates, initial, t[None], jnp.array(False))[1].walkers
        return walkers.under_way[0] * jnp.exp(walkers.scale)

    return jax.vmap(from_state)(jnp.eye(len(flips), len(flips) + _EXITS))


def after_steps(matrix: Rates, initial: Initial, steps: Times) -> tuple[Spread, Flags]:
    """Return the walkers of a chain in discrete time after each number of `steps`, and whether it got so far.

    `matrix` has the probabilities of one step, with its diagonal.
    """
    size = len(matrix)
    walkers = jnp.broadcast_to(initial, (steps.size, initial.size))
    first = _conserved(Spread(matrix[:, :size], matrix[:, size:], jnp.zeros(1)))
    begun = Spread(walkers[:, :size], walkers[:, size:], jnp.zeros_like(steps))
    done = _by_digits(_Digits(first, begun, steps), False)
    return done.walkers, done.steps == 0


def limit(flips: Square) -> tuple[Square, Reals]:
    """The propagator at infinity, and a lower bound on the real parts of -Q's eigenvalues that are not 0.

    High powers, unlike a linear solve, cope with stiff chains and with states that are left for good. An
    eigenvalue x changes the propagator by at least 0.2 between t and 2 t, if x t lies between 1/2 and 1.
    """
    totals = flips.sum(axis=1)
    fastest = stop_gradient(jnp.max(totals))

    def square(level: Array, state: tuple[Square, Reals]) -> tuple[Square, Reals]:
        before, last_change = state
        after = normalised(matmul(before, before))
        has_changed = jnp.max(jnp.abs(after - before).sum(axis=1)) > 0.15
        return after, jnp.where(has_changed, floats(level), last_change)

    step = normalised(flips + jnp.diag(8 * fastest - totals))
    power, last_change = fori_loop(0, _most_levels(), square, (step, jnp.zeros(())))
    return power, fastest * 2 ** (2 - last_change)


def normalised(matrix: Square) -> Square:
    return ratio(matrix, matrix.sum(axis=1, keepdims=True))


def _most_levels() -> int:
    return 250 if in_float64() else 126


def _log_curves(rates: Rates, initial: Initial, t: Times, to_come: bool) -> tuple[Logs, Logs]:
    size = len(rates)
    inside = (t > 0) & (t < jnp.inf)
    is_last = t == jnp.inf
    step, progress = _propagate(rates, initial, jnp.where(inside, t, 0), jnp.any(is_last) | to_come)
    under_way, ended, scale = progress.walkers

    # From each state, the probability of a reaction and of none. A state may never be left.
    power = progress.power
    never = power.ended[:, 1] + power.under_way.sum(axis=1) * jnp.exp(power.scale)
    never = jnp.where(power.scale > _LOG_UNDER_WAY, never, power.ended[:, 1])
    outcomes = jnp.stack([power.ended[:, 0], never], axis=1)
    outcomes = ratio(outcomes, jnp.maximum(outcomes.sum(axis=1, keepdims=True), 0.5))
    later = matmul(under_way, outcomes)
    ended += jnp.where(is_last[:, None], later, 0)

    density = safe_log(matmul(under_way, rates[:, size])) + scale
    density = jnp.where((t == 0) & (initial[size] > 0), jnp.inf, density)
    if to_come:
        survival = jnp.where(is_last, -jnp.inf, safe_log(later[:, 0]) + scale)
    else:
        left = jnp.where(is_last, 0, under_way.sum(axis=1))
        # Where none is lost the logarithm needs no exponential, which could underflow.
        scaled = (ended[:, 1] == 0) & (scale < _LOG_UNDER_WAY)
        total = left * jnp.exp(jnp.where(scaled, 0, scale)) + ended[:, 1]
        survival = safe_log(total) + jnp.where(scaled, scale, 0)
    before = floats(np.array([[-np.inf], [0], [-np.inf]]))
    value = jnp.stack([jnp.where(is_last, -jnp.inf, density), survival, safe_log(ended[:, 0])])
    value = jnp.where((t < 0)[None], before, value) + jnp.where(jnp.isnan(t), jnp.nan, 0)[None]

    # In each step an entry below the smallest float is dropped.
    dropped = np.log(np.finfo(t.dtype).tiny * (size + 1)) - jnp.log(step)
    accrued = dropped + jnp.log(jnp.where(inside, t, 0))
    underflow = jnp.stack([jnp.where(inside, dropped + scale, -jnp.inf), accrued + scale, accrued])
    rounding = jnp.where(jnp.isfinite(value), value + np.log(64 * epsilon()), -jnp.inf)
    error = jnp.where((progress.steps > 0)[None], jnp.inf, jnp.maximum(underflow, rounding))
    return value, stop_gradient(error)


def _propagate(rates: Rates, initial: Initial, t: Times, to_the_end: Flags) -> tuple[Reals, _Digits]:
    """The step, and the walkers at finite times that are not negative."""
    size = len(rates)
    totals = jnp.append(rates.sum(axis=1), jnp.zeros(_EXITS))
    fastest = stop_gradient(jnp.max(totals))
    fastest = jnp.where(fastest > 0, fastest, 1)
    # A walker that reacts very early has made up to `size` jumps, so it must have had many steps.
    earliest = stop_gradient(jnp.min(jnp.where(t > 0, t, jnp.inf), initial=jnp.inf))
    ticks = jnp.clip(2 * fastest * earliest / max(size, 1), 2.0**-40, 0.5)
    # A power of two, so that each time is exactly some steps and a remainder.
    step = jnp.ldexp(jnp.ones(()), jnp.frexp(ticks / fastest)[1] - 1)
    steps = jnp.floor(stop_gradient(t) / step)
    remainder = jnp.where(jnp.isfinite(steps), t / step - steps, 0)

    jumps = (jnp.pad(rates, ((0, _EXITS), (0, 0))) + jnp.diag(fastest - totals)) * step
    coefficients = floats(1 / special.factorial(np.arange(_TERMS)))
    propagator = _polynomial(jumps, coefficients) * jnp.exp(-fastest * step)
    _, terms = scan(lambda row, _: (matmul(row, jumps), row), initial, length=_TERMS)
    powers = jnp.stack([jax.lax.integer_pow(remainder, order) for order in range(_TERMS)], axis=1)
    walkers = matmul(powers, coefficients[:, None] * terms) * jnp.exp(-fastest * step * remainder)[:, None]
    progress = _Digits(
        Spread(propagator[:size, :size], propagator[:size, size:], jnp.zeros(1)),
        Spread(walkers[:, :size], walkers[:, size:], jnp.zeros_like(t)),
        steps,
    )

    if size == 0:
        return step, progress._replace(steps=jnp.zeros_like(steps))
    return step, _by_digits(progress, to_the_end)


def _by_digits(progress: _Digits, to_the_end: Flags | bool) -> _Digits:
    """Take all the steps. With `to_the_end`, go on squaring until hardly a walker is under way."""

    def unfinished(progress: _Digits, _: Array) -> Flags:
        return jnp.any(progress.steps > 0) | (to_the_end & (progress.power.scale[0] > _LOG_UNDER_WAY))

    def group(progress: _Digits, _: Array) -> _Digits:
        return scan(lambda now, _: (_level(now), None), progress, length=_LEVELS_A_GROUP)[0]

    return scan_while(unfinished, group, progress, jnp.arange(_most_levels() // _LEVELS_A_GROUP))


def _polynomial(matrix: Float[Array, "n n"], coefficients: Float[Array, " 16"]) -> Float[Array, "n n"]:
    """By Paterson and Stockmeyer's rule, in six products."""
    square = matmul(matrix, matrix)
    powers = [jnp.eye(len(matrix)), matrix, square, matmul(square, matrix)]
    fourth = matmul(square, square)
    parts = [sum(c * power for c, power in zip(four, powers)) for four in coefficients.reshape(4, 4)]
    return jnp.asarray(functools.reduce(lambda total, part: part + matmul(fourth, total), parts[::-1]))


def _level(progress: _Digits) -> _Digits:
    """Takes the lowest binary digit of the steps, and squares the propagator."""
    power, walkers, steps = progress
    halves = jnp.floor(steps / 2)
    moves = steps > 2 * halves
    moved = _followed(walkers, power)
    moved = _rescaled(moved, moved.under_way.sum(axis=1))
    walkers = Spread(
        jnp.where(moves[:, None], moved.under_way, walkers.under_way),
        jnp.where(moves[:, None], moved.ended, walkers.ended),
        jnp.where(moves, moved.scale, walkers.scale),
    )
    power = _conserved(_followed(power, power))
    return _Digits(_rescaled(power, power.under_way.sum(axis=1).max(keepdims=True)), walkers, halves)


def _followed(first: Spread, then: Spread) -> Spread:
    both = matmul(first.under_way, jnp.hstack([then.under_way, then.ended]))
    ended = first.ended + both[:, -_EXITS:] * jnp.exp(first.scale)[:, None]
    return Spread(both[:, :-_EXITS], ended, first.scale + then.scale)


def _rescaled(spread: Spread, unit: Float[Array, " #rows"]) -> Spread:
    unit = stop_gradient(jnp.where(unit > np.finfo(unit.dtype).tiny * 2**16, unit, 1))
    return Spread(spread.under_way * (1 / unit)[:, None], spread.ended, spread.scale + jnp.log(unit))


def _conserved(power: Spread) -> Spread:
    """Rounding would act as a way out, and in a stiff chain a faster one than the true exits.

    While little has ended, what is under way is known best as 1 minus that.
    """
    ended = power.ended.sum(axis=1)
    under_way = power.under_way.sum(axis=1) * jnp.exp(power.scale)
    factor = jnp.where(ended < 0.5, (1 - ended) / jnp.maximum(under_way, 0.25), 1)
    return power._replace(under_way=power.under_way * factor[:, None])
