"""Precision, tracing and the checks on numbers that every part shares.

Parameters are kept as NumPy float64 and cast where they are used, so one object serves callers of
either precision.
"""

import contextlib
import functools
import numbers
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._compiler import compiler_options
from ._errors import InputError

# A NumPy array, or a JAX array while it is traced.
Values: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])

matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def floats(x: Values) -> Array:
    """`x` in the caller's precision, complex if it was."""
    return jnp.asarray(x, dtype=complex if jnp.iscomplexobj(x) else float)


def aligned(*values: Values) -> list[Array]:
    return list(jnp.broadcast_arrays(*map(floats, values)))


def in_float64() -> bool:
    return jnp.result_type(float) == jnp.float64


def is_traced(tree: Any) -> bool:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            try:
                np.asarray(leaf)
            except jax.errors.TracerArrayConversionError:
                return True
    return False


def _holds_tracer(x: Any) -> bool:
    # A long list of plain numbers is not worth flattening as a tree.
    return (isinstance(x, jax.Array) or len(x) < 10_000) and is_traced(x)


def is_eager(tree: Any) -> bool:
    """Whether work on `tree` runs now: nothing in it is traced, and no `jit` encloses the call."""
    return not is_traced((tree, jnp.zeros(())))


def known_value(x: Values) -> np.ndarray | None:
    """The value of `x` where there is one: outside any transformation, or under `grad` alone."""
    if is_traced(x):
        x = jax.lax.stop_gradient(x)
    return None if is_traced(x) else np.asarray(x)


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Work in float64, on the CPU if the default device has none."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if jax.default_backend() not in ("cpu", "gpu"):
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def compiled(function: Function) -> Function:
    """`filter_jit`, with compiler options where they are allowed: outside any transformation."""
    plain = eqx.filter_jit(function)
    jit: Any = eqx.filter_jit
    tuned = functools.cache(lambda: jit(function, compiler_options=compiler_options(jax.default_backend())))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (tuned() if is_eager(arguments) else plain)(*arguments)

    return cast(Function, call)


def precise(function: Function) -> Function:
    """Compile `function`. An untraced call works in float64 and rounds to the caller's precision."""
    run = compiled(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not is_eager(arguments):
            return run(*arguments)
        with float64():
            result = jax.device_get(run(*arguments))
        return jax.tree.map(rounded, result)

    return cast(Function, call)


def rounded(x: np.ndarray) -> Array:
    with np.errstate(over="ignore"):
        return jnp.asarray(x)


def argument(x: Values, name: str) -> Values:
    """`x` as an array, so that a new value never compiles again."""
    if isinstance(x, jax.Array | list | tuple) and _holds_tracer(x):
        return jnp.asarray(x)
    try:
        if x is None:
            raise TypeError
        copy = np.array(x, dtype=complex if np.iscomplexobj(x) else float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers, not {x!r}.") from None
    # Tables are cached by object, so an edit in place must fail rather than go unseen.
    copy.flags.writeable = False
    return copy


def namespace(*values: Values) -> Any:
    """NumPy, which keeps float64, unless a value is traced."""
    return jnp if is_traced(values) else np


def checked(x: Values, name: str, rule: str, holds: Callable[[Values], Values]) -> Values:
    """`x` as a real array whose entries are finite and satisfy `holds`, which `rule` puts in words."""
    x = argument(x, name)
    if np.iscomplexobj(x):
        raise InputError(f"{name} must be real, not complex.")
    value = known_value(x)
    if value is None:
        return _when_run(x, jnp.isfinite(x) & holds(x), f"{name} must be finite and {rule}.")
    wrong = np.flatnonzero(~(np.isfinite(value) & holds(value)))
    if wrong.size:
        where = f" at position {wrong[0]}" if value.ndim else ""
        raise InputError(f"{name} must be finite and {rule}, but is {value.flat[wrong[0]]:g}{where}.")
    return x


def positive(x: Values, name: str) -> Values:
    return checked(x, name, "positive", lambda v: v > 0)


def non_negative(x: Values, name: str) -> Values:
    return checked(x, name, "not negative", lambda v: v >= 0)


def require(x: Values, holds: Values, message: str) -> Values:
    """`x`, or an error where `holds` is false: at once if that is known, else when the program runs."""
    known = known_value(holds)
    if known is None:
        return _when_run(x, holds, message)
    if not known.all():
        raise InputError(message)
    return x


def _when_run(x: Values, holds: Array, message: str) -> Array:
    """An error needs a trip to the host, which stalls an accelerator and cannot be exported. There it is
    NaN."""
    return jax.lax.platform_dependent(
        jnp.asarray(x),
        jnp.all(holds),
        cpu=lambda x, good: eqx.error_if(x, ~good, message),
        default=lambda x, good: jnp.where(good, x, jnp.nan),
    )


def whole_number(x: Any, name: str, least: int = 1) -> int:
    """`x` as an int. A float such as 1e6 is welcome if it is whole."""
    if isinstance(x, jax.Array | np.ndarray) and x.shape == ():
        x = x.item()
    if isinstance(x, bool) or not isinstance(x, numbers.Real) or x % 1 != 0 or x < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {x!r}.")
    return int(cast(float, x))


def divide(numerator: Array, denominator: Array) -> Array:
    """A quotient that is 0, with a finite gradient, where the denominator is."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def map_in_batches(function: Callable[[Any], Any], inputs: Any, size: int) -> Any:
    """Apply a vectorised `function` to 1D `inputs`, `size` entries at a time, to bound its memory."""
    count = len(jax.tree.leaves(inputs)[0])
    if count <= size:
        return function(inputs)
    batches = jax.tree.map(lambda x: jnp.pad(x, (0, -count % size), "edge").reshape(-1, size), inputs)
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], jax.lax.map(function, batches))
