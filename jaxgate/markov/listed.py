"""A chain as a list of transitions, whose arrays keep their shapes whatever its rates are."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Integer

from ..base.types import Nodes, Stored
from .chain import reachable


class ListedChain(NamedTuple):
    """A chain whose exits are numbered after its states. Each exit counts as one end, and the last is "lost".

    A state is live if a walker can both enter it and get from it to an exit. The other states stay in the
    arrays, so that one compiled program serves all rates. To enter one of them is to be lost.
    """

    sources: Integer[Stored, " transitions"]
    destinations: Integer[Stored, " transitions"]
    rates: Float[Stored, " transitions"]
    begin: Float[Stored, " states_and_exits"]
    is_live: Bool[Stored, " states"]
    ends: Float[Stored, "states_and_exits ends"]  # It has a 1 in the row of all but the live states.


def live_states(sources: Nodes, destinations: Nodes, starts: Nodes, states: int, exits: int) -> np.ndarray:
    """Return whether each state lies on a path of these transitions from a start to an exit."""
    width = states + exits
    graph = sp.csr_array((np.ones(sources.size), (sources, destinations)), shape=(width, width))
    is_entered = reachable(graph, starts)
    can_end = reachable(sp.csr_array(graph.T), np.arange(states, width))
    return np.asarray((is_entered & can_end)[:states])


def ends_of(is_live: np.ndarray, end_by_exit: Nodes) -> np.ndarray:
    """Return `ListedChain.ends`, from the end that each exit counts as."""
    ends = np.eye(end_by_exit[-1] + 1)
    return np.vstack([np.outer(~is_live, ends[-1]), ends[end_by_exit]])
