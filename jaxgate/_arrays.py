"""Precision, tracing, and the few array operations that every part shares."""

import contextlib
import functools
import gc
import re
import weakref
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import ParamSpec, TypeGuard, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from ._compiler import compiler_options
from ._devices import default_platform, host_device
from ._errors import warn
from ._kept import Kept
from ._meshes import cond, on_any_mesh, scan
from ._reporting import current_reporting
from ._trees import Constrained, already_validated, for_compilation, is_under_jit, is_validated, validated
from ._trees import is_traced as is_traced
from ._types import Flags, Numeric, Points, Reals, Stored, Tree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_TERMS_A_SUM = 2**12
_all_programs = weakref.WeakSet[Kept[Tree]]()

matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def floats(x: Numeric) -> Points:
    """`x` in the caller's precision, complex if it was."""
    return jnp.asarray(x, dtype=complex if jnp.iscomplexobj(x) else float)


def aligned(*values: Numeric) -> list[Points]:
    return list(jnp.broadcast_arrays(*map(floats, values)))


def in_float64() -> bool:
    return bool(jnp.result_type(float) == jnp.float64)


def epsilon() -> float:
    """The rounding error of the caller's precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def is_key(x: object) -> TypeGuard[Array]:
    return isinstance(x, Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def is_eager(tree: Tree) -> bool:
    """Whether work on `tree` runs now: nothing in it is traced, and no `jit` encloses the call."""
    default_platform()
    return not (is_traced(tree) or is_under_jit())


def known_value(x: Numeric) -> np.ndarray | None:
    """The value of `x` where there is one: outside any transformation, or under `grad` alone."""
    if is_traced(x):
        x = jax.lax.stop_gradient(x)
    return None if is_traced(x) else np.asarray(x)


def namespace(*values: Tree) -> ModuleType:
    """NumPy, which keeps float64, unless a value is traced."""
    return jnp if is_traced(values) else np


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Work in float64, on the CPU if the default device has none."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if default_platform() not in ("cpu", "gpu"):
            stack.enter_context(jax.default_device(host_device()))
        yield


def jitted(function: Callable[Arguments, Result], is_tuned: bool = False) -> Callable[Arguments, Result]:
    """`jit` that traces the arrays among the arguments, and keeps a bounded number of programs.

    If it `is_tuned`, it has the theory's compiler options, which JAX allows only outside any transformation.
    """
    programs = Kept[Callable[[list[Tree]], Result]]()
    _all_programs.add(programs)

    def program(structure: Tree, constants: list[Tree]) -> Callable[[list[Tree]], Result]:
        def on_arrays(arrays: list[Tree]) -> Result:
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


def rounded(x: Numeric) -> Array:
    """A float64 result in the caller's precision."""
    x = np.asarray(x)
    if x.dtype == np.float64 and not in_float64():
        with np.errstate(over="ignore"):
            narrow = x.astype(np.float32)
        if np.any(np.isinf(narrow) & np.isfinite(x)):
            warn("A result is too large for float32. Use jax.enable_x64, or a longer unit of time.")
        x = narrow
    return cast(Array, jax.device_put(x))


@jax.custom_jvp
def _reciprocal(x: Points) -> Points:
    return 1 / x


@_reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Points], tangents: tuple[Points]) -> tuple[Points, Points]:
    inverse = _reciprocal(*primals)
    return inverse, -(tangents[0] * inverse) * inverse


def ratio(numerator: Points | float, denominator: Points) -> Points:
    """A quotient whose derivatives hold in any unit. JAX's own square the denominator, which overflows."""
    return numerator * _reciprocal(denominator)


def divide(numerator: Points, denominator: Points) -> Points:
    """A `ratio` that is 0, with a finite gradient, where the denominator is."""
    zero = denominator == 0
    return jnp.where(zero, 0, ratio(numerator, jnp.where(zero, 1, denominator)))


