"""The product chain: uniformisation of the Markov chain of (node, gate state).

The flips of the gate and the events are ticks like any hop. So a walker never stops to ask the gate, and one
stride may span many visits to a target. The table is as many times larger as the gate has states.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from ...model.chain import Chain, chain_of
from ..engine_model import EngineModel
from .base import why_no_ticks
from .uniformisation import AbstractUniformised, ListedRates, Rates


class ProductChain(AbstractUniformised):
    """A step is a tick of the chain of (node, gate state)."""

    name: ClassVar[str] = "product chain"
    holds_gate: ClassVar[bool] = True

    def refusal(self) -> str | None:
        model = self.model
        refusal = why_no_ticks(model)
        if refusal is not None:
            return refusal
        if model.layout.dwells().rates() is None:
            return "needs exponential waits on the targets too"
        if not model.gate.states:
            return "lists the states of the gate, and so many gates on single targets have too many"
        if not model.has_chain:
            return "lists a way back from every node to every start, and there are too many of those"
        return None

    @property
    def may_be_quickest(self) -> bool:
        """If nothing stops a walker on its way, the chain is that of the nodes."""
        return self.model.is_gated or self.model.events.interrupts

    @property
    def entries(self) -> int:
        return super().entries * len(self.model.gate.states)

    def launch(self, leg: int) -> int:
        """A walker's whole life is one leg."""
        assert leg == 0
        return 0

    def rates(self) -> Rates:
        chain = _summed_as_in_stream(chain_of(self.model.process), self.model).sparse()
        start = sp.csr_array(np.append(chain.begin, chain.instant)[None])
        return Rates(sp.hstack([chain.rates, chain.exits], format="csr"), start)

    def listed_rates(self) -> ListedRates:
        chain = chain_of(self.model.process)
        everywhere = np.arange(chain.initial.size)
        rows = np.append(chain.transitions.sources, np.full(everywhere.size, chain.size))
        columns = np.append(chain.transitions.destinations, everywhere)
        return ListedRates(rows, columns, jnp.append(chain.rates, chain.initial), chain.size, 1)


def _summed_as_in_stream(chain: Chain, model: EngineModel) -> Chain:
    """Return the same chain, with its sums in the order that saved runs rest on.

    The last bit of a probability such as 1/4 decides how many slots of the table it owns, and so which
    walkers a key gives.
    """
    # Transitions at a rate of 0 would change the order in which SciPy adds up the others.
    used = np.flatnonzero(chain.rates)
    every = chain.transitions
    transitions = dataclasses.replace(
        every, sources=every.sources[used], destinations=every.destinations[used]
    )
    # The probability of starting on a dead end is summed over the starts, and then over the gate's states.
    start = model.hops.probabilities[[-1]]
    on_dead_ends = np.bincount(start.indices, start.data, start.shape[1])[-1]
    lost = np.cumsum(on_dead_ends * model.gate.reachable().initial)[-1]
    return Chain(chain.rates[used], np.append(chain.initial[:-1], lost), transitions)
