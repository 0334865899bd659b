"""A simulation has no slope in a weight or a rate of 0, because no walker shows what a small one would do."""

import dataclasses
from typing import TypeVar, cast

import jax
import jax.numpy as jnp

from ...base.types import Parameter, Reals
from ...inputs.checks import require
from ...model.gate_kinds import HopGate
from ...model.kinetics import Kinetics
from ...model.motion import Motion
from ...model.network import Network
from ...model.walk import Layout, Starts, Walk
from ...tracing.arrays import replaced
from ...tracing.derivatives import with_tangent_factor

Rates = TypeVar("Rates")


def differentiable_layout(walk: Walk) -> Layout:
    """Return the layout of a walk, with no derivative in a weight or a rate that is 0."""
    setup = replaced(walk.setup, starts=Starts(_refused_at_zero(walk.setup.starts.weights)))
    setup = dataclasses.replace(setup, hazards=unknown_at_zero(setup.hazards))
    if setup.motion is not None:
        networks = jax.tree.map(_refused_at_zero, setup.motion.networks)
        setup = dataclasses.replace(setup, motion=Motion(unknown_at_zero(setup.motion.mobility), networks))
    if isinstance(walk.network, Network):
        return replaced(walk, network=jax.tree.map(_refused_at_zero, walk.network), setup=setup).layout
    return replaced(walk, setup=setup).layout


def differentiable_gate(gate: Kinetics) -> Kinetics:
    """Return the gate, with a derivative of NaN in a rate of 0 and in a probability of 0 or 1."""
    gate = unknown_at_zero(gate)
    if not isinstance(gate, HopGate):
        return gate
    flips = with_tangent_factor(gate.each.flip_rates, lambda known: jnp.where(known == 1, jnp.nan, 1))
    return HopGate.of(replaced(gate.each, flip_rates=flips))


def _refused_at_zero(weights: Parameter) -> Parameter:
    message = (
        "A simulation cannot be differentiated in a weight that is 0, because no walker takes that edge or "
        "start. Leave it out of the walk, and give the other weights to with_weights."
    )
    return with_tangent_factor(weights, lambda known: require(jnp.ones_like(known), known > 0, message))


def unknown_at_zero(rates: Rates) -> Rates:
    """Return the rates, with a derivative of NaN in those that are 0.

    Most such zeros are constants whose derivative nobody reads, so it is not refused.
    """

    def factor(known: Reals) -> Reals:
        return jnp.where(known == 0, jnp.nan, jnp.ones_like(known))

    return cast(Rates, jax.tree.map(lambda leaf: with_tangent_factor(leaf, factor), rates))
