"""Differentiable Laplace inversion with a relative error that holds in the tails.

The Bromwich integral is summed by Euler's method along a vertical line, where empirical transforms
and fixed delays stay bounded. That method's error is absolute, so for each time the line is moved to
the saddle point of the integrand, or as far left as the slowest pole allows.

A second line, with other points and another damping, gives the error. Terms are added until the two
agree, and at least until they reach the fastest ripple that the model allows: both would smooth it alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from ..base.types import Flags, Points, Reals, Scalar
from ..tracing.arrays import (
    epsilon,
    floats,
    in_float64,
    map_in_batches,
    ratio,
    safe_log,
    scan_while,
    stop_gradient,
)
from ..tracing.meshes import fori_loop
from .sample import continued
from .transform import Curve, Curves, LogCurve, Scales, Traits, Transform

Times = Float[Array, " times"]


class BromwichLine(NamedTuple):
    damping: float  # The aliasing error is exp(-damping); rounding grows by exp(damping / 2).
    block: int  # Terms are added this many at a time.
    averaged: int

    def weights(self, shorter: int) -> np.ndarray:
        """Euler's weights for the last block of a sum."""
        rank = np.arange(self.block) - (self.block - self.averaged) + shorter
        return np.asarray(special.bdtrc(np.clip(rank, -1, self.averaged), self.averaged, 0.5))


class Rule(NamedTuple):
    lines: tuple[BromwichLine, ...]  # The first gives the value.
    tolerance: float
    blocks: int = 1  # The most.
    # On a fixed line the tails are lost, but a crude rule is then smooth in the parameters.
    follows_saddle: bool = True


def rule_for(traits: Traits, smooth: bool = False) -> Rule:
    """`smooth` is for a likelihood, which must not jump as its parameters move."""
    if traits.sampled:
        # More terms would only resolve the sample's noise.
        return (
            Rule((BromwichLine(10.0, 22, 9),), 0.05, 1, False)
            if smooth
            else Rule((BromwichLine(8.0, 19, 8),), 0.05)
        )
    if in_float64():
        return Rule((BromwichLine(20.0, 37, 14), BromwichLine(18.0, 27, 12)), 1e-6, 96)
    return Rule((BromwichLine(8.0, 21, 8), BromwichLine(6.5, 15, 6)), 1e-2, 32)


def log_curve(transform: Transform, curves: Curves, t: Times, rule: Rule, effort: Scalar) -> LogCurve:
    """A curve at any real times. Up to `effort` blocks are spent where only the error asks for more."""
    transform = transform.prepared()
    curves = jnp.asarray(curves)
    inside = (t > 0) & (t < jnp.inf)
    scales = stop_gradient(transform.scales())
    at_zero, at_infinity = log_at_ends(transform, scales)
    # Where every time is 0 or infinite, the curves are flat.
    inside &= ~jnp.all(jnp.isclose(at_zero[1:], at_infinity[1:], 0, 8 * epsilon()))
    # A survival that levels off has a pole at 0, as a distribution function has.
    decays = (curves == Curve.PDF) | ((curves == Curve.SURVIVAL) & (at_infinity[Curve.SURVIVAL] == -jnp.inf))
    edge = jnp.where(decays, -decay_rate(transform), 0)
    transform = continued(transform)
    value, error = map_in_batches(
        lambda batch: _invert(transform, scales, rule, effort, *batch),
        (curves, jnp.where(inside, t, ratio(1.0, _fastest(scales))), edge, inside),
        2**13 // sum(line.block for line in rule.lines),
    )
    value = jnp.where(curves == Curve.PDF, value, jnp.minimum(value, 0))
    before = jnp.where(curves == Curve.SURVIVAL, 0, -jnp.inf)
    outside = jnp.select([t < 0, t == 0, t > 0], [before, at_zero[curves], at_infinity[curves]], jnp.nan)
    return LogCurve(jnp.where(inside, value, outside), jnp.where(inside, error, -jnp.inf))


def _fastest(scales: Scales) -> Reals:
    rate = floats(scales.rate)
    return jnp.where((rate > 0) & (rate < jnp.inf), rate, 1)


