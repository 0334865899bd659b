"""Densities, distribution functions and quantiles from a transform: refinement, and warnings."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import SolverError, warn
from ..base.types import Flags, Matrix, Parameter, Reals, Scalar, Vector
from ..tracing.arrays import (
    epsilon,
    float64,
    floats,
    in_any_batch,
    in_float64,
    is_eager,
    known_value,
    rounded,
    stop_gradient,
)
from ..tracing.compiling import compiled, entry_point, precise
from ..tracing.meshes import cond
from ..tracing.signals import cautioned
from ..tracing.trees import for_compilation, validated
from . import inversion
from .atoms import lowered, on_atoms
from .bisection import rising_root
from .inversion import Rule, rule_for
from .transform import FULL_BATCH, Curve, Curves, InTime, LogCurve, Scales, Transform

_NAMES = {Curve.PDF: "density", Curve.SURVIVAL: "survival function", Curve.CDF: "distribution function"}
_FIXED_DELAYS = (
    " This law has fixed or nearly fixed delays. Laplace inversion smooths the atoms, jumps and ripples "
    "that they cause. Means are exact; for the distribution, use simulate."
)
_HAS_ATOMS = (
    "All waits take one fixed time, so this law has atoms. At a multiple of that time pdf gives the "
    "probability of the atom, and between those the density of the rest. survival and cdf hold both."
)
_ROOT_WIDTH = 1e-9  # A quantile that is found in float64 lies within this relative distance of its atom.
# An error this small does not count, unless a logarithm is wanted.
_NEGLIGIBLE = 1e-260
# Blocks of terms, where the error alone asks for them.
EFFORT = 24.0


@compiled
def inverted(
    transform: Transform, curves: Curves, t: Parameter, rule: Rule, effort: Scalar
) -> tuple[LogCurve, Scales]:
    """The curves by inversion, and the transform's scales."""
    estimate = inversion.log_curve(transform, curves, floats(t), rule, effort)
    return estimate, Scales(*map(floats, transform.scales()))


def differentiable(
    transform: Transform, curves: Curves, t: Reals, rule: Rule, effort: Scalar
) -> tuple[LogCurve, Scalar]:
    """Return the curves by methods that can be traced, and the time from which they are unknown.

    Each method after the first runs only if some time is not yet within the tolerance.
    """
    first, *others = transform.curve_methods(is_known=False)
    horizon: Scalar = np.inf
    if isinstance(first, Transform):
        estimate, scales = inverted(first, curves, t, rule, effort)
        horizon = scales.horizon
    else:
        estimate = first.log_curves(curves, t)
    for method in others:
        assert isinstance(method, InTime)
        estimate = _improved(estimate, method, curves, t, rule.tolerance)
    return estimate, horizon


def _improved(estimate: LogCurve, method: InTime, curves: Curves, t: Reals, tolerance: float) -> LogCurve:
    """Return the `estimate`, with the values of another `method` where it is poor and those are better."""
    is_poor = estimate.error > stop_gradient(estimate.value) + np.log(tolerance)
    is_needed = in_any_batch(jnp.any(is_poor))
    known = known_value(is_needed)
    if known is not None and not known:
        return estimate

    def run() -> LogCurve:
        return method.log_curves(curves, jnp.where(is_poor, t, 0))

    nothing = LogCurve(jnp.zeros_like(t), jnp.full_like(t, jnp.inf))
    found = run() if known else cond(is_needed, run, lambda: nothing)
    is_better = is_poor & (found.error < estimate.error)
    return LogCurve(*(jnp.where(is_better, new, old) for new, old in zip(found, estimate)))


def evaluate(transform: Transform, curve: Curve, t: Parameter, logarithm: bool) -> Reals:
    """A curve, or its logarithm, at times of any shape."""
    atoms = transform.atoms()
    if is_eager((transform, t)):
        # The times have the caller's rounding.
        times = np.ravel(t if atoms is None else on_atoms(t, atoms.step, 4 * epsilon()))
        with float64():
            found = _Refinement(transform, curve, times, 0.0 if logarithm else _NEGLIGIBLE)
            found.report()
        values = rounded((found.value if logarithm else np.exp(found.value)).reshape(t.shape))
    else:
        values = _traced_curve(transform, curve, t, logarithm)
    return cautioned(values, True, _HAS_ATOMS) if curve == Curve.PDF and atoms and atoms.exist else values


