"""What a run records of how it was made."""

import numpy as np

from ..engine.options import RunOptions
from ..engine.tails import tail_of_reaction
from ..model.process import Process
from ..results.run import Settings


def settings_of(process: Process, options: RunOptions) -> Settings:
    """Return the options of a run, and what its process proves of the tail. The stream is left empty."""
    tail = tail_of_reaction(process)
    exponent = float(tail.exponent)
    return Settings(
        key=tuple(np.asarray(options.key_words).tolist()),
        targets=process.targets,
        device=options.devices[0].platform,
        stream="",
        max_time=None if options.max_time == np.inf else options.max_time,
        max_hops=None if options.max_hops == np.inf else options.max_hops,
        can_lose=bool(tail.can_lose),
        tail_exponent=None if exponent == np.inf else exponent,
    )