def log_at_ends(transform: Transform, scales: Scales) -> tuple[Reals, Reals]:
    """The logarithms of each `Curve` at t = 0 and at t = infinity."""
    s = _fastest(scales) * floats(np.array([1e100, 1e90, 0] if in_float64() else [1e14, 1e11, 0]))
    value, complement = transform.pair(s)
    atom = (value[0] > 1e-30) & (jnp.abs(value[1] - value[0]) < 1e-5 * value[0])
    start = s * value
    density = jnp.select([start[0] > 1.01 * start[1], start[0] < 0.99 * start[1]], [jnp.inf, 0], start[0])
    at_zero = [density, jnp.where(atom, complement[0], 1), jnp.where(atom, value[0], 0)]
    return safe_log(jnp.stack(at_zero)), safe_log(jnp.stack([jnp.zeros(()), complement[2], value[2]]))


def decay_rate(transform: Transform) -> Reals:
    """The largest r for which the transform converges at s = -r: 0 for a heavy or unknown tail."""
    transform = stop_gradient(transform)
    reach = 600.0 if in_float64() else 80.0

    def halve(_: Array, bracket: tuple[Reals, Reals]) -> tuple[Reals, Reals]:
        low, high = bracket
        middle = (low + high) / 2
        inside = transform.converges(-jnp.exp(middle))
        return jnp.where(inside, middle, low), jnp.where(inside, high, middle)

    low, _ = fori_loop(0, 57 if in_float64() else 28, halve, (floats(-reach), floats(reach)))
    return jnp.where(low > -reach, jnp.exp(low), 0)


def _integrands(transform: Transform, curves: Curves, t: Times, x: Points) -> tuple[Points, Points]:
    """The curve's transform at s = x / t, made dimensionless, and the law's complement there."""
    value, complement = transform.pair(ratio(x, t[:, None]))
    curves = curves[:, None]
    return jnp.where(
        curves == Curve.PDF, value, jnp.where(curves == Curve.CDF, value, complement) / x
    ), complement


def _off_zero(x: Reals) -> Reals:
    return jnp.where(jnp.abs(x) < 1e-3, 1e-3, x)


def _saddle(transform: Transform, noise: Scalar, curves: Curves, t: Times, edge: Times) -> Times:
    """Roughly the s t that minimises exp(s t) times the transform."""
    offsets = floats(1.7 ** np.arange(6 if transform.traits().sampled else 13))[None]
    # Rounding blurs the pole, so at extreme times the line keeps a distance in proportion.
    x = _off_zero((edge * t * (1 - 64 * epsilon() * (1 + jnp.abs(safe_log(1 - edge)))))[:, None] + offsets)
    size = jnp.abs(_integrands(transform, curves, t, x)[0]) + floats(noise)
    height = jnp.where(size > jnp.finfo(t.dtype).tiny ** 0.8, jnp.log(size) + offsets, jnp.inf)
    return jnp.take_along_axis(x, jnp.argmin(height, axis=1)[:, None], axis=1)[:, 0]


class _Sums(NamedTuple):
    """By (line, time). All are in the scale of the first line."""

    plain: Reals
    averaged: Reals
    rounding: Reals
    truncation: Reals
    uses_complement: Flags


