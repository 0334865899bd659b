"""How the parameters of waiting laws act on simulated waits.

A parameter is scored or pathwise (Mohamed et al., JMLR 21, 2020). A scored one changes the density of a wait
that stays as it is. That suits any statistic, but it needs a density whose support does not move. A pathwise
one moves the wait itself. That needs a draw with no jump in it, and a statistic with none.
"""

from collections.abc import Callable, Iterator
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float32

from ...base.types import Flags, Reals, Stored, Tree, Words
from ...laws.base import Law, transform_of
from ...laws.parametric import Parametric
from ...laws.transform import Curve
from ...laws.variates import Randomness
from ...model.waiting import at_nodes, has_node_parameters
from ...tracing.arrays import floats, stop_gradient
from ..hops.hopping import fetch
from ..node_laws import NodeLaws, in_cells

Slopes = Float32[Array, "... columns"]
Conditions = dict[str, Flags]  # What must hold for a gradient to be right, by the message if it does not.
# A law of the user's is tried on this many draws, and may stray by this many standard errors.
_TRIAL_DRAWS = 2**16
_MOST_ERRORS = 5.0
_UNSOUND = (
    "A simulation cannot be differentiated in this parameter of {}: neither its draws nor its density give "
    "the derivative of its transform. If a draw makes a discrete choice, give the law a log_pdf. "
    "sample_passage needs neither, if one law holds away from the targets."
)


