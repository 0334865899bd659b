"""Which waiting law holds on which node."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError
from ..base.types import Flags, Nodes, Parameter, Points, Reals, Tree
from ..inputs.labels import Labels
from ..inputs.matching import in_order
from ..laws.base import Law, transform_of
from ..laws.parametric import Exponential, Parametric, with_labels_matched
from ..laws.transform import Pair, Scales, Tail, Traits, Transform
from ..tracing.arrays import floats, namespace
from ..tracing.trees import Internal, Static

Quantity = TypeVar("Quantity")


class Waiting(Internal):
    """The laws of `size` nodes: a few laws, each with parameters that are shared or by node."""

    laws: tuple[Law, ...]
    size: int = eqx.field(static=True)
    kinds: Static[Nodes] | None = eqx.field(static=True, default=None)  # The position of each node's law.

    @staticmethod
    def of(default: Law | None, special: Mapping[int, Law], nodes: int) -> "Waiting":
        """`default` on all nodes but the `special` ones. Laws of one built-in family are merged."""
        families: dict[object, list[int]] = {}
        for node, law in special.items():
            if not isinstance(law, Law) or has_node_parameters(law):
                raise InputError(
                    f"The waiting law of one node must be a Law with single numbers, not {law!r}."
                )
            families.setdefault(type(law) if isinstance(law, Parametric) else id(law), []).append(node)
        laws = [] if default is None else [default]
        kinds = np.zeros(nodes, np.int32)
        for members in families.values():
            kinds[members] = len(laws)
            laws.append(_merged([special[node] for node in members], members, nodes))
        return Waiting(tuple(laws), nodes, Static(kinds) if len(laws) > 1 else None)

    def on(self, nodes: Nodes) -> "Waiting":
        """The laws of these nodes alone."""
        if nodes.size <= 1:
            return Waiting((self.at(int(nodes[0]) if nodes.size else 0),), nodes.size)
        if self.kinds is None:
            return Waiting((at_nodes(self.laws[0], nodes),), nodes.size)
        kinds = self.kinds.value[nodes]
        present = np.bincount(kinds) > 0
        laws = tuple(at_nodes(self.laws[kind], nodes) for kind in np.flatnonzero(present))
        renamed = (np.cumsum(present, dtype=np.int32) - 1)[kinds]
        return Waiting(laws, nodes.size, Static(renamed) if len(laws) > 1 else None)

    def overridden(self, nodes: Nodes, other: "Waiting") -> "Waiting":
        """With the laws of `other` on these `nodes`."""
        kinds = np.zeros(self.size, np.int32) if self.kinds is None else self.kinds.value.copy()
        kinds[nodes] = len(self.laws) + (0 if other.kinds is None else other.kinds.value)
        place = np.zeros(self.size, np.int32)
        place[nodes] = np.arange(nodes.size)
        laws = (*self.laws, *(at_nodes(law, place) for law in other.laws))
        present, kinds = np.unique(kinds, return_inverse=True)
        kept = tuple(laws[kind] for kind in present)
        return Waiting(kept, self.size, Static(kinds.astype(np.int32)) if len(kept) > 1 else None)

    def at(self, node: int) -> Law:
        return at_nodes(self.laws[0 if self.kinds is None else self.kinds.value[node]], node)

    def shared(self) -> Law | None:
        """The one law that holds on all the nodes, if there is one."""
        return None if len(self.laws) > 1 or has_node_parameters(self.laws[0]) else self.laws[0]

    def rates(self) -> Parameter | None:
        """The rate on each node, if all the waits are exponential."""
        rates = [law.rate for law in self.laws if type(law) is Exponential]
        if len(rates) < len(self.laws):
            return None
        xp = namespace(rates)
        each = [xp.broadcast_to(rate, (self.size,)) for rate in rates]
        return cast(
            Parameter,
            each[0] if self.kinds is None else xp.stack(each)[self.kinds.value, np.arange(self.size)],
        )

    def gather(self, quantity: Callable[[Transform], Quantity]) -> Quantity:
        """`quantity` of each node's law. Each of its arrays must end in an axis of 1 or of `size`."""

        def widened(x: Parameter | float) -> Points:
            return jnp.broadcast_to(floats(x), (*np.shape(x)[:-1], self.size))

        result, *others = (jax.tree.map(widened, quantity(transform_of(law))) for law in self.laws)
        for kind, value in enumerate(others, 1):
            mine = cast(Static[Nodes], self.kinds).value == kind
            result = jax.tree.map(
                lambda x, y, m=mine: jnp.where(np.broadcast_to(m, x.shape), x, y), value, result
            )
        return cast(Quantity, result)

    def pair(self, s: Points) -> Pair:
        """By (..., node)."""
        return self.pair_by_node(s[..., None])

    def pair_by_node(self, s: Points) -> Pair:
        """The last axis of `s` has one value for each node, or one for all."""
        return self.gather(lambda transform: transform.pair(s))

    def converges(self, s: Reals) -> Flags:
        return functools.reduce(operator.and_, (transform_of(law).converges(s) for law in self.laws))

    def mean(self) -> Reals:
        return self.gather(lambda transform: transform.mean())

    def tail(self) -> Tail:
        return self.gather(lambda transform: transform.tail())

    def traits(self) -> Traits:
        return functools.reduce(operator.or_, (transform_of(law).traits() for law in self.laws))

    def scales(self) -> Scales:
        return functools.reduce(operator.or_, (transform_of(law).scales() for law in self.laws))


def has_node_parameters(law: Law) -> bool:
    return law.parameters_by_node and any(np.ndim(leaf) for leaf in jax.tree.leaves(law))


def in_node_order(law: Law, labels: Labels) -> Law:
    """The law, with each parameter that came with labels as an array over the nodes."""

    def ordered(part: Tree) -> Tree:
        if isinstance(part, Parametric):
            return with_labels_matched(part, labels)
        # A law of the user's own keeps a Series as it was given.
        return in_order(part, labels, "A waiting parameter", "node")

    if not law.parameters_by_node:
        return law
    return cast(Law, jax.tree.map(ordered, law, is_leaf=lambda part: isinstance(part, Parametric)))


def at_nodes(law: Law, nodes: int | Parameter | Nodes | jax.Array) -> Law:
    """The law on one node, or on an array of nodes."""
    if not has_node_parameters(law):
        return law
    return cast(Law, jax.tree.map(lambda x: x[nodes] if np.ndim(x) else x, law))


def _merged(laws: list[Law], members: list[int], nodes: int) -> Law:
    if all(law is laws[0] for law in laws):
        return laws[0]
    place = np.zeros(nodes, int)
    place[members] = np.arange(len(members))
    merged = jax.tree.map(lambda *values: namespace(values).stack(values), *laws)
    if all(isinstance(x, np.ndarray) and np.all(x == x[0]) for x in jax.tree.leaves(merged)):
        return laws[0]
    return at_nodes(merged, place)