@entry_point
def _traced_curve(transform: Transform, curve: Curve, t: Parameter, logarithm: bool) -> Reals:
    rule = rule_for(transform.traits())
    flat = floats(t).ravel()
    (value, error), horizon = differentiable(transform, np.full(t.size, curve), flat, rule, EFFORT)
    is_unknown = (flat >= horizon) & jnp.isfinite(horizon)
    doubtful = ~(error <= value + np.log(rule.tolerance)) & ~is_unknown
    if transform.traits().sampled:
        censored = f"The sample is censored, so the {_NAMES[curve]} is unknown at some times."
        value = cautioned(value, is_unknown, censored)
    message = f"The {_NAMES[curve]} is not resolved at some times. Call it outside jit and grad to refine it."
    log_value = jnp.reshape(cautioned(value, doubtful, message), t.shape)
    return log_value if logarithm else jnp.exp(log_value)


def refined(transform: Transform, curve: Curve, t: Vector, floor: float = _NEGLIGIBLE) -> LogCurve:
    """A curve outside `jit` and in float64, with its error in place of any warning."""
    found = _Refinement(transform, curve, t, floor)
    return LogCurve(found.value, found.error)


class _Refinement:
    """Tries ever more expensive methods on the times that are not yet within the tolerance."""

    def __init__(self, transform: Transform, curve: Curve, t: Vector, floor: float = _NEGLIGIBLE):
        """An absolute error below `floor` is good enough."""
        self._curve = curve
        self._t = t
        self._rule = rule_for(transform.traits())
        self._floor = floor
        self.value = np.full(t.size, -np.inf)
        self.error = np.full(t.size, np.inf)
        self._scales = Scales()
        pending = np.arange(t.size)
        for method in self._methods(transform) if t.size else ():
            estimate = method(t[pending])
            if estimate is not None:
                better = ~(estimate.error >= self.error[pending]) | (self.error[pending] == np.inf)
                self.value[pending[better]] = np.asarray(estimate.value)[better]
                self.error[pending[better]] = np.asarray(estimate.error)[better]
            pending = np.flatnonzero(self.doubtful())
            if pending.size == 0:
                break

    @property
    def horizon(self) -> float:
        return float(self._scales.horizon)

    def _methods(self, transform: Transform) -> Iterator[Callable[[Vector], LogCurve | None]]:
        for method in transform.curve_methods(is_known=True):
            yield functools.partial(self._run, method)

        def finely(t: Vector) -> LogCurve | None:
            with contextlib.suppress(SolverError):
                finer = transform.finer()
                # It is a last resort, so it is tried only where a full batch can be afforded.
                return None if finer is None else self._invert(finer, t, finer.times_at_once(FULL_BATCH))
            return None

        # The finer form differs only by the noise.
        if self._floor < 1e-14 + 10 * self._scales.noise:
            yield finely

    def _run(self, method: Transform | InTime, t: Vector) -> LogCurve:
        if isinstance(method, Transform):
            return method.confirmed(self._curve, t, self._invert(method, t, method.times_at_once(t.size)))
        return method.log_curves(np.full(t.size, self._curve), t)

    def _invert(self, transform: Transform, t: Vector, batch: int) -> LogCurve:
        transform = for_compilation(validated(transform))
        # One length, so one compilation. Times that are alike need as many terms, so they go together.
        order = np.argsort(t)
        value, error = np.empty((2, t.size))
        for first in range(0, t.size, batch):
            some = order[first : first + batch]
            curves = np.full(batch, self._curve)
            found = inverted(transform, curves, np.resize(t[some], batch), self._rule, EFFORT)
            estimate, self._scales = jax.device_get(found)
            value[some] = estimate.value[: some.size]
            error[some] = estimate.error[: some.size]
        return LogCurve(value, error)

    def doubtful(self) -> np.ndarray:
        return np.asarray(
            ~(self.error <= self.value + np.log(self._rule.tolerance))
            & ~(np.exp(np.minimum(self.error, 709)) < self._floor)
            | (self.error == np.inf)
        )

    def report(self) -> None:
        name = _NAMES[self._curve]
        t = self._t
        doubtful = self.doubtful()
        if doubtful.any():
            with np.errstate(over="ignore"):
                error = np.exp(self.error[doubtful].max())
            warn(
                f"The {name} is not resolved to a relative error of {self._rule.tolerance:g} at "
                f"{doubtful.sum()} of {t.size} times, between t = {t[doubtful].min():.4g} and "
                f"{t[doubtful].max():.4g}. Its absolute error there is about {error:.1e}."
                + _FIXED_DELAYS
                * (float(self._scales.stages) > 100)
            )
        if self._curve == Curve.PDF and (self.value == np.inf).any():
            warn("The density at t = 0 is infinite. cdf(0) gives the probability of reacting at once.")
        if np.isfinite(self.horizon) and (t >= self.horizon).any():
            warn(f"The sample is censored from t = {self.horizon:.4g}, so the {name} is unknown after it.")


