"""How a function of models is checked and compiled, in a bounded store and in either precision."""

import functools
import gc
import re
import weakref
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from ..base.types import Flags, Tree
from .arrays import float64, is_eager, known_value, rounded
from .compiler import compiler_options
from .devices import default_platform
from .kept import Kept
from .meshes import on_any_mesh, varying_like
from .reporting import current_reporting
from .trees import Constrained, already_validated, for_compilation, is_traced, is_validated, validated

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_all_programs = weakref.WeakSet[Kept[Tree]]()


def jitted(function: Callable[Arguments, Result], is_tuned: bool = False) -> Callable[Arguments, Result]:
    """`jit` that traces the arrays among the arguments, and keeps a bounded number of programs.

    If it `is_tuned`, it has the theory's compiler options, which JAX allows only outside any transformation.
    """
    programs = Kept[Callable[[list[Tree]], Result]]()
    _all_programs.add(programs)

    def program(structure: Tree, constants: list[Tree]) -> Callable[[list[Tree]], Result]:
        def on_arrays(arrays: list[Tree]) -> Result:
            arrays = varying_like(arrays, arrays)  # Those that were NumPy's are traced only from here on.
            leaves = [constant if array is None else array for array, constant in zip(arrays, constants)]
            arguments, keywords = jax.tree.unflatten(structure, leaves)
            return function(*arguments, **keywords)

        on_arrays.__name__ = getattr(function, "__name__", "compiled")
        return jax.jit(on_arrays, compiler_options=compiler_options(default_platform()) if is_tuned else None)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        constants = [leaf if array is None else None for leaf, array in zip(leaves, arrays)]
        kinds = tuple(
            (type(leaf), leaf) if array is None else (array.shape, array.dtype)
            for leaf, array in zip(leaves, arrays)
        )
        key: Tree = structure, kinds, current_reporting(), default_platform()
        return programs.get(key, lambda: program(structure, constants))(arrays)

    return call


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function through which the user's models, traced or not, enter a computation.

    The models are checked once. Every float of the result is NaN if one of them is invalid, and their arrays
    may lie on a mesh of devices.
    """

    def on_inputs(inputs: Tree) -> Result:
        checked = validated(inputs)
        arguments, keywords = checked
        with already_validated():
            result = function(*arguments, **keywords)
        return nan_if_invalid(result, checked)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return on_any_mesh(on_inputs, (arguments, keywords))

    return call


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """An `entry_point` that is `jitted`."""
    plain = jitted(function)
    tuned = jitted(function, is_tuned=True)

    @functools.wraps(function)
    @in_any_precision
    @entry_point
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        chosen = tuned if is_eager((arguments, keywords)) else plain
        given, named = for_compilation((arguments, keywords))
        return chosen(*given, **named)

    return call


def validity(checked: Tree) -> Flags:
    """Whether the models in `checked`, which has been `validated`, are valid.

    Where a check cannot raise, it turns the bad parameter into NaN.
    """
    is_valid = jnp.array(True)
    for parameter in _unknown_parameters(checked):
        is_valid &= ~jnp.any(jnp.isnan(parameter))
    return is_valid


def nan_if_invalid(result: Result, checked: Tree) -> Result:
    """`result`. If a model in `checked` is invalid, its floats and all their derivatives are NaN.

    NaN would not spread so far by itself: a comparison, a maximum or a draw turns it into a plausible number.
    """
    parameters = [] if is_validated() else _unknown_parameters(checked)
    if not parameters:
        return result
    is_valid = validity(checked)
    total = sum(jnp.sum(jnp.where(is_valid, 0, parameter)).astype(float) for parameter in parameters)
    nought = total * jnp.where(is_valid, 1, jnp.nan)

    def marked(leaf: Tree) -> Tree:
        is_float = isinstance(leaf, Array) and eqx.is_inexact_array(leaf)
        return leaf + nought.astype(leaf.dtype) if is_float else leaf

    return cast(Result, jax.tree.map(marked, result))


def _unknown_parameters(tree: Tree) -> list[Array]:
    """The floats of the models in `tree` that have no value yet. The others were checked at once."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Constrained))
    leaves = jax.tree.leaves([node for node in nodes if isinstance(node, Constrained)])
    return [x for x in leaves if eqx.is_inexact_array(x) and is_traced(x) and known_value(x) is None]


def in_any_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that runs the user's code, which may read NumPy arrays of its own.

    While compiled code holds such an array, JAX hands it to all other code in the same precision, and then
    fails on the mix.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except (TypeError, ValueError, jax.errors.JaxRuntimeError) as error:
            if not _is_a_mix_of_precisions(error):
                raise
        _detach_conversions()
        # The traces that hold the mix must not be found again. Those of the user's own functions cannot be
        # dropped, but metadata gives them another key.
        for programs in list(_all_programs):
            programs.clear()
        try:
            with set_xla_metadata(jaxgate_attempt="second"):
                return function(*arguments, **keywords)
        finally:
            _detach_conversions()

    return call


def _is_a_mix_of_precisions(error: Exception) -> bool:
    return len(set(re.findall(r"(?:\b|(?<=\dx))(?:float|int|f|i|s)(32|64)\b", str(error)))) > 1


def _detach_conversions() -> None:
    """Make JAX convert each NumPy array anew. Compiled code keeps the conversion that it has.

    JAX finds a conversion through a weak reference, and forgets it when that reference calls back.
    """
    for held in gc.get_objects():
        if issubclass(type(held), np.ndarray) and type(held).__module__.startswith("jax."):
            for reference in weakref.getweakrefs(held):
                if reference.__callback__ is not None:
                    reference.__callback__(reference)


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile `function`. An untraced call works in float64 and rounds to the caller's precision."""
    run = compiled(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not is_eager(arguments):
            return run(*arguments, **keywords)
        with float64():
            result = jax.device_get(run(*arguments, **keywords))
        return cast(Result, jax.tree.map(rounded, result))

    return call
