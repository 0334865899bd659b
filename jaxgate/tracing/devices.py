"""Which devices JAX has, and why not the others."""

import contextlib
import functools
import importlib
import importlib.util
import pkgutil
import warnings
from collections.abc import Iterator

import jax
from jax import Device

from ..base.errors import Argument, InputError
from ..base.types import Devices

_HOST_PLATFORMS = ("cpu",)
_EXTRAS = "An accelerator needs its driver, and the extra cuda12, cuda13 or tpu: pip install '.[cuda13]'."


def find_devices(device: Devices) -> list[Device]:
    """The devices given, or all local ones of a back end ("cpu", "gpu" or "tpu").

    With None it is the device of an enclosing `jax.default_device`, or else the default back end.
    """
    if device is None:
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = [device] if isinstance(device, Device) else device
    if isinstance(devices, list | tuple) and devices and all(isinstance(one, Device) for one in devices):
        return list(devices)
    if not (device is None or isinstance(device, str)):
        raise InputError(Argument("device"), f' must be "cpu", "gpu", "tpu" or JAX devices, not {device!r}.')
    platform = default_platform() if device is None else device
    try:
        return list(jax.local_devices(backend=platform))
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"JAX finds no {platform!r} device here. {_why_not(error)} {_EXTRAS}") from None


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


@contextlib.contextmanager
def within_memory(advice: str) -> Iterator[None]:
    """Turns a device's lack of memory into a `MemoryError` that says what to lower."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not is_out_of_memory(error):
            raise
        cause = str(error).strip().splitlines()[0][:200]
        raise MemoryError(f"The device has run out of memory. {advice} ({cause})") from None


def host_device() -> Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError(
            "This needs a CPU device beside the accelerator, and JAX_PLATFORMS leaves it out. Set "
            f"JAX_PLATFORMS={jax.config.jax_platforms},cpu."  # type: ignore[attr-defined]
        ) from None


def default_platform() -> str:
    """The platform on which JAX would now put a new array."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return _first_platform()
    return str(chosen if isinstance(chosen, str) else chosen.platform)


def is_accelerator(platform: str) -> bool:
    return platform not in _HOST_PLATFORMS


@functools.cache
def _first_platform() -> str:
    """JAX falls back on the CPU in silence when it cannot start an accelerator, even one it was told to."""
    asked = (jax.config.jax_platforms or "").split(",")[0]  # type: ignore[attr-defined]
    try:
        platform = jax.local_devices(backend=asked or None)[0].platform
    except (RuntimeError, AssertionError) as error:
        subject = f"{asked!r}, which JAX_PLATFORMS asks for" if asked else "its back end"
        raise InputError(
            f"JAX cannot start {subject}. {_why_not(error)} {_EXTRAS} JAX_PLATFORMS=cpu does without."
        ) from None
    if platform == "cpu" and not asked and (failures := _failed_plugins()):
        warnings.warn(
            f"This runs on the CPU, because an accelerator did not start. {failures} JAX_PLATFORMS=cpu or "
            "--device cpu chooses the CPU without this warning.",
            RuntimeWarning,
            stacklevel=2,
        )
    return str(platform)


def _why_not(error: Exception) -> str:
    return _failed_plugins() or (
        f"JAX says: {str(error).rstrip('.')}." if str(error) else "It sees no device."
    )


def _failed_plugins() -> str:
    """A sentence on each installed back end that is not running."""
    folder = importlib.util.find_spec("jax_plugins")
    names = [one.name for one in pkgutil.iter_modules(folder.submodule_search_locations)] if folder else []
    causes = []
    for name in names + (["tpu"] if bool(importlib.util.find_spec("libtpu")) else []):
        try:
            jax.local_devices(backend=name.removeprefix("xla_").rstrip("0123456789"))
        except (RuntimeError, AssertionError) as error:
            cause = str(error) or "it sees no device"
            if name in names and "failed to initialize" not in cause:
                cause = _error_of_plugin(name) or cause
            causes.append(f"{name}: {' '.join(cause.split()).rstrip('.')}.")
    return " ".join(causes)


def _error_of_plugin(name: str) -> str:
    """JAX only logs it, so the plug-in is asked again."""
    try:
        importlib.import_module(f"jax_plugins.{name}").initialize()
    except Exception as error:
        return "" if "already" in str(error).lower() else str(error)
    return ""
