"""What a run records of how it was made."""

import numpy as np

from ..engine.options import RunOptions
from ..engine.tails import tail_of_reaction
from ..model.gate import Kinetics
from ..model.process import Process
from ..model.walk import Layout
from ..results.run import Settings


def settings_of(layout: Layout, gate: Kinetics, options: RunOptions) -> Settings:
    tail = tail_of_reaction(Process(layout, gate))
    exponent = float(tail.exponent)
    return Settings(
        key=tuple(np.asarray(options.key_words).tolist()),
        targets=layout.targets,
        device=options.devices[0].platform,
        stream="",
        max_time=None if options.max_time == np.inf else options.max_time,
        max_hops=None if options.max_hops == np.inf else options.max_hops,
        can_lose=bool(tail.can_lose),
        tail_exponent=None if exponent == np.inf else exponent,
    )