def safe_log(x: Reals) -> Reals:
    """The logarithm, which is -inf with a finite gradient where `x` is not positive."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), -jnp.inf)


def stop_gradient(tree: Result) -> Result:
    """`tree` with no gradient."""
    return cast(Result, jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree))


def replaced(module: Result, **fields: Tree) -> Result:
    """A copy of an Equinox module with other values in these fields, which are not checked again."""
    return cast(
        Result,
        eqx.tree_at(
            lambda m: [getattr(m, name) for name in fields],
            module,
            list(fields.values()),
            is_leaf=lambda x: x is None,
        ),
    )


def map_in_batches(function: Callable[[Tree], Result], inputs: Tree, size: int) -> Result:
    """Apply a vectorised `function` to 1D `inputs`, `size` entries at a time, to bound its memory."""
    count = len(jax.tree.leaves(inputs)[0])
    if count <= size:
        return function(inputs)
    batches = jax.tree.map(lambda x: jnp.pad(x, (0, -count % size), "edge").reshape(-1, size), inputs)
    results = jax.lax.map(function, batches)
    return cast(Result, jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], results))


@jax.custom_batching.custom_vmap
def in_any_batch(flag: Flags) -> Flags:
    """Under `vmap`, one flag for all members. A loop on it need not choose between old and new states."""
    return flag


@in_any_batch.def_vmap
def _over_the_batch(size: int, batched: list[bool], flag: Flags) -> tuple[Flags, bool]:
    return in_any_batch(jnp.any(flag, axis=0) if batched[0] else flag), False


def scan_while(
    wanted: Callable[[Result, Tree], Flags],
    step: Callable[[Result, Tree], Result],
    carry: Result,
    inputs: Tree,
) -> Result:
    """A scan that skips the steps that are not wanted. Unlike a `while_loop`, it has a gradient.

    Under `vmap` a step is taken by all or none, so one more than was wanted must do no harm.
    """

    @jax.checkpoint
    def maybe(carry: Result, entry: Tree) -> tuple[Result, None]:
        is_wanted = in_any_batch(wanted(carry, entry))
        return cond(is_wanted, lambda: step(carry, entry), lambda: carry), None

    return scan(maybe, carry, inputs)[0]


def summed_by(places: Stored, values: Stored, size: int) -> Stored:
    """The sum of the `values` at each of `size` places, along the first axis."""
    if is_traced((places, values)):
        return _summed_in_jax(places, jnp.asarray(values), size)
    if values.ndim == 1:
        return np.bincount(places, values, size).astype(float)
    total = np.zeros((size, *values.shape[1:]))
    np.add.at(total, places, values)
    return total


def _summed_in_jax(places: Stored, values: Array, size: int) -> Array:
    """A scatter adds one term after another, and a long float32 sum would swallow the later terms.

    So a place with many terms gets several partial sums.
    """
    if is_traced(places):
        length = max(_TERMS_A_SUM, 4 * size)
        runs = -(-len(places) // length)
        if runs <= 1:
            return _scattered(places, values, size)
        in_runs = jnp.arange(len(places)) // length * size + places
        return _scattered(in_runs, values, runs * size).reshape(runs, size, *values.shape[1:]).sum(axis=0)
    known = np.asarray(places)
    if np.bincount(known).max(initial=0) <= _TERMS_A_SUM:
        return _scattered(known, values, size)
    pairs, partial = np.unique(np.arange(known.size) // _TERMS_A_SUM * size + known, return_inverse=True)
    return _summed_in_jax(pairs % size, _scattered(partial, values, pairs.size), size)


def _scattered(places: Stored, values: Array, size: int) -> Array:
    zeros = jnp.zeros((size, *values.shape[1:]), values.dtype)
    if len(values):
        # Under `vmap` over an explicit mesh, JAX scatters only into zeros that are batched like the values.
        zeros = jnp.where(False, stop_gradient(values[:1]), zeros)
    return zeros.at[places].add(values, mode="drop", wrap_negative_indices=False)


def looked_up(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`table[places]`, in pieces, so that NumPy's 64-bit copy of the places stays in the cache."""
    found = np.empty(places.shape, table.dtype)
    for piece, room in zip(*(np.array_split(x, 1 + places.size // 2**16) for x in (places, found))):
        table.take(piece, out=room, mode="clip")
    return found
