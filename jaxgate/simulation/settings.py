"""What a run records of how it was made."""

import numpy as np

from .._arrays import is_traced
from ..engine.options import RunOptions
from ..model.gate import Kinetics, TargetGates
from ..model.walk import Layout, outlook
from ..results.run import Settings


def settings_of(layout: Layout, gate: Kinetics, options: RunOptions) -> Settings:
    losing, exponents = outlook(layout)
    used = np.ones(losing.size, bool)
    if losing.any() or np.isfinite(exponents).any():
        used = legs_in_use(layout, gate)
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


def legs_in_use(layout: Layout, gate: Kinetics) -> np.ndarray:
    """By leg, whether a walker can come to take it. A traced gate may be closed."""
    used = np.ones(2, bool) if layout.reach is None else layout.reach.used()
    stays = is_traced(gate) or layout.hazards.reaction_rate is not None
    used[1:] &= stays or _can_arrive_closed(layout, gate)
    return used


def _can_arrive_closed(layout: Layout, gate: Kinetics) -> bool:
    if isinstance(gate, TargetGates):
        return gate.can_close()
    _, initial, is_open = gate.in_use()
    begins_there = np.isin(layout.places.starts, layout.places.targets).all()
    return bool(np.any(~is_open & ((initial > 0) | ~begins_there)))
