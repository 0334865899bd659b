"""How the work is shaped for a device."""

import os
from typing import Any, NamedTuple

import jax

from .._arrays import whole_number
from .._errors import InputError

# Narrower vectors would leave lanes to a scalar loop, whose functions may round differently.
_LANE_GRAIN = 64
_BYTES_A_LANE = 1024


class Plan(NamedTuple):
    pools: tuple[int, ...]  # The numbers of lanes: a pool shrinks to the next for its last walkers.
    chunk: int  # The most walkers whose results are on a device at once.
    threads: int  # For each device.
    least_hops: int  # In one round. An accelerator's host waits once a round.
    unroll: int
    stored_bits: bool  # Made ahead for several steps, which suits a CPU's caches, or else in the step.
    rounds_a_call: int  # Times one step's cost; it bounds the time between progress reports.


def cpu_plan(devices: int = 1) -> Plan:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Plan((1024, 64), 2**18, max(1, cores // devices), 1, 1, True, 2**15)


def accelerator_plan(memory: int = 8 * 2**30) -> Plan:
    """Uses about a tenth of `memory`."""
    lanes = min(2**19, 1 << max(14, (memory // 10 // _BYTES_A_LANE).bit_length() - 1))
    return Plan((lanes, 2**12), 16 * lanes, 1, 128, 32, False, 2**14)


def plan_for(devices: list[Any], lanes: int | None, threads: int | None) -> Plan:
    if devices[0].platform == "cpu":
        plan = cpu_plan(len(devices))
    else:
        plan = accelerator_plan((devices[0].memory_stats() or {}).get("bytes_limit", 8 * 2**30))
    if lanes is not None:
        lanes = -(-whole_number(lanes, "lanes") // _LANE_GRAIN) * _LANE_GRAIN
        plan = plan._replace(pools=(lanes, *(pool for pool in plan.pools[1:] if pool < lanes)))
    return plan if threads is None else plan._replace(threads=whole_number(threads, "threads"))


def find_devices(device: Any) -> list[Any]:
    """All local devices of a back end ("cpu", "gpu", "tpu" or the default), or the ones given."""
    if isinstance(device, jax.Device):
        return [device]
    if isinstance(device, list | tuple) and device:
        return list(device)
    try:
        return jax.local_devices(backend=device)
    except (RuntimeError, AssertionError):
        raise InputError(
            f"JAX finds no {device!r} device here; its default is {jax.default_backend()!r}. An accelerator "
            "needs the extra cuda12, cuda13 or tpu, as in: pip install '.[cuda13]'."
        ) from None
