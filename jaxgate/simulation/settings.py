"""What a run records of how it was made."""

import numpy as np

from ..engine.options import RunOptions
from ..model.gate import Kinetics, TargetGates
from ..model.walk import Layout, outlook
from ..results.run import Settings


def settings_of(layout: Layout, gate: Kinetics, options: RunOptions) -> Settings:
    losing, exponents = outlook(layout)
    used = np.ones(losing.size, bool)
    if losing.any() or np.isfinite(exponents).any():
        used = _legs_in_use(layout, gate)
    exponent = float(exponents[used].min())
    return Settings(
        key=tuple(np.asarray(options.key_words).tolist()),
        targets=layout.targets,
        device=options.devices[0].platform,
        stream="",
        max_time=None if options.max_time == np.inf else options.max_time,
        max_hops=None if options.max_hops == np.inf else options.max_hops,
        can_lose=bool(losing[used].any()),
        tail_exponent=None if exponent == np.inf else exponent,
    )


def _legs_in_use(layout: Layout, gate: Kinetics) -> np.ndarray:
    """By leg, whether a walker can come to take it."""
    stays = _can_arrive_closed(layout, gate) | (layout.hazards.reaction_rate is not None)
    return np.append(True, stays) if layout.reach is None else layout.reach.used(stays)


def _can_arrive_closed(layout: Layout, gate: Kinetics) -> np.ndarray:
    """By target."""
    if isinstance(gate, TargetGates):
        return np.asarray(gate.each.flip_rates[:, 0] + gate.initial_of_each()[:, 1] > 0)
    _, initial, is_open = gate.in_use()
    begins_there = np.isin(layout.places.starts, layout.places.targets).all()
    return np.full(len(layout.targets), np.any(~is_open & ((initial > 0) | ~begins_there)))
