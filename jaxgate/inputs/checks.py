"""Checks on what callers give. A value of a plausible but unmeant type is refused, never reinterpreted.

A `name` that is an identifier is an argument's, and the error carries it as data.
"""

import numbers
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import Argument, InputError, Part
from ..base.types import Foreign, Numeric, Stored
from ..tracing.arrays import is_key, is_traced, known_value
from ..tracing.signals import guarded

Rule = Callable[[Foreign], Foreign]  # Elementwise, on NumPy and JAX arrays alike.


def _subject(name: str) -> Part:
    return Argument(name) if name.isidentifier() else name


def as_array(x: object, name: str, *, booleans: bool = False) -> Stored:
    """`x` as a float or complex array, so that a new value never compiles again."""
    # A long list of plain numbers is not worth flattening as a tree.
    if (isinstance(x, Array) or (isinstance(x, list | tuple) and len(x) < 10_000)) and is_traced(x):
        values: Stored = jnp.asarray(x)
        _refuse_unmeant(x, values.dtype.kind, name, booleans)
        return values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(float)
    try:
        if x is None:
            raise TypeError
        _refuse_unmeant(x, "", name, booleans)
        values = np.asarray(x)
        _refuse_unmeant(x, values.dtype.kind, name, booleans)
        copy = np.array(values, dtype=complex if values.dtype.kind == "c" else float)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            _subject(name), f" must be a number or an array of numbers, not {x!r:.200}."
        ) from None
    # Models are immutable.
    copy.flags.writeable = False
    return copy


def _refuse_unmeant(x: object, kind: str, name: str, booleans: bool) -> None:
    if kind == "b" and not booleans:
        raise InputError(_subject(name), " must be numbers, not true or false.")
    if kind in ("m", "M") or (hasattr(x, "magnitude") and hasattr(x, "units")):
        raise InputError(_subject(name), " must be plain numbers in one unit of time, with no unit attached.")
    if np.ma.is_masked(x):
        raise InputError(_subject(name), " has masked entries. Leave them out, or fill them in.")


def checked(x: object, name: str, rule: str, holds: Rule, *, booleans: bool = False) -> Stored:
    """`x` as a real array whose entries are finite and satisfy `holds`, which `rule` puts in words."""
    x = as_array(x, name, booleans=booleans)
    if np.iscomplexobj(x):
        raise InputError(_subject(name), " must be real, not complex.")
    value = known_value(x)
    if value is None:
        return guarded(x, jnp.isfinite(x) & holds(x), f"{name} must be finite and {rule}.")
    wrong = np.flatnonzero(~(np.isfinite(value) & holds(value)))
    if wrong.size:
        where = f" at position {wrong[0]}" if value.ndim else ""
        raise InputError(
            _subject(name), f" must be finite and {rule}, but is {value.flat[wrong[0]]:g}{where}."
        )
    return x


def positive(x: object, name: str) -> Stored:
    return checked(x, name, "positive", lambda v: v > 0)


def non_negative(x: object, name: str, *, booleans: bool = False) -> Stored:
    return checked(x, name, "not negative", lambda v: v >= 0, booleans=booleans)


def probability(x: object, name: str, *, booleans: bool = False) -> Stored:
    return checked(x, name, "between 0 and 1", lambda v: (v >= 0) & (v <= 1), booleans=booleans)


def one_number(x: object, name: str, check: Callable[[object, str], Stored] = positive) -> float:
    """A single value that is known now."""
    value = check(x, name)
    if value.ndim or is_traced(value):
        raise InputError(_subject(name), " must be one plain number.")
    return float(value)


def whole_number(x: object, name: str, least: int = 1) -> int:
    """`x` as an int. A float such as 1e6 is welcome if it is whole."""
    if isinstance(x, Array | np.ndarray) and x.shape == () and not is_traced(x):
        x = x.item()
    if isinstance(x, bool) or not isinstance(x, numbers.Real) or x % 1 != 0 or x < least:
        raise InputError(_subject(name), f" must be a whole number of at least {least}, not {x!r}.")
    return int(cast(float, x))


def switch(x: object, name: str) -> bool:
    """True or False. Text such as "no" would count as true."""
    if not (x is None or (isinstance(x, numbers.Integral | np.bool_) and x in (0, 1))):
        raise InputError(_subject(name), f" must be True or False, not {x!r}.")
    return bool(x)


def optional_switch(x: object, name: str) -> bool | None:
    return None if x is None else switch(x, name)


def of_type(x: object, kind: type, name: str, hint: str = "") -> None:
    if not isinstance(x, kind):
        raise InputError(_subject(name), f" must be a {kind.__name__}, not {type(x).__name__}.{hint}")


def require(x: Stored, holds: Stored | np.bool_ | bool, message: str) -> Stored:
    """`x`, or an error where `holds` is false: at once if that is known, else when the program runs."""
    known = known_value(holds)
    if known is None:
        return guarded(x, jnp.asarray(holds), message)
    if not known.all():
        raise InputError(message)
    return x


def as_key(key: object) -> Array:
    """One JAX key, from a key of either kind or a seed."""
    if isinstance(key, Array | np.ndarray) and key.shape == (2,) and key.dtype == np.uint32:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not is_key(key):
        if isinstance(key, bool) or not isinstance(key, int | np.integer) or not 0 <= key < 2**64:
            raise InputError(
                Argument("key"), f" must be jax.random.key(seed), or a seed from 0 to 2^64 - 1, not {key!r}."
            )
        return cast(
            Array,
            jax.random.wrap_key_data(
                jax.device_put(np.array(divmod(int(key), 2**32), np.uint32)), impl="threefry2x32"
            ),
        )
    if key.shape:
        raise InputError(Argument("key"), f" must be one key, not an array of shape {key.shape}.")
    return key


def as_times(t: Numeric) -> Stored:
    t = as_array(t, "t")
    if np.iscomplexobj(t) or (isinstance(t, np.ndarray) and np.isnan(t).any()):
        raise InputError("Times must be real numbers, not NaN or complex.")
    return t
