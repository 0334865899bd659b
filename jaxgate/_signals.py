"""Errors and warnings from code that is traced, where the values are known only when it runs.

Either takes a callback to the host. That stalls an accelerator and cannot be exported, so by default only a
CPU makes it.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arrays import known_value
from ._errors import warn
from ._trees import already_validated
from ._types import Flags, Stored

Result = TypeVar("Result")
# These are part of the key of every `jit`, so that no function is reused in the wrong mode.
_on_every_device = jax.make_user_context(False)
_exploring = jax.make_user_context(False)


@contextlib.contextmanager
def checks_on_every_device() -> Iterator[None]:
    """Inside this block, jitted code warns and raises on a GPU or TPU as it does on a CPU.

    The device then waits for the host at each check, and the code cannot be exported. A function that was
    compiled outside the block is compiled again inside it.

    Returns:
        A context manager.

    Example:
        >>> with jg.checks_on_every_device():
        ...     density = jax.jit(jg.Gamma(2.0).pdf)(1.0)
    """
    with _on_every_device(True):
        yield


@contextlib.contextmanager
def exploring() -> Iterator[None]:
    """In code that is traced here, a bad value becomes NaN, from which an optimiser can step back."""
    with _exploring(True), already_validated(False):
        yield


def _where_allowed(with_callback: Callable[[], Array], without: Callable[[], Array]) -> Array:
    if _exploring.value:
        return without()
    if _on_every_device.value:
        return with_callback()
    return cast(Array, jax.lax.platform_dependent(cpu=with_callback, default=without))


def guarded(x: Stored, holds: Flags, message: str) -> Array:
    """`x`, or an error unless all of `holds` is true. Where there is no callback, it is NaN."""
    x = jnp.asarray(x)
    is_good = jnp.all(holds)
    return _where_allowed(lambda: eqx.error_if(x, ~is_good, message), lambda: jnp.where(is_good, x, jnp.nan))


def cautioned(result: Result, doubtful: Flags | np.ndarray | bool, message: str) -> Result:
    """`result`, after an `AccuracyWarning` if any entry is `doubtful`."""

    def report(flags: np.ndarray) -> np.ndarray:
        if np.any(flags):
            warn(message)
        return np.ones(np.shape(flags), np.float32)

    known = known_value(doubtful)
    if known is not None:
        report(known)
        return result
    is_doubtful = jnp.any(doubtful)

    def on_host() -> Array:
        shape = jax.ShapeDtypeStruct((), np.float32)
        return cast(Array, jax.pure_callback(report, shape, is_doubtful, vmap_method="expand_dims"))

    def silent() -> Array:
        return jnp.ones((), jnp.float32)

    one = _where_allowed(lambda: jax.lax.cond(is_doubtful, on_host, silent), silent)
    # As a factor it is needed by the gradient too, so `jit` cannot drop the callback.
    return cast(Result, jax.tree.map(lambda x: one * x, result))
