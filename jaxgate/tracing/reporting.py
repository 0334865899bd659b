"""How the code that this thread is tracing will report bad values and doubts."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator

from jax.experimental.xla_metadata import set_xla_metadata


class Reporting(enum.Enum):
    ON_A_CPU = "on_a_cpu"  # By a callback on a CPU. Elsewhere a bad value is NaN, and a doubt is left out.
    ON_EVERY_DEVICE = "on_every_device"  # By a callback.
    AS_NAN = "as_nan"  # A bad value is NaN, and so is a result that is in doubt.
    NEVER = "never"  # A bad value is NaN, and a doubt is left out.


_current = contextvars.ContextVar("reporting", default=Reporting.ON_A_CPU)


def current_reporting() -> Reporting:
    return _current.get()


@contextlib.contextmanager
def reporting(how: Reporting) -> Iterator[None]:
    token = _current.set(how)
    try:
        # Metadata is part of the key of every `jit`, so no function of the user's is reused in the wrong way.
        # `jax.make_user_context` would change all keys for good, and so compile every function again.
        with set_xla_metadata(jaxgate_reports=how.value):
            yield
    finally:
        _current.reset(token)
