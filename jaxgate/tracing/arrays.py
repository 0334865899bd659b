"""Precision, tracing, and the few array operations that every part shares."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TypeGuard, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import warn
from ..base.types import Flags, Numeric, Points, Reals, Stored, Tree
from .devices import default_platform, host_device
from .meshes import cond, scan
from .trees import is_traced as is_traced
from .trees import is_under_jit

Result = TypeVar("Result")
_TERMS_A_SUM = 2**12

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


def support(x: Stored) -> np.ndarray:
    """Return a mask of the entries of `x` that may be above 0. Where `x` is traced, that is all of them."""
    return np.ones(x.shape, bool) if is_traced(x) else np.asarray(x) > 0


def may_be_positive(x: Stored) -> bool:
    """Return whether some entry of `x` is above 0, or is not known yet."""
    return is_traced(x) or bool((x > 0).any())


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


def quotient(numerator: Stored, denominator: Stored) -> Stored:
    """A `ratio` that stays in NumPy, and so in float64, unless a part of it is traced."""
    if is_traced((numerator, denominator)):
        return ratio(floats(numerator), floats(denominator))
    return numerator / denominator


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
