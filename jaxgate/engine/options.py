"""The arguments that `simulate` and `sample_passage` share, checked."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, Device

from ..base.errors import Argument, InputError
from ..base.types import Devices, Key
from ..inputs.checks import as_key, of_type, one_number, whole_number
from ..model.gate import Gate
from ..model.walk import Layout, Walk
from ..results.resolution import time_resolution
from ..tracing.arrays import is_eager
from ..tracing.devices import find_devices
from .plan import DevicePlan, plan_for

DEFAULT_WALKERS = 100_000
MEMORY_ADVICE = "Use fewer walkers or lanes, a smaller network, or the CPU."


class RunOptions(NamedTuple):
    key: Array
    key_words: Array
    max_time: float
    max_hops: float
    devices: list[Device]
    plan: DevicePlan


def run_options(
    walk: Walk,
    key: Key,
    max_time: float | None,
    max_hops: float | None,
    device: Devices,
    lanes: int | None = None,
    threads: int | None = None,
) -> RunOptions:
    of_type(walk, Walk, "walk")
    devices = find_devices(device)
    key = as_key(key)
    hops = np.inf if max_hops is None else float(whole_number(max_hops, "max_hops"))
    return RunOptions(
        key, jax.random.key_data(key), time_limit(max_time), hops, devices, plan_for(devices, lanes, threads)
    )


def time_limit(max_time: float | None) -> float:
    return (
        np.inf if max_time is None or np.array_equal(max_time, np.inf) else one_number(max_time, "max_time")
    )


def needs_tracing(walk: Walk, gate: Gate | None, options: RunOptions) -> bool:
    """Whether a simulation is inside `jit`, `vmap` or `grad`."""
    return not is_eager((walk, gate, options.key_words))


def refuse_host_options(**given: bool) -> None:
    """Each keyword says whether that option was given to a traced simulation."""
    for name, is_given in given.items():
        if is_given:
            raise InputError(
                Argument(name),
                " needs the host, so it cannot be used under jit, vmap or grad. Leave it out, or simulate "
                "outside the transformation.",
            )


def resolution_of(layout: Layout) -> float:
    """See `time_resolution`."""
    return time_resolution(type(law).__name__ for law in layout.waiting.laws)
