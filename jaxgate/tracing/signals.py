"""Errors and warnings from code that is traced, where the values are known only when it runs.

Either takes a callback to the host. That stalls an accelerator and cannot be exported, so by default only a
CPU makes it. Elsewhere a bad value is NaN, and `with_doubt` gives the doubts as data.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError, held_warnings, warn
from ..base.types import Flags, Stored
from .arrays import in_any_batch, is_traced, known_value
from .compiling import jitted
from .meshes import on_any_mesh
from .reporting import Reporting, current_reporting, reporting
from .trees import already_validated

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


@contextlib.contextmanager
def checks_on_every_device() -> Iterator[None]:
    """Inside this block, jitted code warns and raises on a GPU or TPU as it does on a CPU.

    The device then waits for the host at each check, and the code cannot be exported. A function that was
    compiled outside the block is compiled again inside it.

    Returns:
        A context manager.

    Examples:
        >>> with jg.checks_on_every_device():
        ...     density = jax.jit(jg.Gamma(2.0).pdf)(1.0)
    """
    with reporting(Reporting.ON_EVERY_DEVICE):
        yield


def with_doubt(function: Callable[Arguments, Result]) -> Callable[Arguments, tuple[Result, Flags]]:
    """Turn the `AccuracyWarning`s of a function into a flag, which needs no callback on any device.

    A traced function is computed a second time, with NaN for each number that is in doubt. So it may take up
    to twice as long, and its result must be floats that a NaN would reach. A bad traced value gives NaN, on a
    CPU too.

    Args:
        function: Any JAX function that calls jaxgate.

    Returns:
        A function of the same arguments. It gives the result, and whether that holds a NaN or would have come
        with a warning.

    Examples:
        >>> def mean(key):
        ...     return jg.simulate(jg.Walk(jg.ring(8), 4, 0), None, 100, key, max_time=5.0).mean()
        >>> value, is_doubtful = jax.jit(jg.with_doubt(mean))(jax.random.key(0))
        >>> bool(is_doubtful)
        True
    """

    @functools.wraps(function)
    def flagged(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> tuple[Result, Flags]:
        with held_warnings() as messages:
            with reporting(Reporting.NEVER):
                result = marked = function(*arguments, **keywords)
            if is_traced(result):
                with reporting(Reporting.AS_NAN):
                    marked = function(*arguments, **keywords)
        floats = [leaf for leaf in jax.tree.leaves(marked) if eqx.is_inexact_array(leaf)]
        if is_traced(result) and not floats:
            raise InputError("with_doubt needs a function whose result holds floats.")
        flags = [bool(messages), *(jnp.any(jnp.isnan(leaf)) for leaf in floats)]
        return result, jnp.any(jnp.array(flags))

    return flagged


@contextlib.contextmanager
def exploring() -> Iterator[None]:
    """In code that is traced here, a bad value becomes NaN, from which an optimiser can step back."""
    with reporting(Reporting.NEVER), already_validated(False):
        yield


def _reported(report: Callable[[], Array]) -> Array:
    """The number 1, from `report` where a callback is allowed.

    As a factor it is needed by the gradient too, so `jit` cannot drop the callback.
    """
    how = current_reporting()
    if how is Reporting.ON_A_CPU:
        return cast(Array, jax.lax.platform_dependent(cpu=report, default=_one))
    return report() if how is Reporting.ON_EVERY_DEVICE else _one()


def _one() -> Array:
    return jnp.ones((), jnp.float32)


def guarded(x: Stored, holds: Flags, message: str) -> Array:
    """`x`, or an error unless all of `holds` is true. With no callback, it and its slope are NaN."""
    x = jnp.asarray(x)
    return x * _one_or_nan(jnp.all(holds), message).astype(x.dtype)


@jitted
def _one_or_nan(is_good: Flags, message: str) -> Array:
    one = _reported(lambda: eqx.error_if(_one(), ~is_good, message))
    return jnp.where(is_good, one, jnp.nan)


def cautioned(result: Result, doubtful: Flags | np.ndarray | bool, message: str) -> Result:
    """`result`, after an `AccuracyWarning` if any entry is `doubtful`."""
    known = known_value(doubtful)
    if known is not None:
        _warn_if(known, message)
    if current_reporting() is Reporting.AS_NAN and (known is None or known.any()):
        one = jnp.where(jnp.any(doubtful), jnp.nan, _one())
    elif known is None:
        one = on_any_mesh(lambda flag: _one_after_warning(flag, message), jnp.any(doubtful))
    else:
        return result
    return cast(Result, jax.tree.map(lambda x: one.astype(jnp.result_type(x)) * x, result))


def _warn_if(flags: Stored, message: str) -> np.ndarray:
    # A callback gets JAX's arrays, and any operation of JAX's on them could wait for the callback itself.
    if np.asarray(flags).any():
        warn(message)
    return np.ones((), np.float32)


@jitted
def _one_after_warning(is_doubtful: Flags, message: str) -> Array:
    # A batch makes one call with one flag. On one core, a callback with a large input can wait for ever.
    is_doubtful = in_any_batch(is_doubtful)

    def on_host() -> Array:
        report = functools.partial(_warn_if, message=message)
        shape = jax.ShapeDtypeStruct((), np.float32)
        return cast(Array, jax.pure_callback(report, shape, is_doubtful))

    return _reported(lambda: jax.lax.cond(is_doubtful, on_host, _one))
