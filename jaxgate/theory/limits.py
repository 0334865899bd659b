"""What fluctuations of the excursion cost: the lower bound, the slow gate, and lambda*."""

from collections.abc import Callable

import jax.numpy as jnp

from ..base.errors import InputError
from ..base.types import Flags, Numeric, Parameter, Reals
from ..inputs.checks import checked, require
from ..model.gate import Gate
from ..model.passage import Passage
from ..model.ungated import Leg, LegTransform
from ..solvers.renewal.two_states import TwoStates
from ..solvers.renewal.waits import one_closed_state
from ..tracing.arrays import divide, floats, ratio, stop_gradient
from ..tracing.compiling import precise
from ..tracing.signals import cautioned
from . import minimum, paper

# Below this probability of leaving the target, the bound is 1 / beta to all digits.
_RAREST_DEPARTURE = 1e-25


def through_first_passage(passage: Passage, gate: Gate, from_target: Callable[[TwoStates], Reals]) -> Reals:
    """Eq. 2, with `from_target` in place of Eq. 5.

    Its bracket, the probability of arriving closed, cancels for a slow gate, so it comes from `TwoStates`.
    """
    if len(passage.targets) > 1 or not gate.kinetics.two_state:
        raise InputError(
            "The bound and the slow-gate expansion need one target and the paper's Gate(alpha, beta)."
        )
    _require_plain(passage, "The bound and the slow-gate expansion are")
    equations = TwoStates(passage.ungated, gate.kinetics)
    closed = equations.terms().arrives_closed
    rest = from_target(equations)
    return passage.first.mean() + closed * jnp.where((closed > 0) | jnp.isfinite(rest), rest, 0)


def _require_plain(passage: Passage, subject: str) -> None:
    if not passage.ungated.is_plain():
        raise InputError(
            f"{subject} for the paper's model, with no reset, decay, reaction_rate, mobility or network_in."
        )


def lower_bound(equations: TwoStates) -> Reals:
    """Eq. 6. Any dwell law acts on it as the exponential one that is as likely to outlast the closed gate."""
    beta, relaxation, _, closed = equations.rates()
    leaves, lasts = (part[0] for part in one_closed_state(equations.ungated.dwells, beta, beta))
    gamma = jnp.where(lasts > 0, divide(jnp.maximum(leaves, _RAREST_DEPARTURE), lasts), jnp.inf)
    return paper.eq6(LegTransform(equations.ungated, 1).mean(), closed * relaxation, beta, gamma)


def small_lambda_mean(equations: TwoStates) -> Reals:
    """1 / beta + (1 + CV^2) <excursion> / (2 pi_R), which the paper gives, and its correction for the
    dwell."""
    beta, _, reactive, _ = equations.rates()
    excursion = Leg(LegTransform(equations.ungated, 1))
    lap = excursion.mean() + equations.ungated.dwells.mean()[0]
    expansion = ratio(1.0, beta) + ratio(excursion.moment(2), 2 * reactive * lap)
    return jnp.where(jnp.isinf(excursion.mean()), jnp.inf, expansion)


def lambda_star(passage: Passage, reactive_fraction: Numeric = 0.5) -> Reals:
    """Return the gate's speed lambda = alpha + beta at which the spread of the return times matters most.

    There the mean, Eq. 5 of the paper, is the largest multiple of its lower bound, Eq. 6.

    Args:
        passage: The ungated walk. It must have one target.
        reactive_fraction: The share of the time that the gate is open, beta / lambda.

    Returns:
        A differentiable number. It raises `InputError` where the ratio has no interior maximum, as for a
        fixed return time or an infinite mean.

    Examples:
        >>> passage = jg.Passage(excursion=jg.Exponential(rate=1.0), dwell=jg.Exponential(rate=100.0))
        >>> 1 < float(jg.lambda_star(passage)) < 3
        True
    """
    if not isinstance(passage, Passage) or len(passage.targets) > 1:
        raise InputError("lambda_star needs a Passage with one target.")
    _require_plain(passage, "lambda* is")
    if passage.ungated.leg_traits().censored:
        raise InputError("lambda* needs the mean excursion time, which a censored sample does not give.")
    fraction = checked(reactive_fraction, "reactive_fraction", "in (0, 1]", lambda v: (v > 0) & (v <= 1))
    if fraction.ndim:
        raise InputError("reactive_fraction must be one number. For several, use jax.vmap.")
    star, finite, interior, is_doubtful = _maximise(passage, fraction)
    kept = require(star, finite, "There is no lambda*: the mean excursion time is infinite.")
    kept = require(
        kept, interior, "There is no lambda*: the ratio of Eq. 5 to Eq. 6 has no interior maximum."
    )
    message = "lambda* is not resolved: near it the ratio of Eq. 5 to Eq. 6 changes by less than rounding."
    return cautioned(jnp.asarray(kept), is_doubtful, message)


def _shortfall(
    passage: Passage, fraction: Reals, mean: Reals, log_relaxation: Reals
) -> tuple[Reals, Reals, Reals]:
    """Give minus the logarithm of Eq. 5 over Eq. 6, and lower bounds on it below and above this lambda.

    `mean` is that of the excursion.
    """
    relaxation = jnp.exp(log_relaxation)
    x = relaxation * mean
    value, complement = LegTransform(passage.ungated, 1).pair(relaxation)
    stays = one_closed_state(passage.ungated.dwells, fraction * relaxation, relaxation)
    psi, dwell = (part[..., 0] for part in stays)
    # This is the ratio less 1, with the 1 cancelled by hand.
    gap = jnp.where(x < 1, -jnp.expm1(-x) - complement, value - jnp.exp(-x))
    excess = ratio(psi * gap, relaxation * dwell + psi * complement)
    # The ratio is at most min(x, 1) / complement. The complement rises with lambda, and complement / x falls.
    return -jnp.log1p(excess), jnp.log(complement / x), jnp.log(complement)


@precise
def _maximise(passage: Passage, share: Parameter) -> tuple[Reals, Flags, Flags, Flags]:
    """lambda*, whether the mean excursion is finite, whether a maximum exists, and whether it is doubtful."""
    mean = LegTransform(passage.ungated, 1).mean()
    usable = jnp.isfinite(mean) & (mean > 0)
    scale = jnp.where(usable, mean, 1)
    model = passage, floats(share), scale

    def probe(log_relaxation: Reals, lowest: Reals, before: Reals) -> minimum.Probe:
        value, *bounds = _shortfall(*stop_gradient(model), log_relaxation)
        lowest = jnp.fmin(lowest, value)
        return minimum.Probe(value, *(minimum.clear_if_above(bound, lowest) for bound in bounds))

    found = minimum.scan(probe, -jnp.log(stop_gradient(scale)))
    interior = usable & (found.lowest < jnp.minimum(found.last, 0) - 10 * minimum.noise())
    log_star, is_resolved, _ = minimum.refined(lambda x: _shortfall(*model, x)[0], found)
    return jnp.exp(log_star), jnp.isfinite(mean), interior, interior & ~is_resolved
