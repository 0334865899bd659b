"""How the work is shaped for a device."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import NamedTuple

from jax import Device

from ..inputs.checks import whole_number
from ..results.tally import MOST_WALKERS
from ..tracing.devices import is_accelerator

FEW_WALKERS = 2048  # Up to so many, a CPU spends longer on set-up than on the walkers.
# Narrower vectors would leave lanes to a scalar loop, whose functions may round differently.
_LANE_GRAIN = 64
_BYTES_A_LANE = 1024  # An allowance for a lane's state and the temporary arrays of its round.
_MOST_FURTHER_BYTES = 2**28  # For what the lanes of one pool remember of gates on single targets.
# In nanoseconds. A longer run repays the compilation of more sizes of pool. With slower walkers, the last
# of a pool take as long as several fillings of it, so they move to a smaller pool at once.
LONG_RUN = 1e8
_SLOW_WALKER = 300.0
# A full accelerator is as fast as so many cores, and a step of one lane alone takes it as long as so many do.
_CORES_AN_ACCELERATOR = 100
_LONE_STEP = 500
_FILLINGS = 2  # With fewer, a wide pool is half empty for most of its life.


class DevicePlan(NamedTuple):
    """The sizes of the pools and chunks on one kind of device. None of them changes a walker."""

    pools: tuple[int, ...]  # The numbers of lanes: a pool shrinks to the next for its last walkers.
    chunk: int  # The most walkers whose results are on a device at once.
    threads: int  # For each device.
    # An accelerator's host waits at every turn of a loop or a branch, so its rounds are long and fixed.
    is_accelerator: bool
    steps_a_call: int  # It bounds the time between progress reports.
    wide: int = 0  # The lanes of a larger pool, for a run that repays its compilation.
    # Calls that a pool spends on its last few walkers before a smaller one is worth compiling.
    patience: int = 24

    def paying_for(self, walkers: int) -> float:
        """Return how many walkers one core would step in the time that this device takes for these.

        An accelerator steps many at once, but the slowest walker takes it as long as it takes alone.
        """
        if not self.is_accelerator:
            return walkers
        return walkers / _CORES_AN_ACCELERATOR + _LONE_STEP * math.log(1 + walkers)

    def for_work(self, walkers: int, cost: float) -> "DevicePlan":
        """Return the plan for walkers that each `cost` so many nanoseconds on one core.

        On a CPU a kernel's start costs as much as 100 lanes, so wide pools are the quickest while they are
        full. Each size must be compiled, so a short run keeps to one.
        """
        if self.is_accelerator or walkers * cost < LONG_RUN:
            return self
        stays_full = self.wide and walkers >= _FILLINGS * self.wide * self.threads
        pools = (self.wide, *self.pools) if stays_full else self.pools
        return self._replace(pools=pools, patience=0 if cost > _SLOW_WALKER else self.patience)

    def for_walkers(self, walkers: int) -> "DevicePlan":
        """Return the plan with a small chunk for a few walkers, since to clear a large one takes longer."""
        return self if self.is_accelerator or walkers > FEW_WALKERS else self._replace(chunk=FEW_WALKERS)

    def holding(self, bytes_a_lane: int) -> "DevicePlan":
        """Return the plan with no pool so large that this further memory would not fit."""
        most = max(_LANE_GRAIN, _MOST_FURTHER_BYTES // max(1, bytes_a_lane) // _LANE_GRAIN * _LANE_GRAIN)
        pools = tuple(dict.fromkeys(min(pool, most) for pool in self.pools))
        return self._replace(pools=pools, wide=self.wide if self.wide <= most else 0)

    def fitted(self, walkers: int) -> "DevicePlan":
        """Return the plan with no more room than these walkers need, if another size is worth compiling."""
        pools = self.pools[sum(pool >= walkers for pool in self.pools[1:]) :]
        if not self.is_accelerator:
            return self if self.patience else self._replace(pools=pools)
        sizes = (pools[0], 4 * pools[0], self.chunk)
        return self._replace(pools=pools, chunk=min(size for size in sizes if size >= walkers))


def usable_cores() -> int:
    """Return the number of cores that the affinity allows, within the quota of a container."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(
        1, min([cores, *map(math.ceil, core_quotas(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")))])
    )


@functools.cache
def core_quotas(root: Path, membership: Path) -> list[float]:
    """Return the quotas, in cores, of this process's control group and those above it (cgroups 1 or 2)."""
    found = []
    lines = list[str]()
    with contextlib.suppress(OSError):
        lines = membership.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(
                    int, " ".join((root / controllers / group / name).read_text() for name in names).split()
                )
                if quota > 0:
                    found.append(quota / period)
    return found


def cpu_plan(devices: int = 1) -> DevicePlan:
    """Return the plan for a CPU whose cores are shared among so many `devices`."""
    threads = max(1, usable_cores() // devices)
    return DevicePlan(
        pools=(512, 128), chunk=2**18, threads=threads, is_accelerator=False, steps_a_call=2**14, wide=2048
    )


def accelerator_plan(memory: int = 8 * 2**30) -> DevicePlan:
    """Return a plan that uses about a fifth of `memory`.

    One thread reads a chunk out while the other runs the next.
    """
    lanes = min(MOST_WALKERS // 16, 1 << max(14, (memory // 10 // _BYTES_A_LANE).bit_length() - 1))
    pools = (*(lanes >> shift for shift in (0, 2, 4) if lanes >> shift > 2**12), 2**12)
    return DevicePlan(pools=pools, chunk=16 * lanes, threads=2, is_accelerator=True, steps_a_call=2**14)


def plan_for(devices: list[Device], lanes: int | None, threads: int | None) -> DevicePlan:
    """Return the plan for these devices, with any `lanes` and `threads` that the user set."""
    if not is_accelerator(devices[0].platform):
        plan = cpu_plan(len(devices))
    else:
        plan = accelerator_plan((devices[0].memory_stats() or {}).get("bytes_limit", 8 * 2**30))
    if lanes is not None:
        lanes = -(-whole_number(lanes, "lanes") // _LANE_GRAIN) * _LANE_GRAIN
        plan = plan._replace(pools=(lanes, *(pool for pool in plan.pools[1:] if pool < lanes)), wide=0)
    return plan if threads is None else plan._replace(threads=whole_number(threads, "threads"))
