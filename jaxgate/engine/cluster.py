"""What the processes of one job say to each other."""

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._errors import InputError
from .._types import Json
from .._version import __version__
from ..model.description import digest
from ..results.summary import Outcomes
from .options import RunOptions

# The same in every call, since messages of unequal sizes would hang.
_MOST_FACTS = 32


def agree(options: RunOptions, facts: dict[str, Json]) -> None:
    """Stops every process unless all were asked for the same run."""
    facts = {
        "version of jaxgate or JAX": (__version__, jax.__version__),
        "device": options.devices[0].platform,
        "seed": np.asarray(jax.random.key_data(options.key)),
        "max_time": options.max_time,
        "max_hops": options.max_hops,
        **facts,
    }
    marks = np.zeros(_MOST_FACTS, np.uint32)
    marks[: len(facts)] = [int(digest(fact)[:8], 16) for fact in facts.values()]
    everyone = multihost_utils.process_allgather(marks).reshape(-1, _MOST_FACTS)
    if (others := everyone != everyone[0]).any():
        names = ", ".join(name for name, column in zip(facts, others.T) if column.any())
        raise InputError(
            f"Process {others.any(axis=1).argmax()} was asked for another run than process 0. What differs: "
            f"{names}."
        )


def gathered(mine: Outcomes, share: int) -> Outcomes:
    """The walkers of all processes in order, with each one's padded to `share`."""
    padded = (np.pad(column, (0, share - column.size)) for column in mine)
    # As bytes, since JAX would narrow 64-bit times.
    return Outcomes(
        *(multihost_utils.process_allgather(x.view(np.uint8)).ravel().view(x.dtype) for x in padded)
    )
