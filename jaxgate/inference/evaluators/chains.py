"""The Markov chains of a model whose waits are all exponential, with the slopes of their rates.

Only this step is compiled for each model. What follows it sees plain chains, so all fits share its programs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...base.types import Reals, Stored, Tree
from ...laws.base import Law
from ...markov.listed import ListedChain, ends_of, live_states
from ...model.chain import Chain
from ...tracing.compiling import compiled
from ...tracing.trees import Memo
from ..models import Model
from ..thresholds import FEWEST_CHANGES, MOST_PROFILED
from .base import Setting, differentiated

_live_states = Memo()


class Linearised(NamedTuple):
    """A chain as a function of a small move of the parameters. Autodiff goes on from `moved`."""

    chain: ListedChain
    rate_slopes: Float[Stored, "transitions free"]
    begin_slopes: Float[Stored, "states_and_exits free"]

    @property
    def free(self) -> int:
        return int(self.rate_slopes.shape[1])

    def moved(self, move: Reals) -> ListedChain:
        return self.chain._replace(
            rates=self.chain.rates + self.rate_slopes @ move,
            begin=self.chain.begin + self.begin_slopes @ move,
        )

    def change(self) -> "Linearised":
        """Return what a move adds to the chain. It keeps few more transitions than those with a slope.

        Their number is a power of two, so that a slope which happens to be 0 needs no program of its own.
        """
        has_slope = np.asarray(self.rate_slopes).any(axis=1)
        count = max(FEWEST_CHANGES, 1 << int(has_slope.sum()).bit_length())
        kept = np.argsort(~has_slope, kind="stable")[:count]
        chain = self.chain
        nothing = chain._replace(
            sources=chain.sources[kept],
            destinations=chain.destinations[kept],
            rates=np.zeros(kept.size),
            begin=np.zeros(chain.begin.size),
        )
        return Linearised(nothing, self.rate_slopes[kept], self.begin_slopes)

    def ends_in_use(self) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each end can be reached from a live state, and whether a walker can begin on it."""
        chain = self.chain
        is_taken = _matters(chain.rates, self.rate_slopes) & chain.is_live[chain.sources]
        is_entered = np.zeros(chain.begin.size, bool)
        is_entered[chain.destinations[is_taken]] = True
        ends = np.asarray(chain.ends)
        is_begun_on = _matters(chain.begin, self.begin_slopes)
        return np.asarray(ends[is_entered].any(axis=0)), np.asarray(ends[is_begun_on].any(axis=0))


class Chains:
    """The chain of each data set. `chains_of` gives them from the laws, or gives none."""

    def __init__(self, model: Model, chains_of: Callable[[list[Law]], list[Chain]]):
        def evaluate(laws: list[Law]) -> Tree:
            chains = chains_of(laws)
            return [(chain.rates, chain.initial) for chain in chains], chains

        self._program = compiled(lambda setting: differentiated(model, setting, evaluate))

    def exist(self, setting: Setting) -> bool:
        return bool(self._run(setting)[1])

    def at(self, setting: Setting, by_target: Sequence[bool]) -> list[Linearised | None]:
        """Return each chain, or None where its rates are not numbers.

        A chain has an end for each target if it is `by_target`, and else one for them all.
        """
        free = setting.steps.size
        return [
            _linearised(chain, of_rates[:, :free], of_begin[:, :free], is_apart)
            for (of_rates, of_begin), chain, is_apart in zip(*self._run(setting), by_target)
        ]

    def _run(self, setting: Setting) -> Tree:
        return jax.device_get(self._program(setting.sharing_a_program(MOST_PROFILED)))


def _linearised(
    chain: Chain, rate_slopes: Stored, begin_slopes: Stored, by_target: bool
) -> Linearised | None:
    if not all(np.isfinite(part).all() for part in (chain.rates, chain.initial, rate_slopes, begin_slopes)):
        return None
    sources = chain.transitions.sources
    destinations = chain.transitions.destinations
    exits = np.arange(chain.initial.size - chain.size)
    taken = _matters(chain.rates, rate_slopes)
    starts = np.flatnonzero(_matters(chain.initial, begin_slopes))
    paths = sources[taken], destinations[taken], starts, chain.size, exits.size
    is_live = _live_states.of_arrays("live", paths, lambda: live_states(*paths))
    ends = ends_of(is_live, exits if by_target else (exits == exits[-1]).astype(int))
    listed = ListedChain(sources, destinations, chain.rates, chain.initial, is_live, ends)
    return Linearised(listed, rate_slopes, begin_slopes)


def _matters(values: Stored, slopes: Stored) -> np.ndarray:
    """Return whether each value or one of its slopes is not 0."""
    return np.asarray((values != 0) | slopes.any(axis=1))
