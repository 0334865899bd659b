"""What a traced model proves of each leg, and a sample could miss."""

import jax.numpy as jnp
import numpy as np

from .._arrays import floats, known_value, stop_gradient
from .._types import Flags, Reals
from ..model.line import Line
from ..model.moves import moves_of
from ..model.walk import Layout
from .rounds import LOST
from .traced import Walkers


def traced_outlook(layout: Layout, walkers: list[Walkers]) -> tuple[Flags, Reals]:
    """As `outlook`, for the legs of these walkers, where weights, laws or rates are traced."""
    waits = layout.waits()
    hazards = stop_gradient(layout.hazards)
    on_the_way, on_targets = jnp.split(floats(hazards.decay_on(layout.nodes)) > 0, [waits.size])
    resets = jnp.asarray(hazards.reset is not None and hazards.reset > 0)
    exponents = jnp.where(on_the_way | resets, jnp.inf, floats(waits.tail().exponent))
    if isinstance(layout.network, Line):
        bias = float(layout.network.bias)
        offsets = layout.places.starts - layout.places.targets[0]
        is_away = np.array([offsets.any(), True])
        exponent = exponents[0] if bias else jnp.minimum(exponents[0], 1) / 2
        drifts_off = np.array([np.any(offsets * bias > 0), bias != 0]) & ~resets
        is_light = ~is_away | on_the_way[0] | resets
        return drifts_off | (is_away & on_the_way[0]), stop_gradient(jnp.where(is_light, jnp.inf, exponent))

    assert layout.reach is not None
    kinds = np.zeros(waits.size, int) if waits.kinds is None else waits.kinds.value
    least = jnp.full(1 + len(layout.targets), jnp.inf)
    dies = jnp.append(False, on_targets)
    for kind in np.unique(kinds):
        enters = layout.reach.least(np.where(kinds == kind, 0, np.inf)) == 0
        least = jnp.where(enters, jnp.minimum(least, exponents[kinds == kind].min()), least)
        dies |= enters & on_the_way[kinds == kind].any()
    is_losing = jnp.asarray(layout.reach.losing())
    if known_value(layout.network.weights) is None:
        # A weight of 0 may shut the way to a sink, or make a dead end.
        moves = moves_of(layout)
        is_losing &= jnp.any(moves.probabilities[np.asarray(moves.columns) == moves.nodes] > 0)
        was_lost = jnp.stack([jnp.any(leg.how == LOST) for leg in walkers])
        is_losing |= jnp.pad(was_lost, (0, least.size - len(walkers)))
    return is_losing | dies, stop_gradient(least)