class Parameters(eqx.Module):
    """The parameters in which derivatives are wanted. One that has an entry for each node is one column."""

    waiting: NodeLaws
    wanted: tuple[Tree, ...] = eqx.field(static=True)  # For each law, whether each of its leaves is.

    @staticmethod
    def of(waiting: NodeLaws, perturbed: NodeLaws) -> "Parameters":
        return Parameters(waiting, tuple(tuple(jax.tree.leaves(law)) for law in perturbed.laws))

    @property
    def count(self) -> int:
        return sum(self._width(kind) for kind in range(len(self.wanted)))

    @property
    def are_built_in(self) -> bool:
        """Whether all belong to built-in laws, whose estimators are known before the program runs."""
        return all(isinstance(law, Parametric) for _, law in self._kinds())

    @property
    def cells(self) -> int:
        """How many rows a table of their derivatives needs."""
        by_node = [law for law in self.waiting.laws if has_node_parameters(law)]
        return max((leaf.size for leaf in jax.tree.leaves(by_node)), default=1)

    def _shapes(self, kind: int) -> list[tuple[int, ...] | None]:
        """Return, by leaf, the shape of its columns, or None if it has none."""
        law = self.waiting.laws[kind]
        return [
            None if not wanted else () if has_node_parameters(law) else np.shape(leaf)
            for leaf, wanted in zip(jax.tree.leaves(law), self.wanted[kind])
        ]

    def _width(self, kind: int) -> int:
        return sum(int(np.prod(shape)) for shape in self._shapes(kind) if shape is not None)

    def _shifted(self, kind: int, law: Law, shift: Reals) -> Law:
        leaves, structure = jax.tree.flatten(law)
        first = 0
        for position, shape in enumerate(self._shapes(kind)):
            if shape is not None:
                size = int(np.prod(shape))
                leaves[position] = leaves[position] + shift[first : first + size].reshape(shape)
                first += size
        return cast(Law, jax.tree.unflatten(structure, leaves))

    def _slopes(self, kind: int, law: Law, quantity: Callable[[Law], Reals]) -> Slopes:
        shift = jnp.zeros(self._width(kind), jnp.float32)
        return cast(Array, jax.jacfwd(lambda shift: quantity(self._shifted(kind, law, shift)))(shift))

    def _kinds(self) -> Iterator[tuple[int, Law]]:
        return ((kind, law) for kind, law in enumerate(self.waiting.laws) if self._width(kind))

    def scored(self) -> tuple[Bool[Stored, " columns"], Conditions]:
        """Flag the scored ones. That is known before the program runs, unless a law is the user's own.

        The conditions are that each such law has a sound estimator.
        """
        flags: list[Stored] = [np.zeros(0, bool)]
        conditions: Conditions = {}
        for kind, law in self._kinds():
            if isinstance(law, Parametric):
                is_scored = np.array([name in law.scored for name in law.time_powers])
                flags.append(is_scored[np.array(self.wanted[kind])])
            else:
                can_score, can_move = self._tried(kind, law)
                flags.append(can_score)
                message = _UNSOUND.format(type(law).__name__)
                conditions[message] = jnp.all(can_score | can_move) & conditions.get(message, True)
        return (np.concatenate(flags) if self.are_built_in else jnp.concatenate(flags)), conditions

    def slopes(
        self,
        scored: Bool[Stored, " columns"],
        cell: Array,
        waits: Reals,
        words: Callable[[], Iterator[Words]],
    ) -> tuple[Slopes, Slopes]:
        """Return the slopes of each wait's log density and of the wait. In each column one of them is 0."""
        of_density = []
        of_wait = []
        for kind, law in self._kinds():
            is_mine = (
                True if self.waiting.kinds is None else (fetch(self.waiting.kinds, cell) == kind)[..., None]
            )
            law = in_cells(law, cell)
            of_density.append(jnp.where(is_mine, self._of_density(kind, law, waits), 0))
            of_wait.append(jnp.where(is_mine, self._of_wait(kind, law, waits.shape, words), 0))
        return (
            jnp.where(scored, jnp.concatenate(of_density, axis=-1), 0),
            jnp.where(scored, 0, jnp.concatenate(of_wait, axis=-1)),
        )

    def _of_density(self, kind: int, law: Law, waits: Reals) -> Slopes:
        has_none = Curve.PDF not in transform_of(law).closed_forms()
        if has_none or (isinstance(law, Parametric) and not law.scored):
            return jnp.zeros((*waits.shape, self._width(kind)), jnp.float32)
        waits = jnp.maximum(waits, 4 * np.finfo(np.float32).tiny)
        return self._slopes(kind, law, lambda law: transform_of(law).closed_forms()[Curve.PDF](waits))

    def _of_wait(
        self, kind: int, law: Law, shape: tuple[int, ...], words: Callable[[], Iterator[Words]]
    ) -> Slopes:
        return self._slopes(kind, law, lambda law: jnp.broadcast_to(law.draw_one(Randomness(words())), shape))

    def _tried(self, kind: int, law: Law) -> tuple[Flags, Flags]:
        """Test, by column, whether the scored and the pathwise estimator give the transform's slope."""
        kinds = self.waiting.kinds
        law = at_nodes(jax.tree.map(_as_array, law), 0 if kinds is None else jnp.argmax(kinds == kind))

        def words() -> Iterator[Words]:
            for number in range(2**8):
                yield jax.random.bits(jax.random.key(number), (_TRIAL_DRAWS,), jnp.uint32)

        random = Randomness(words())
        waits = jnp.broadcast_to(law.draw_one(random), (_TRIAL_DRAWS,))
        share = jnp.broadcast_to(random.accepted, waits.shape)[:, None, None] * 1.0
        share /= share.sum()
        typical = jnp.exp(
            jnp.sum(jnp.log(jnp.where(waits > 0, waits, 1))) / jnp.maximum(jnp.sum(waits > 0), 1)
        )
        s = np.array([0.1, 1, 10], np.float32) / stop_gradient(typical)
        exact = self._slopes(kind, law, lambda law: floats(law.laplace(s)))
        discounts = jnp.exp(-waits[:, None] * s)[:, :, None]

        def agrees(estimates: Reals) -> Flags:
            estimates = jnp.where(share > 0, estimates, 0)
            mean = jnp.sum(share * estimates, axis=0)
            error = jnp.sqrt(jnp.sum((share * (estimates - mean)) ** 2, axis=0))
            return jnp.all(
                jnp.abs(mean - exact) <= _MOST_ERRORS * error + 1e-3 * jnp.abs(exact).max(axis=0), 0
            )

        centred = discounts - jnp.sum(share * discounts, axis=0)
        can_score = agrees(centred * self._of_density(kind, law, waits)[:, None])
        can_move = agrees(-discounts * s[:, None] * self._of_wait(kind, law, waits.shape, words)[:, None])
        return can_score, can_move

    def gradient(self, table: Float32[Array, "cells columns"]) -> NodeLaws:
        """Return the table as the laws' own tree, with None where none is wanted."""
        laws = []
        first = 0
        for kind, law in enumerate(self.waiting.laws):
            leaves, structure = jax.tree.flatten(law)
            slopes: list[Reals | None] = []
            for leaf, shape in zip(leaves, self._shapes(kind)):
                if shape is None:
                    slopes.append(None)
                    continue
                own = table[:, first : first + int(np.prod(shape))]
                first += own.shape[1]
                is_by_node = np.shape(leaf) != shape
                slopes.append(own[:, 0] if is_by_node else own.sum(axis=0).reshape(shape))
            laws.append(jax.tree.unflatten(structure, slopes))
        return NodeLaws(tuple(laws), None)


def _as_array(leaf: Tree) -> Tree:
    return jnp.asarray(leaf) if eqx.is_array(leaf) else leaf
