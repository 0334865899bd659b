"""The equations of Scher and Reuveni, "A Unified Approach to Gated Reactions on Networks", as they are
printed.

The walker starts on the node r0 in the gate state q0, which is reactive (R) or non-reactive (NR). The gate
closes at the rate alpha and opens at the rate beta, and the walker leaves the target at the rate gamma.
T_FP(r0) is the ungated first-passage time, and T_FP(X1) the ungated return time after a hop off the target.
T(0_NR) is the gated reaction time of a walker that is on the target and non-reactive.

    pi_R = beta / lambda     pi_NR = alpha / lambda     lambda = alpha + beta
    K_D = beta / gamma       K_eq = alpha / beta

Eqs. 2, 3, 5 and 7 subtract numbers that are nearly equal when the gate is slow, or s is small. So
`two_state.py` rearranges them. The tests and `jaxgate validate` hold it against these forms, at rates where
they are accurate.
"""

from collections.abc import Callable

import jax.numpy as jnp

from ..base.types import Points, Reals
from ..tracing.arrays import ratio

Laplace = Callable[[Points], Points]  # s -> E[exp(-s T)]


def eq2(mean_first: Reals, first: Laplace, mean_0_NR: Reals, alpha: Reals, beta: Reals, q0: str) -> Reals:
    """<T(x0)>, from the mean and the transform of T_FP(r0), and <T(0_NR)>."""
    lam = alpha + beta
    pi_R = beta / lam
    pi_NR = alpha / lam
    sign, pi_q0 = {"NR": (+1, pi_NR), "R": (-1, pi_R)}[q0]
    return mean_first + (pi_NR + sign * (1 - pi_q0) * first(lam)) * mean_0_NR


def eq3(s: Points, first: Laplace, T_0_NR: Laplace, alpha: Reals, beta: Reals, q0: str) -> Points:
    """The transform of T(x0), from those of T_FP(r0) and T(0_NR)."""
    lam = alpha + beta
    pi_R = beta / lam
    pi_NR = alpha / lam
    sign, pi_q0 = {"NR": (+1, pi_NR), "R": (-1, pi_R)}[q0]
    return (
        pi_R * first(s) + pi_NR * first(s) * T_0_NR(s) + sign * (1 - pi_q0) * first(s + lam) * (T_0_NR(s) - 1)
    )


def eq5(mean_return: Reals, returns: Laplace, alpha: Reals, beta: Reals, gamma: Reals) -> Reals:
    """<T(0_NR)>, from the mean and the transform of T_FP(X1)."""
    lam = alpha + beta
    pi_R = beta / lam
    K_D = beta / gamma
    return (1 / gamma + mean_return) / (K_D + pi_R * (1 - returns(lam)))


def eq6(mean_return: Reals, alpha: Reals, beta: Reals, gamma: Reals) -> Reals:
    """The lower bound on <T(0_NR)>, which a return time that never varies attains."""
    lam = alpha + beta
    pi_R = ratio(beta, lam)
    K_D = ratio(beta, gamma)
    return ratio(ratio(1.0, gamma) + mean_return, K_D + pi_R * -jnp.expm1(-lam * mean_return))


def eq7(s: Points, returns: Laplace, alpha: Reals, beta: Reals, gamma: Reals) -> Points:
    """The transform of T(0_NR), from that of T_FP(X1)."""
    lam = alpha + beta
    pi_R = beta / lam
    K_D = beta / gamma
    K_eq = alpha / beta
    above = K_D / pi_R + returns(s) - returns(s + lam)
    below = (s / gamma + K_D + 1) / pi_R - K_eq * returns(s) - returns(s + lam)
    return above / below


def eq8(
    s: Reals, returns: Laplace, tau: Reals, theta: Reals, alpha: Reals, beta: Reals, gamma: Reals
) -> Reals:
    """The transform of T(0_NR) at small s, where that of T_FP(X1) is 1 - (tau s)^theta."""
    lam = alpha + beta
    pi_R = beta / lam
    return 1 - (1 / pi_R) / (1 - returns(lam) + lam / gamma) * (tau * s) ** theta
