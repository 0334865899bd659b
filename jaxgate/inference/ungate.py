"""The ungated first-passage law from gated times alone (Kumar, Scher, Reuveni and Santhanam, 2023).

With the gate at equilibrium, it is still at equilibrium when a walker first arrives. The rest of its life is
then that of a walker that starts on the target, so T_far = T_0 + T_near with independent parts.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import Argument, InputError, warn
from ..base.types import Flags, Foreign, Numeric, Points, Reals, Vector
from ..inputs.checks import as_times
from ..laws import curves
from ..laws.base import Law, transform_of
from ..laws.censoring import MaybeCensored
from ..laws.inversion import log_at_ends, rule_for
from ..laws.sample import emphasised, jackknife_error, samples_in
from ..laws.transform import Curve, Pair, Scales, Tail, Traits, Transform
from ..model.events import START
from ..model.gate_kinds import NodeGates
from ..results.measurements import Measurements
from ..results.run import Run
from ..theory.reaction import ReactionTime
from ..tracing.arrays import float64, floats, is_eager, ratio
from ..tracing.compiling import precise

# A density is known where it stands this many standard errors above 0.
_SIGMAS = 3.0
_TIMES_AT_ONCE = 32  # One length means one compilation, and bounds the memory.


class _Quotient(Transform):
    far: Transform
    near: Transform

    def prepared(self) -> Transform:
        return _Quotient(self.far.prepared(), self.near.prepared())

    def pair(self, s: Points) -> Pair:
        far = self.far.pair(s)
        near = self.near.pair(s)
        return Pair(ratio(far.value, near.value), ratio(far.complement - near.complement, near.value))

    def mean(self) -> Reals:
        """NaN where both means are infinite, and the tails do not show which is the heavier."""
        far = self.far.mean()
        near = self.near.mean()
        heavy = jnp.where(floats(self.tail().exponent) <= 1, jnp.inf, jnp.nan)
        return jnp.where(jnp.isfinite(near), far - jnp.where(jnp.isfinite(near), near, 0), heavy)

    def variance(self) -> Reals:
        return self.far.variance() - self.near.variance()

    def tail(self) -> Tail:
        lost = self.pair(jnp.zeros(())).complement
        ended = self.tail_if_ended()
        can_lose = (floats(self.far.tail().exponent) == 0) & (lost > 1e-12)
        return Tail(jnp.where(can_lose, 0, ended.exponent), jnp.where(can_lose, lost, ended.amplitude))

    def tail_if_ended(self) -> Tail:
        (far, more), (near, less) = (map(floats, one.tail_if_ended()) for one in (self.far, self.near))
        at_zero = self.pair(jnp.zeros(())).value
        amplitude = (more - jnp.where(near == far, less * at_zero, 0)) / self.near.pair(jnp.zeros(())).value
        return Tail(jnp.where(amplitude > 1e-9 * more, far, jnp.inf), jnp.maximum(amplitude, 0))

    def converges(self, s: Reals) -> Flags:
        return self.far.converges(s) & self.near.converges(s) & (not self.traits().sampled)

    def scales(self) -> Scales:
        return self.far.scales() | self.near.scales()

    def traits(self) -> Traits:
        return self.far.traits() | self.near.traits()


class Recovered(MaybeCensored):
    """The ungated first-passage time that `ungate` gives."""

    _quotient: _Quotient

    def as_transform(self) -> Transform:
        return self._quotient

    def mean(self) -> Reals:
        if self._quotient.traits().censored:
            raise InputError(
                "The mean is unknown, because some times are censored. The early curves are known."
            )
        mean = super().mean()
        if is_eager(mean) and np.isnan(mean):
            warn("Both gated means are infinite, so their difference is unknown.")
        return mean

    def stderr(self, statistic: Callable[["Recovered"], Reals] | None = None) -> Reals:
        """The standard error of the mean, or of any other `statistic(law)`, as `lambda law: law.pdf(t)`."""
        return _stderr(self, statistic or Recovered.mean)

    def pdf(self, t: Numeric) -> Reals:
        """It warns of the times at which the data leave it unknown."""
        t = as_times(t)
        if not (is_eager((self, t)) and samples_in(self)):
            return _smooth_density(self, t) if samples_in(self) else super().pdf(t)
        value, known = self._density(np.ravel(t))
        unknown = np.ravel(t)[~known & (np.ravel(t) > 0)]
        if unknown.size:
            warn(
                f"The data leave the density unknown at {unknown.size} of {t.size} times, between t = "
                f"{unknown.min():.4g} and {unknown.max():.4g}: it is within {_SIGMAS:g} standard errors "
                "of 0, or past the censoring. known_range() says where it is known."
            )
        return floats(value.reshape(t.shape))

    def known_range(self) -> tuple[float, float]:
        """The times around its bulk between which the density stands out of the noise. NaN if none does."""
        if not samples_in(self):
            return 0.0, np.inf
        times = np.concatenate([np.asarray(sample.times) for sample in samples_in(self._quotient.far)])
        t = np.geomspace(times[times > 0].min(initial=times.max()), times.max(), 128)
        value, known = self._density(t)
        if not known.any():
            return np.nan, np.nan
        run = np.cumsum(~known)
        inside = t[known & (run == np.bincount(run, value * t * known).argmax())]
        return float(inside[0]), float(inside[-1])

    def _density(self, t: Vector) -> tuple[Vector, np.ndarray]:
        """Give the density at each time, and whether it is known there."""
        padded = np.resize(t, (max(1, -(-t.size // _TIMES_AT_ONCE)), _TIMES_AT_ONCE))
        with float64():
            parts = [np.broadcast_arrays(*_density_and_errors(self, some)) for some in padded]
        value, doubt, error, horizon = np.concatenate(parts, axis=1)[:, : t.size]
        return value, (value > _SIGMAS * np.maximum(error, doubt)) & (t < horizon)


def _inverted(law: Recovered, t: Numeric) -> tuple[Reals, Reals, Reals]:
    transform = law.as_transform()
    flat = floats(t).ravel()
    rule = rule_for(transform.traits())._replace(follows_saddle=False)
    (value, error), scales = curves.inverted(transform, np.full(flat.size, Curve.PDF), flat, rule, 1.0)
    return jnp.exp(value), jnp.exp(error), floats(scales.horizon)


def _smooth_density(law: Recovered, t: Numeric) -> Reals:
    return _inverted(law, t)[0].reshape(np.shape(t))  # type: ignore[arg-type]


@precise
def _density_and_errors(law: Recovered, t: Vector) -> tuple[Reals, Reals, Reals, Reals]:
    """The density, the error of its inversion, its standard error, and the time of the first censoring.

    The standard error is the infinitesimal jackknife's, from the slope in the weight of each batch. The
    ordinary jackknife would evaluate every exponential again for each batch that it leaves out.
    """

    def density(emphasis: Reals) -> tuple[Reals, tuple[Reals, Reals, Reals]]:
        found = _inverted(emphasised(law, emphasis), t)
        return found[0], found

    batches = min(len(sample.lost) for sample in samples_in(law))
    slopes, (value, doubt, horizon) = jax.jacfwd(density, has_aux=True)(jnp.ones(batches))
    unit = jnp.where(value > 0, value, 1)
    error = unit * np.sqrt(batches) * jnp.std(slopes / unit[:, None], axis=1, ddof=1)
    return value, doubt, error, horizon


@precise
def _stderr(law: Recovered, statistic: Callable[[Recovered], Reals]) -> Reals:
    return jackknife_error(statistic, law)


def ungate(far: Foreign, near: Foreign) -> Recovered:
    """Recover the ungated first-passage law from gated times, with no model of the walk.

    Both sets of walkers begin with the gate at equilibrium.

    Args:
        far: The times or the law of walkers that begin on the start.
        near: The times or the law of walkers that begin on the one target, with a fresh wait. They must
            include the reactions at once, as zeros.

    Returns:
        A `Law`, which also has `stderr` and `known_range`.

    Examples:
        >>> far, near = (jg.solve(jg.Walk(jg.ring(8), start, 0), jg.Gate(1.0, 1.0)) for start in (4, 0))
        >>> round(float(jg.ungate(far, near).mean()), 1)
        16.0
    """
    laws = _as_law(far, "far"), _as_law(near, "near")
    _check_gates({"far": far, "near": near})
    law = Recovered(_Quotient(*map(transform_of, laws)))
    if not is_eager(law):
        return law
    with float64():
        at_once, mean, error = map(float, _checks(law))
    if mean < -4 * error - 1e-9 * abs(mean) and not law.as_transform().traits().censored:
        raise InputError("The times of `far` are shorter than those of `near`. Give the start's times first.")
    if at_once == 0:
        warn(
            "`near` has no reaction at time 0, though a walker that starts on the target with an open gate "
            "reacts at once. If those were left out, the result is wrong."
        )
    return law


@precise
def _checks(law: Recovered) -> tuple[Reals, Reals, Reals]:
    quotient = law.as_transform()
    assert isinstance(quotient, _Quotient)
    at_once = jnp.exp(log_at_ends(quotient.near, quotient.near.scales())[0][Curve.CDF])
    return at_once, quotient.mean(), jackknife_error(_Quotient.mean, quotient)


def _check_gates(given: dict[str, Foreign]) -> None:
    """A reaction time and a run both know their gate."""
    gates = []
    for name, one in given.items():
        if isinstance(one, Run):
            gate = one.model["gate"]
            generator = gate["generator"]
            reactive = gate["reactive"]
            initial = gate["initial"]
        elif isinstance(one, ReactionTime) and is_eager(one):
            generator = one.gate.generator
            reactive = one.gate.reactive
            initial = one.gate.kinetics.start
        else:
            continue
        generator = np.asarray(generator)
        gates.append((generator, tuple(reactive)))
        if initial is None or isinstance(initial, str):
            continue
        initial = np.asarray(initial)
        if np.any(np.abs(initial @ generator) > 1e-6 * (initial @ np.abs(generator))):
            raise InputError(Argument(name), " must begin with the gate at equilibrium.")
    for (generator, reactive), (other, other_reactive) in itertools.pairwise(gates):
        if (
            generator.shape != other.shape
            or reactive != other_reactive
            or not np.allclose(generator, other, 1e-6, 0)
        ):
            raise InputError("`far` and `near` must have the same gate.")


def _depends_on_start(given: ReactionTime | Run) -> bool:
    """Whether a walker that arrives differs from one that starts on the target."""
    if isinstance(given, Run):
        is_by_node = given.model["gate"].get("kind") == "by_node"
        return bool(given.model.get("reset")) or "mobility" in given.model or is_by_node
    if isinstance(given.gate.kinetics, NodeGates):
        return True
    ungated = given.passage.ungated
    return ungated.events.may_lead_to(START) or ungated.legs.depends_on_gate()


def _as_law(given: Foreign, name: str) -> Law:
    if isinstance(given, ReactionTime | Run):
        targets = given.targets if isinstance(given, Run) else given.passage.targets
        if _depends_on_start(given):
            raise InputError(
                Argument(name), " has resets, a motion that depends on the gate, or a gate by node. Use fit."
            )
        if len(targets) > 1:
            raise InputError(Argument(name), " has several targets, and the times subtract only with one.")
    if isinstance(given, Law):
        return given
    measured = Measurements(given)
    if measured.dead_time or measured.frame:
        raise InputError(
            Argument(name), " has a dead time or frames, which hide the reactions at once. Use fit."
        )
    return measured.empirical()
