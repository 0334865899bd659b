"""The arguments that `simulate` and `sample_passage` share, checked."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, Device

from ..base.errors import Argument, InputError
from ..base.types import Devices, Key, Tree
from ..inputs.checks import as_key, of_type, one_number, whole_number
from ..laws.parametric import Parametric
from ..model.events import LOST, START, Events
from ..model.gate import Gate
from ..model.gate_kinds import paper_gates
from ..model.network import Network
from ..model.unbounded import Hypercubic, Unbounded
from ..model.walk import Layout, Walk
from ..results.resolution import time_resolution
from ..tracing.arrays import is_eager, is_traced, known_value
from ..tracing.devices import find_devices
from .engine_model import EngineModel
from .gating.by_hop import SLOWEST_FORGETTING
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
    time = time_limit(max_time)
    if isinstance(walk.network, Hypercubic) and time == hops == np.inf:
        _check_that_walks_end(walk.layout.events, walk.network)
    return RunOptions(key, jax.random.key_data(key), time, hops, devices, plan_for(devices, lanes, threads))


def _check_that_walks_end(events: Events, lattice: Hypercubic) -> None:
    if not (events.may_lead_to(START) or events.may_lead_to(LOST)):
        raise InputError(
            f"In {lattice.name} a walker can wander for longer than any simulation runs, so this one needs ",
            Argument("max_time"),
            ", unless resets or decay end every walk. solve needs no limit.",
        )


def time_limit(max_time: float | None) -> float:
    """Return `max_time` as a checked number, which is inf for no limit."""
    return (
        np.inf if max_time is None or np.array_equal(max_time, np.inf) else one_number(max_time, "max_time")
    )


def needs_tracing(walk: Walk, gate: Gate | None, options: RunOptions) -> bool:
    """Return whether a simulation is inside `jit`, `vmap` or `grad`. A traced lattice is refused."""
    if isinstance(walk.network, Unbounded) and is_traced((walk.network, walk.setup.starts)):
        raise InputError(
            "A simulation on a Line, a Plane or Space needs the starts and any bias as plain numbers. Make "
            "the walk outside the traced function, or use solve, or a finite lattice."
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
    if model.counts_hops_for_gate:
        _check_hop_gate(model)
    _check_range(model.events, "reset, decay and reaction_rate", _RATE_DECADES)
    for law in (*model.waits.laws, *model.dwells.laws):
        if isinstance(law, Parametric):
            _check_range(law, f"the parameters of {type(law).__name__}", _LAW_DECADES)


def _check_hop_gate(model: EngineModel) -> None:
    """Raise unless a lane's count of hops tells all that the gate needs."""
    flips = known_value(paper_gates(model.gate).flip_rates)
    if flips is not None and 0 < min(flips.sum(), 2 - flips.sum()) < SLOWEST_FORGETTING:
        raise InputError(
            f"This simulation needs p + q at least {SLOWEST_FORGETTING:g} from 0 and from 2. Use solve."
        )
    network = model.layout.network
    if not isinstance(network, Network):
        return
    known = known_value(network.weights)
    ways_out = np.bincount(network.topology.sources, None if known is None else known, network.nodes)
    if not ways_out[model.layout.transit].all():
        raise InputError(
            "With Gate.discrete, resets and waits that are not exponential, a simulation needs a way out of "
            "every node but the targets. Use reset_gate=True, or solve."
        )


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