def _invert(
    transform: Transform,
    scales: Scales,
    rule: Rule,
    effort: Scalar,
    curves: Curves,
    t: Times,
    edge: Times,
    wanted: Flags,
) -> LogCurve:
    saddle = jnp.ones_like(t)
    if rule.follows_saddle:
        saddle = _saddle(stop_gradient(transform), scales.noise, curves, stop_gradient(t), edge)
    abscissae = [_off_zero(saddle + line.damping / 2) for line in rule.lines]
    # The error of a reduced model is itself a smooth transform, so the damping does not amplify it.
    noise = floats(scales.noise) * jnp.exp(saddle - abscissae[0])
    needed, beyond = _blocks_for_ripples(scales, rule, stop_gradient(t))

    def add_block(sums: _Sums, block: Array) -> _Sums:
        ks = [floats(block * line.block + jnp.arange(line.block)) for line in rule.lines]
        x = jnp.concatenate([a[:, None] + 1j * np.pi * k[None] for a, k in zip(abscissae, ks)], axis=1)
        terms, complement = _integrands(transform, curves, t, x)
        # A constant inverts to nothing at t > 0, so a density may use whichever is smaller.
        smaller = (curves == Curve.PDF) & (jnp.abs(complement[:, 0]) < jnp.abs(terms[:, 0]))
        smaller = jnp.where(block == 0, smaller, sums.uses_complement)
        terms = jnp.where(smaller[:, None], -complement, terms).real
        rows = []
        parts = jnp.split(terms, np.cumsum([line.block for line in rule.lines[:-1]]), axis=1)
        for line, a, k, part, before in zip(rule.lines, abscissae, ks, parts, sums.plain):
            part = part * jnp.exp(a - abscissae[0])[:, None] * jnp.where(k == 0, 0.5, 1 - 2 * (k % 2))[None]
            euler = [jnp.sum(part * floats(line.weights(shorter))[None], axis=1) for shorter in range(4)]
            truncation = jnp.max(jnp.abs(jnp.stack(euler[1:]) - euler[0][None]), axis=0)
            rows.append((before + part.sum(axis=1), before + euler[0], jnp.abs(part).sum(axis=1), truncation))
        plain, averaged, sizes, truncation = map(jnp.stack, zip(*rows))
        return _Sums(
            plain,
            averaged,
            stop_gradient(sums.rounding + epsilon() * sizes),
            stop_gradient(truncation),
            smaller,
        )

    def errors(sums: _Sums) -> tuple[Times, Times]:
        """What more terms may remove, and what they will not."""
        floor = sums.rounding[0] + epsilon() * jnp.abs(abscissae[0] * sums.averaged[0]) + noise
        return sums.truncation[0] + jnp.abs(sums.averaged[0] - sums.averaged[-1]), floor

    def unfinished(sums: _Sums, block: Array) -> Flags:
        gap, floor = errors(sums)
        poor = (gap > rule.tolerance / 8 * sums.averaged[0]) & (gap > 16 * floor)
        return (block == 0) | jnp.any(wanted & ((block < needed) | (poor & (block < effort))))

    zeros = jnp.zeros((len(rule.lines), t.size))
    sums = _Sums(zeros, zeros, zeros, zeros, jnp.zeros(t.size, bool))
    if rule.blocks == 1:
        sums = add_block(sums, jnp.zeros((), int))
    else:
        sums = scan_while(unfinished, add_block, sums, jnp.arange(rule.blocks))
    total = sums.averaged[0]
    error = jnp.add(*errors(stop_gradient(sums)))
    error = jnp.nan_to_num(
        jnp.where(beyond, jnp.maximum(error, jnp.abs(stop_gradient(total)) / 10), error), nan=1.0
    )
    log_scale = abscissae[0] - jnp.where(curves == Curve.PDF, jnp.log(t), 0)
    return LogCurve(
        safe_log(total) + log_scale, stop_gradient(jnp.log(error + jnp.finfo(t.dtype).tiny) + log_scale)
    )


def _blocks_for_ripples(scales: Scales, rule: Rule, t: Times) -> tuple[Times, Flags]:
    """How many blocks reach every ripple that can be left at `t`, and whether the rule has too few.

    After n steps a ripple is left only below the harmonic 2 sqrt(n), and a cycle has none above 2 * stages.
    """
    stages = floats(scales.stages)
    steps = jnp.sqrt(floats(scales.pace) * t)
    if rule.blocks == 1:
        # A sample's sharpness is measured, so it is known when its ripples have died away, too.
        return jnp.ones_like(t), (steps > 33) & (steps <= 0.35 * stages)
    line = rule.lines[-1]
    harmonics = np.sqrt(np.log(rule.tolerance) / np.log(1e-6)) * 2 * jnp.minimum(steps, stages)
    blocks = jnp.ceil((harmonics + line.averaged + 1) / line.block)
    return jnp.where(blocks > rule.blocks, 1, blocks), blocks > rule.blocks