def quantile(transform: Transform, q: Parameter) -> Reals:
    """The least time t with cdf(t) >= q."""
    atoms = transform.atoms()
    if is_eager((transform, q)):
        with float64():
            t = _quantile_on_host(transform, np.ravel(q if atoms is None else lowered(q)))
        return rounded((t if atoms is None else on_atoms(t, atoms.step, _ROOT_WIDTH)).reshape(q.shape))
    traced, doubtful, is_unknown = _traced_quantile(transform, q)
    if transform.traits().sampled:
        traced = cautioned(traced, is_unknown, "The sample is censored, so some quantiles are unknown.")
    return cautioned(
        traced, doubtful, "Some quantiles are not resolved. Call it outside jit and grad to refine them."
    )


def _quantile_on_host(transform: Transform, q: Vector) -> Vector:
    from scipy.optimize import elementwise  # It is slow to import.

    ends = _Refinement(transform, Curve.CDF, np.array([0, np.inf]))
    tolerance = rule_for(transform.traits()).tolerance
    at_once, ever = np.exp(ends.value)
    t = np.where(q <= at_once, 0, np.inf)
    poor = np.zeros(q.size, bool)
    inside = (q > at_once) & (q < ever * (1 - 1e-15))
    guess = float(np.log(typical_time(transform)))
    # Each side takes the curve that is small there, and so keeps its digits.
    for curve, sign, chosen in (
        (Curve.CDF, 1, inside & (q < 0.5)),
        (Curve.SURVIVAL, -1, inside & (q >= 0.5)),
    ):
        if not chosen.any():
            continue

        def excess(x: Vector, level: Vector, curve: Curve = curve, sign: int = sign) -> Vector:
            times, places = np.unique(np.exp(np.clip(x, -700, 700)), return_inverse=True)
            value = np.asarray(refined(transform, curve, times, 1e-8 * float(np.exp(level.min()))).value)[
                places
            ]
            return np.asarray(np.arcsinh(sign * (np.maximum(value, -1e4) - level)))

        level = np.log(q[chosen]) if sign > 0 else np.log1p(-q[chosen])
        brackets = _brackets(excess, level, guess + np.log(-np.log1p(-q[chosen])).clip(-5, 2))
        root = elementwise.find_root(
            excess, brackets, args=(level,), tolerances={"xatol": 1e-10, "fatol": 1e-14}, maxiter=80
        )
        t[chosen] = np.exp(np.where(root.success, root.x, np.inf))
        # The quantile is within the tolerance if the curve, with its error, crosses the level that near it.
        sides = _Refinement(transform, curve, np.outer([1 - tolerance, 1 + tolerance], t[chosen]).ravel())
        value, error = (np.exp(x).reshape(2, -1) for x in (sides.value, sides.error))
        crosses = np.all(sign * np.array([[-1], [1]]) * (value - np.exp(level)) >= error, axis=0)
        poor[chosen] = ~(crosses & root.success)
    if np.isfinite(ends.horizon) and (t >= ends.horizon).any():
        warn(f"The sample is censored from t = {ends.horizon:.4g}, so the quantiles after it are unknown.")
        poor = poor & (t < ends.horizon)
        t = np.where(t >= ends.horizon, np.inf, t)
    if poor.any():
        warn(
            f"Some quantiles are not resolved to a relative error of {tolerance:g}, between q = "
            f"{q[poor].min():.4g} and {q[poor].max():.4g}."
        )
    return t


