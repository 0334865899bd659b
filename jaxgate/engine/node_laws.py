"""Waiting laws as the engine draws them: in float32, with parameters that a lane looks up by its cell.

A cell is the place of a node's entry in such a table. The hop table gives it without another look-up.
"""

import functools
from collections.abc import Callable, Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int32

from ..base.types import Flags, Nodes, Reals, Stored, Words
from ..laws.base import Law
from ..laws.variates import Randomness
from ..model.waiting import Waiting, at_nodes, has_node_parameters
from ..tracing.trees import Internal, for_compilation
from .hops.hopping import Counts, blank, fetch
from .numbers.bits import RoundBits

WordSource = Callable[[], Iterator[Words]]  # Each call gives the same random words from their beginning.


class Cells(Internal):
    """The cell of each node, in a table with room to spare so that many models share compiled code."""

    of_nodes: Nodes
    least: int  # The smallest size of the table.

    def spread(self, values: Stored) -> np.ndarray:
        """Return the table of `values` by node. One value for all nodes stays as it is."""
        values = np.asarray(values)
        if values.ndim == 0:
            return values
        size = max(self.least, 1 << int(self.of_nodes.max(initial=0)).bit_length())
        table = blank(size, values.dtype)
        # A lane that is on no node reads cell 0, which must then hold a valid parameter.
        table[:1] = values[:1].sum()
        table[self.of_nodes] = values
        return table


class TracedCells(Cells):
    """Cells whose table may be traced, and is then differentiable. Those of no node repeat the first."""

    def spread(self, values: Stored) -> Stored:  # type: ignore[override]
        if values.ndim == 0:
            return values
        nodes = super().spread(np.arange(self.of_nodes.size, dtype=np.int32))
        return values[nodes] if self.of_nodes.size else np.ones(1, values.dtype)


class NodeLaws(Internal):
    """Waiting laws by cell. They hold arrays alone, so that new values never compile again."""

    laws: tuple[Law, ...]
    kinds: Int32[Stored, " cells"] | None  # The position of each cell's law, if there are several.

    @staticmethod
    def of(waiting: Waiting, cells: Cells | None) -> "NodeLaws":
        """Return the laws by cell. With no `cells`, a node's cell is its own number."""
        laws = [single_precision(law) for law in waiting.laws]
        kinds = None if waiting.kinds is None else waiting.kinds.value
        if cells is None:
            return NodeLaws(tuple(laws), kinds)
        spread = functools.partial(jax.tree.map, cells.spread)
        return NodeLaws(
            tuple(spread(law) if has_node_parameters(law) else law for law in laws), spread(kinds)
        )

    def words_a_draw(self) -> int:
        """Return the most random words that a draw from one of the laws takes."""
        return max((words_taken(at_nodes(law, 0).draw_one) for law in self.laws), default=0)

    def draw(self, cell: Counts | Array, words: WordSource, bits: RoundBits) -> tuple[Reals, Flags | bool]:
        """Propose a wait for each cell. Returns the waits, and whether each is accepted."""
        cell = bits.barrier(cell)
        wait = jnp.zeros(cell.shape, jnp.float32)
        accepted = cast(Flags | bool, True)
        for kind, law in enumerate(self.laws):
            if has_node_parameters(law):
                law = bits.barrier(in_cells(law, cell))
            random = Randomness(words())
            proposal = law.draw_one(random)
            is_mine = True if self.kinds is None else fetch(self.kinds, cell) == kind
            wait = jnp.where(is_mine, proposal, wait)
            if random.accepted is not True:
                accepted = accepted & (random.accepted | jnp.logical_not(is_mine))
        return wait, accepted


def in_cells(law: Law, cell: Array) -> Law:
    """Return the law with the parameters of each of these cells."""
    if not has_node_parameters(law):
        return law
    return cast(Law, jax.tree.map(lambda x: fetch(x, cell) if x.ndim else x, law))


def single_precision(law: Law) -> Law:
    """Return the law with its numbers in 32 bits. `options.check_model` has made sure that they fit."""

    def narrow(leaf: object) -> object:
        if not isinstance(leaf, float | np.ndarray | np.generic | Array):
            return leaf
        x = leaf if isinstance(leaf, Array) else np.asarray(leaf)
        if x.dtype.kind != "f":
            return x.astype(np.int32) if x.dtype == np.int64 else x
        with np.errstate(over="ignore"):
            return x.astype(np.float32)

    return cast(Law, jax.tree.map(narrow, for_compilation(law)))


def words_taken(draw: Callable[[Randomness], object]) -> int:
    """Return how many random words a draw takes."""
    taken = 0

    def counted(word: Words) -> Iterator[Words]:
        nonlocal taken
        while True:
            taken += 1
            yield word

    jax.eval_shape(lambda word: draw(Randomness(counted(word))), jax.ShapeDtypeStruct((1,), np.uint32))
    return taken


def words_for(draw: Callable[[Randomness], object], bits: RoundBits, first: int) -> WordSource:
    """Return a source of just as many words as `draw` takes, from the number `first` of the round."""
    return bits.words(first, words_taken(draw)).__iter__
