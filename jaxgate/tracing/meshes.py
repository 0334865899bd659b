"""What lets the same code run on one device and on a mesh of them.

Under `shard_map`, the type of an array says over which axes of the mesh it varies, and a loop must carry one
type throughout. The loops here begin with the type that their body gives. Off a mesh they are those of `lax`.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType

from ..base.types import Flags, Stored, Tree
from .trees import is_tracer

Carry = TypeVar("Carry")
Result = TypeVar("Result")
Axes = frozenset[Hashable]


def _is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes_of(tree: Tree) -> Axes:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    return Axes().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))


def _axes_of_result(function: Callable[..., Tree], *arguments: Tree) -> Axes:
    found: list[Axes] = []
    jax.eval_shape(lambda: found.append(_axes_of(function(*arguments))))
    return found[0]


def _varying(tree: Result, axes: Axes) -> Result:
    def cast_leaf(leaf: Tree) -> Tree:
        missing = axes - _axes_of(leaf)
        return jax.lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return cast(Result, jax.tree.map(cast_leaf, tree))


def varying_like(tree: Result, model: Tree) -> Result:
    """`tree`, with each traced array varying over the axes that any array of `model` varies over.

    The gradient of this cast adds up the devices' shares. Inside a loop or a branch, which the devices leave
    at different times, they would wait for each other for ever.
    """
    if not _is_manual():
        return tree
    traced, known = eqx.partition(tree, is_tracer)
    return cast(Result, eqx.combine(_varying(traced, _axes_of(model)), known))


def scan(
    step: Callable[[Carry, Tree], tuple[Carry, Result]],
    carry: Carry,
    inputs: Tree = None,
    length: int | None = None,
    unroll: int | bool = 1,
) -> tuple[Carry, Result]:
    if not _is_manual():
        return jax.lax.scan(step, carry, inputs, length, unroll=unroll)
    entry = jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), inputs)
    axes = _axes_of(carry) | _axes_of_result(step, carry, entry)

    def steady(carry: Carry, entry: Tree) -> tuple[Carry, Result]:
        carry, result = step(carry, entry)
        return _varying(carry, axes), result

    return jax.lax.scan(steady, _varying(carry, axes), inputs, length, unroll=unroll)


def while_loop(goes_on: Callable[[Carry], Flags], step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    if not _is_manual():
        return jax.lax.while_loop(goes_on, step, carry)
    axes = _axes_of(carry) | _axes_of_result(lambda carry: (goes_on(carry), step(carry)), carry)
    return jax.lax.while_loop(goes_on, lambda carry: _varying(step(carry), axes), _varying(carry, axes))


def fori_loop(first: Tree, end: Stored | int, step: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    if not _is_manual():
        return cast(Carry, jax.lax.fori_loop(first, end, step, carry))
    axes = _axes_of((end, carry)) | _axes_of_result(step, jnp.asarray(first), carry)

    def steady(index: Array, carry: Carry) -> Carry:
        return _varying(step(index, carry), axes)

    return cast(Carry, jax.lax.fori_loop(first, end, steady, _varying(carry, axes)))


def cond(flag: Stored | bool, if_true: Callable[[], Result], if_false: Callable[[], Result]) -> Result:
    if not _is_manual():
        return cast(Result, jax.lax.cond(flag, if_true, if_false))
    axes = _axes_of(flag) | _axes_of_result(lambda: (if_true(), if_false()))
    return cast(
        Result, jax.lax.cond(flag, lambda: _varying(if_true(), axes), lambda: _varying(if_false(), axes))
    )


def on_any_mesh(function: Callable[[Tree], Result], inputs: Tree) -> Result:
    """`function(inputs)`, where the traced `inputs` may lie on a mesh.

    On an explicit mesh JAX asks how each gather and scatter is sharded, even for an axis that `vmap` hides.
    So the compiler is left to choose.
    """
    inputs = varying_like(inputs, inputs)
    traced, known = eqx.partition(inputs, is_tracer)
    mesh = _explicit_mesh(traced)
    if mesh is None:
        return function(inputs)
    known_results: list[Tree] = []

    def on_traced(traced: Tree) -> Tree:
        results, rest = eqx.partition(function(eqx.combine(traced, known)), is_tracer)
        known_results.append(rest)
        return results

    with jax.sharding.use_abstract_mesh(mesh):
        results = jax.sharding.auto_axes(on_traced, axes=mesh.explicit_axes, out_sharding=jax.P())(traced)
    return cast(Result, eqx.combine(results, known_results[0]))


def _explicit_mesh(traced: Tree) -> AbstractMesh | None:
    """The mesh of the arrays in `traced`, if it has explicit axes."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(traced)]
    in_force = jax.sharding.get_abstract_mesh()
    if meshes and not in_force.empty:
        meshes = [in_force]
    return next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)


@contextlib.contextmanager
def off_the_mesh() -> Iterator[None]:
    """For work outside any transformation, which chooses its devices itself."""
    is_on_one = not jax.sharding.get_abstract_mesh().empty
    with jax.set_mesh(None) if is_on_one else contextlib.nullcontext():
        yield
