"""Models as pytrees. A model is what its leaves and its static fields say, and nothing else.

`device_put`, `tree.map`, pickling and an optimiser's update all make new models without a constructor. So
leaves are checked when they are used, and whatever is derived from them is kept by their content.
"""

import abc
import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from ..base.types import Stored, Tree

Result = TypeVar("Result")
_is_checked = contextvars.ContextVar("the leaves are checked", default=False)


def is_tracer(leaf: object) -> bool:
    kind: type = type(leaf)
    return isinstance(leaf, jax.Array) and _is_tracer_type(kind)


@functools.cache
def _is_tracer_type(kind: type) -> bool:
    """JAX keeps moving that class. To try a conversion to NumPy instead would copy from the device."""
    return any(base.__name__ == "Tracer" for base in kind.__mro__)


def is_traced(tree: Tree) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


class Internal(eqx.Module):
    """A module that users never hold, so that its methods need not be pytrees.

    Equinox makes each of those a module of its own at every call, which is a fifth of a small simulation.
    """

    __getattribute__ = object.__getattribute__


class Constrained(eqx.Module):
    """A module whose leaves have a range."""

    @abc.abstractmethod
    def _checked(self) -> Tree:
        """A copy, or an error if a leaf is out of range."""


class Deferred(eqx.Module):
    """A module that compiled code takes in another form."""

    @abc.abstractmethod
    def _for_compilation(self) -> Tree: ...


def validated(tree: Result) -> Result:
    """`tree` with every `Constrained` module in it checked. Traced values are checked when they run."""

    def check(node: Tree) -> Tree:
        if not isinstance(node, Constrained) or (_is_checked.get() and is_traced(node)):
            return node
        return node._checked()  # noqa: SLF001

    return cast(Result, jax.tree.map(check, tree, is_leaf=lambda node: isinstance(node, Constrained)))


def is_validated() -> bool:
    """Whether this is inside a compiled function, whose inputs were checked on the way in."""
    return _is_checked.get()


@contextlib.contextmanager
def already_validated(is_checked: bool = True) -> Iterator[None]:
    """For code whose traced inputs were checked on the way in. Each further check would be a callback."""
    token = _is_checked.set(is_checked)
    try:
        yield
    finally:
        _is_checked.reset(token)


def for_compilation(tree: Tree) -> Tree:
    """`tree` as the argument of a compiled function."""

    def converted(node: Tree) -> Tree:
        if not isinstance(node, Deferred):
            return unshared(node)
        children, structure = eqx.tree_flatten_one_level(node._for_compilation())  # noqa: SLF001
        return jax.tree.unflatten(structure, for_compilation(children))

    return jax.tree.map(converted, tree, is_leaf=lambda node: isinstance(node, Deferred))


def unshared(leaf: Result) -> Result:
    """A NumPy array as a new object, with no copy.

    JAX remembers, by object, the precision in which it first took an array, and uses that in any later call.
    """
    return cast(Result, leaf.view()) if isinstance(leaf, np.ndarray) else leaf


def content_of(tree: Tree) -> Hashable:
    """A key that is equal for trees with equal structure and values. Nothing in `tree` may be traced."""

    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(digest_of(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)


def digest_of(array: Stored) -> bytes:
    values = np.asarray(array)
    digest = hashlib.sha1(f"{values.dtype}{values.shape}".encode(), usedforsecurity=False)
    digest.update(np.ascontiguousarray(values).data)
    return digest.digest()


class ByContent(abc.ABC):
    """Data that hold arrays, as a static field: `jit` compiles once for each content."""

    @abc.abstractmethod
    def identifying(self) -> Tree:
        """All that tells one from another."""

    @functools.cached_property
    def _content(self) -> Hashable:
        return content_of(self.identifying())

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and self._content == other._content)

    def __hash__(self) -> int:
        return hash(self._content)

    def __getstate__(self) -> dict[str, object]:
        # What was cached is worked out again.
        return {name: value for name, value in vars(self).items() if not hasattr(type(self), name)}


class Static(ByContent, Generic[Result]):
    """Any pytree as a static field."""

    def __init__(self, value: Result):
        self.value = value

    def identifying(self) -> Tree:
        return self.value


class Memo:
    """The last few results of each kind of expensive work, by the content of its inputs."""

    def __init__(self, size: int = 3):
        self._size = size
        self._results: dict[str, dict[Hashable, Tree]] = {}

    def __call__(self, kind: str, inputs: Tree, work: Callable[[], Result]) -> Result:
        """`work()`, which must follow from `inputs` alone. Nothing is kept if they are traced."""
        if is_traced(inputs):
            return work()
        return self.of_arrays(kind, inputs, functools.partial(_untraced, work))

    def of_arrays(self, kind: str, inputs: Tree, work: Callable[[], Result]) -> Result:
        """For work that does not call JAX."""
        key = content_of(inputs)
        known = self._results.get(kind, {})
        result: Result = known[key] if key in known else work()
        # Each change makes a new dictionary, so that threads need no lock.
        others = [entry for entry in known.items() if entry[0] != key]
        self._results[kind] = dict([*others, (key, result)][-self._size :])
        return result


def is_under_jit() -> bool:
    return is_traced(jax.device_put(np.zeros((), bool)))


def _untraced(work: Callable[[], Result]) -> Result:
    """An enclosing `jit` would leave its tracers in the result."""
    with jax.ensure_compile_time_eval() if is_under_jit() else contextlib.nullcontext():
        return work()
