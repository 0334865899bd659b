"""Which waiting law holds on which node."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Values, floats, namespace
from .._errors import InputError
from ..laws.base import Law, Tail
from ..laws.inversion import Traits
from ..laws.parametric import Exponential, Parametric
from ..laws.variates import Words


class Kinds:
    """The position of each node's law. It is static under `jit`, by identity."""

    def __init__(self, of_node: np.ndarray):
        self.of_node = of_node


class Waiting(eqx.Module):
    """A few laws, each with parameters that are shared or per node, and the law of each node."""

    laws: tuple[Law, ...]
    kinds: Kinds | None = eqx.field(static=True, default=None)

    @staticmethod
    def of(default: Law | None, special: Mapping[int, Law], nodes: int) -> "Waiting":
        """`default` on all nodes but the `special` ones. Laws of one built-in family are merged."""
        families: dict[Any, list[int]] = {}
        for node, law in special.items():
            if not isinstance(law, Law) or has_node_parameters(law):
                raise InputError(
                    f"The waiting law of one node must be a Law with single numbers, not {law!r}."
                )
            families.setdefault(type(law) if isinstance(law, Parametric) else id(law), []).append(node)
        laws, kinds = [] if default is None else [default], np.zeros(nodes, np.int32)
        for members in families.values():
            kinds[members] = len(laws)
            laws.append(_merged([special[node] for node in members], members, nodes))
        return Waiting(tuple(laws), Kinds(kinds) if len(laws) > 1 else None)

    def kind(self, nodes: Values) -> np.ndarray:
        return np.zeros(np.shape(nodes), np.int32) if self.kinds is None else self.kinds.of_node[nodes]

    def _used(self, nodes: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.kind(nodes)))

    def at(self, node: int) -> Law:
        return self.laws[self.kind(node)]._at(node)

    def shared(self, nodes: np.ndarray) -> Law | None:
        """The one law that holds on all these nodes, if there is one."""
        used = self._used(nodes)
        law = self.laws[used[0] if used.size else 0]
        if nodes.size == 0 and has_node_parameters(law):
            return law._at(0)
        return None if used.size > 1 or has_node_parameters(law) else law

    def rates(self, nodes: np.ndarray) -> Values | None:
        """The rate on each of these nodes, if all their waits are exponential."""
        kinds, rates = self.kind(nodes), np.ones(nodes.size)
        for kind in self._used(nodes):
            law = self.laws[kind]._at(nodes)
            if not isinstance(law, Exponential):
                return None
            rates = namespace(law.rate, rates).where(kinds == kind, law.rate, rates)
        return rates

    def gather(self, nodes: np.ndarray, quantity: Callable[[Law], Any]) -> Any:
        """`quantity` of each node's law: a tree of numbers becomes a tree of arrays over the nodes."""
        kinds, result = self.kind(nodes), None
        for kind in self._used(nodes) if nodes.size else [0]:
            value = jax.tree.map(
                lambda x: jnp.broadcast_to(floats(x), nodes.shape), quantity(self.laws[kind]._at(nodes))
            )
            mine = kinds == kind
            result = (
                value
                if result is None
                else jax.tree.map(lambda x, y, m=mine: jnp.where(m, x, y), value, result)
            )
        return result

    def tail(self, nodes: np.ndarray) -> Tail:
        return self.gather(nodes, lambda law: law.tail())

    def traits(self, nodes: np.ndarray) -> Traits:
        traits = Traits()
        for kind in self._used(nodes):
            traits |= self.laws[kind]._traits()
        return traits


class Draws(eqx.Module):
    """Waiting laws as the engine holds them: float32 arrays alone, so new values never compile again."""

    laws: tuple[Law, ...]
    kinds: Values

    @staticmethod
    def of(waiting: Waiting, nodes: np.ndarray) -> "Draws":
        """Entry i of the result is the law of `nodes[i]`."""
        used, kinds = np.unique(waiting.kind(nodes), return_inverse=True)
        laws = tuple(single_precision(waiting.laws[kind]._at(nodes)) for kind in used)
        return Draws(laws, kinds.astype(np.int32) if len(laws) > 1 else None)

    @property
    def words(self) -> int:
        return max(law._words for law in self.laws)

    def draw(self, entry: Array, words: Words) -> tuple[Array, Array]:
        wait, accepted = jnp.zeros(entry.shape, jnp.float32), jnp.ones(entry.shape, bool)
        for kind, law in enumerate(self.laws):
            proposal, good = law._at(entry)._draw(words)
            mine = True if self.kinds is None else self.kinds[entry] == kind
            wait, accepted = jnp.where(mine, proposal, wait), jnp.where(mine, good, accepted)
        return wait, accepted


def single_precision(law: Law) -> Law:
    def narrow(x: Any) -> Any:
        if not isinstance(x, float | np.ndarray | np.generic | jax.Array):
            return x
        x = np.asarray(x)
        if x.dtype.kind != "f":
            return x.astype(np.int32) if x.dtype == np.int64 else x
        sizes = np.abs(x[np.isfinite(x) & (x != 0)])
        if isinstance(law, Parametric) and sizes.size and not 1e-30 <= sizes.min() <= sizes.max() <= 1e30:
            raise InputError(
                f"A simulation needs the parameters of {type(law).__name__} between 1e-30 and 1e30. "
                "Change the unit of time, or use solve."
            )
        with np.errstate(over="ignore"):
            return x.astype(np.float32)

    return jax.tree.map(narrow, law)


def has_node_parameters(law: Law) -> bool:
    return any(law._per_node(leaf) for leaf in jax.tree.leaves(law))


def _merged(laws: list[Law], members: list[int], nodes: int) -> Law:
    if all(law is laws[0] for law in laws):
        return laws[0]
    place = np.zeros(nodes, int)
    place[members] = np.arange(len(members))
    merged = jax.tree.map(lambda *values: namespace(values).stack(values), *laws)
    if all(isinstance(x, np.ndarray) and np.all(x == x[0]) for x in jax.tree.leaves(merged)):
        return laws[0]
    return merged._at(place)
