"""The arguments that `simulate` and `sample_passage` share, checked."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, Device

from ..base.errors import Argument, InputError
from ..base.types import Devices, Key, Tree
from ..inputs.checks import as_key, of_type, one_number, whole_number
from ..laws.parametric import Parametric
from ..model.gate import Gate, paper_gates
from ..model.line import Line
from ..model.walk import Layout, Walk
from ..results.resolution import time_resolution
from ..tracing.arrays import is_eager, is_traced
from ..tracing.devices import find_devices
from .engine_model import EngineModel
from .hops.hopping import MOST_TARGETS
from .plan import DevicePlan, plan_for

DEFAULT_WALKERS = 100_000
MEMORY_ADVICE = "Use fewer walkers or lanes, a smaller network, or the CPU."
# The engine works in float32. These powers of ten leave room for the sums and products that it takes.
_LAW_DECADES = 30
_RATE_DECADES = 25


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
    """Check the arguments, find the devices, and plan the work for them."""
    of_type(walk, Walk, "walk")
    devices = find_devices(device)
    key = as_key(key)
    hops = np.inf if max_hops is None else float(whole_number(max_hops, "max_hops"))
    return RunOptions(
        key, jax.random.key_data(key), time_limit(max_time), hops, devices, plan_for(devices, lanes, threads)
    )


def time_limit(max_time: float | None) -> float:
    """Return `max_time` as a checked number, which is inf for no limit."""
    return (
        np.inf if max_time is None or np.array_equal(max_time, np.inf) else one_number(max_time, "max_time")
    )


def needs_tracing(walk: Walk, gate: Gate | None, options: RunOptions) -> bool:
    """Return whether a simulation is inside `jit`, `vmap` or `grad`. A traced `Line` is refused."""
    if isinstance(walk.network, Line) and is_traced((walk.network, walk.setup.starts)):
        raise InputError(
            "A simulation on a Line needs its bias and its starts as plain numbers. Make the walk outside "
            "the traced function, or use solve, or a long chain."
        )
    return not is_eager((walk, gate, options.key_words))


def refuse_host_options(**given: bool) -> None:
    """Raise if a traced simulation was given an option that needs the host. Each keyword flags one."""
    for name, is_given in given.items():
        if is_given:
            raise InputError(
                Argument(name),
                " needs the host, so it cannot be used under jit, vmap or grad. Leave it out, or simulate "
                "outside the transformation.",
            )


def check_model(model: EngineModel) -> None:
    """Raise unless the engine's 32 bits can hold the model, as far as its values are known."""
    if len(model.layout.targets) > MOST_TARGETS:
        raise InputError(f"A simulation takes at most {MOST_TARGETS:,} targets.")
    _check_range(paper_gates(model.gate).flip_rates, "gate rates", _RATE_DECADES)
    _check_range(model.events, "reset, decay and reaction_rate", _RATE_DECADES)
    for law in (*model.waits.laws, *model.dwells.laws):
        if isinstance(law, Parametric):
            _check_range(law, f"the parameters of {type(law).__name__}", _LAW_DECADES)


def _check_range(values: Tree, name: str, decades: int) -> None:
    for leaf in jax.tree.leaves(values):
        known = np.zeros(0) if is_traced(leaf) else np.asarray(leaf)
        positive = known[known > 0]
        if positive.size and not 10.0**-decades <= positive.min() <= positive.max() <= 10.0**decades:
            raise InputError(
                f"A simulation needs {name} between 1e-{decades} and 1e{decades}. Change the unit of time."
            )


def resolution_of(layout: Layout) -> float:
    """Return the relative distance within which two simulated times of this walk count as equal."""
    return time_resolution(type(law).__name__ for law in layout.waiting.laws)
