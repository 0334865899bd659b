"""A first derivative that one method gives quickly, whose own derivatives come from another."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from ..base.types import Tree

Arrays = Sequence[Array]
Linear = Callable[[Arrays, Arrays], Arrays]  # Of a point, and of a vector in which it is linear.


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """Two ways to one map. None of the functions may close over a traced value."""

    quick: Linear
    quick_transposed: Linear
    differentiable: Linear  # JAX must be able to transpose this one, and to differentiate it in the point.

    def __call__(self, point: Arrays, vector: Arrays) -> Arrays:
        arrays = [*point, *vector]
        size = len(point)
        program = jax.make_jaxpr(lambda *each: self.quick(each[:size], each[size:]))(*arrays)
        return list(_apply.bind(*arrays, ways=self, size=size, program=program))


def _run(*arrays: Array, program: Tree, **_: object) -> Arrays:
    return list(jaxpr_as_fun(program)(*arrays))


def _jvp(primals: Arrays, tangents: Tree, *, ways: LinearMap, size: int, program: Tree) -> Tree:
    moving = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Array) -> Arrays:
        arrays = list(primals)
        for place, value in zip(moving, values):
            arrays[place] = value
        return list(ways.differentiable(arrays[:size], arrays[size:]))

    return jax.jvp(of_moving, [primals[place] for place in moving], [tangents[place] for place in moving])


def _transposed(cotangents: Tree, *arrays: Tree, ways: LinearMap, size: int, program: Tree) -> Tree:
    likes = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in program.in_avals[size:]]

    def differentiable(point: Arrays, vector: Arrays) -> Arrays:
        return list(
            jax.linear_transpose(functools.partial(ways.differentiable, point), likes)(list(vector))[0]
        )

    back = LinearMap(ways.quick_transposed, ways.quick, differentiable)
    found = back(arrays[:size], [ad.instantiate_zeros(one) for one in cotangents])
    return [None] * size + [
        one if ad.is_undefined_primal(x) else None for one, x in zip(found, arrays[size:])
    ]


def _batched(
    arrays: Arrays, axes: Sequence[int | None], *, ways: LinearMap, size: int, program: Tree
) -> Tree:
    count = next(one.shape[axis] for one, axis in zip(arrays, axes) if axis is not None)
    arrays = [batching.bdim_at_front(one, axis, count) for one, axis in zip(arrays, axes)]
    each = LinearMap(*(jax.vmap(way) for way in (ways.quick, ways.quick_transposed, ways.differentiable)))
    results = each(arrays[:size], arrays[size:])
    return results, [0] * len(results)


_apply = Primitive("linear_map")
_apply.multiple_results = True
_apply.def_impl(_run)
_apply.def_abstract_eval(lambda *_, program, **__: program.out_avals)
ad.primitive_jvps[_apply] = _jvp
ad.primitive_transposes[_apply] = _transposed
batching.fancy_primitive_batchers[_apply] = lambda _, *arguments, **keywords: _batched(*arguments, **keywords)
mlir.register_lowering(_apply, mlir.lower_fun(_run, multiple_results=True))
