"""Clear errors for the derivatives that a result does not have."""

from collections.abc import Callable
from typing import NoReturn, TypeVar, cast

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..base.errors import InputError
from ..base.types import Parameter, Reals, Tree
from .trees import is_traced, is_tracer

Result = TypeVar("Result")


def without_derivative(value: Result, source: Tree, message: str) -> Result:
    """`value`, or an error with this `message` if anything in `source` is being differentiated."""
    traced = [leaf for leaf in jax.tree.leaves(source) if is_tracer(leaf)]
    if not traced:
        return value
    same = jax.custom_jvp(lambda value, source: value)

    def tangent(primals: Tree, tangents: Tree) -> Tree:
        if not all(isinstance(one, SymbolicZero) for one in tangents[1]):
            raise InputError(message)
        return primals[0], tangents[0]

    same.defjvp(tangent, symbolic_zeros=True)
    return cast(Result, same(value, traced))


def first_derivative_only(x: Array, beside: Array, message: str) -> Array:
    """`x`. To differentiate a derivative in it again, in `x` or in what is `beside` it, is an error."""
    if not is_traced(x):
        return x
    same = jax.custom_jvp(lambda x, beside: x)

    def tangent(primals: Tree, tangents: Tree) -> Tree:
        if isinstance(tangents[0], SymbolicZero):
            return same(*primals), tangents[0]
        return without_derivative(primals[0], primals, message), tangents[0]

    same.defjvp(tangent, symbolic_zeros=True)
    return cast(Array, same(x, beside))


def reverse_mode_only(tree: Result, message: str) -> Result:
    """`tree`, whose derivatives are an error with this `message` unless they are taken in reverse mode."""
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda primals, tangents: (primals[0], _transposed_only.bind(tangents[0], message=message)))
    return cast(Result, jax.tree.map(lambda leaf: same(leaf) if is_traced(leaf) else leaf, tree))


def _refuse(*_: object, message: str) -> NoReturn:
    raise InputError(message)


# The identity on a tangent. Reverse mode transposes it away, and any other use of it is forward mode.
_transposed_only = Primitive("transposed_only")
_transposed_only.def_abstract_eval(lambda tangent, message: tangent)
_transposed_only.def_impl(_refuse)
ad.deflinear2(_transposed_only, lambda cotangent, _, message: [cotangent])
batching.fancy_primitive_batchers[_transposed_only] = _refuse
mlir.register_lowering(_transposed_only, _refuse)


def with_tangent_factor(x: Parameter, factor: Callable[[Reals], Parameter]) -> Parameter:
    """Return `x`, with its tangent multiplied by a `factor` of its value. A constant stays a constant."""
    if not is_traced(x):
        return x
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(
        lambda primals, tangents: (primals[0], tangents[0] * factor(jax.lax.stop_gradient(primals[0])))
    )
    return cast(Array, same(x))