def _brackets(
    excess: Callable[[Vector, Vector], Vector], levels: Vector, guesses: Vector
) -> tuple[Vector, Vector]:
    """Return, for each level, two points between which the rising `excess` crosses 0.

    One ladder serves all levels. It grows only as far as it must, since remote times can be dear.
    """
    rungs = np.linspace(guesses.min() - 0.2, guesses.max() + 0.2, 4)

    def at(points: Vector) -> Matrix:
        table = excess(np.repeat(points, levels.size), np.tile(levels, points.size))
        return table.reshape(points.size, levels.size)

    table = at(rungs)
    for side, direction in ((0, -1), (-1, 1)):
        step = 0.7
        while np.any(direction * table[side] < 0) and abs(rungs[side]) < 700:
            rung = rungs[[side]] + direction * step
            rungs = np.concatenate([rungs, rung][::direction])
            table = np.concatenate([table, at(rung)][::direction])
            step *= 1.3
    above = np.clip(np.argmax(table >= 0, axis=0), 1, None)
    return rungs[above - 1], rungs[above]


def typical_time(transform: Transform) -> float:
    known = transform.known_moment(1) or 0.0
    if 0 < known < np.inf:
        return known
    mean, rate = map(float, _mean_and_rate(transform))
    return mean if 0 < mean < np.inf else 1 / rate if 0 < rate < np.inf else 1.0


@precise
def _mean_and_rate(transform: Transform) -> tuple[Reals, Reals]:
    return transform.mean(), floats(transform.scales().rate)


@precise
def _traced_quantile(transform: Transform, q: Parameter) -> tuple[Reals, Flags, Flags]:
    atoms = transform.atoms()
    flat = floats(q).ravel()
    flat = flat if atoms is None else floats(lowered(flat))
    rule = rule_for(transform.traits())
    scales = stop_gradient(transform.scales())
    curves = jnp.where(flat < 0.5, Curve.CDF, Curve.SURVIVAL)

    def at(t: Reals) -> LogCurve:
        return (inverted if atoms is None else differentiable)(transform, curves, t, rule, EFFORT)[0]

    t = bisected(lambda t: floats(at(t).value), flat, 400.0 if in_float64() else 70.0)
    if atoms is not None:
        t = floats(on_atoms(t, floats(atoms.step), max(_ROOT_WIDTH, 64 * epsilon())))
    at_once, ever = (jnp.exp(end[Curve.CDF]) for end in inversion.log_at_ends(transform, scales))
    value, error = stop_gradient(at(stop_gradient(t)))
    inside = (flat > at_once) & (flat < ever)
    is_unknown = (flat > at_once) & jnp.isfinite(scales.horizon) & ~(inside & (t < scales.horizon))
    is_resolved = (error <= value + np.log(rule.tolerance)) & (t > 0) & (t < jnp.inf)
    doubtful = inside & ~is_resolved & ~is_unknown
    # A level that was out of range is NaN, and takes the default.
    t = jnp.select([inside, flat <= at_once, flat >= ever], [t, 0, jnp.inf], jnp.nan)
    return t.reshape(q.shape), doubtful, is_unknown


def bisected(log_share: Callable[[Reals], Reals], q: Reals, reach: float) -> Reals:
    """Differentiable quantiles. `log_share` is the distribution function where q < 1/2, else the survival.

    A quantile whose logarithm is further than `reach` from 0 comes out as 0 or infinity.
    """

    def excess(log_t: Reals) -> Reals:
        share = jnp.exp(log_share(jnp.exp(log_t)))
        return jnp.where(q < 0.5, share - q, 1 - q - share)

    return jnp.exp(rising_root(excess, jnp.zeros_like(q), reach))
