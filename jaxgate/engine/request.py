"""What `simulate` and `sample_passage` share: checked arguments, and a job with its budget."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._arrays import is_traced, positive, whole_number
from .._errors import InputError, warn
from ..model.gate import Gate
from ..model.line import Line
from ..model.walk import Walk
from .gates import tabulated
from .job import Job
from .jumps import typical_leg
from .plan import Plan, find_devices, plan_for
from .program import Motion, motion_of

Progress = Callable[[int, int], None]
DEFAULT_WALKERS = 100_000
# On the line some walkers outlast any budget, so it is fixed. Counted hops are far cheaper than timed ones.
_LINE_HOPS = {True: 2e9, False: 2.0**20}
_LINE_ROUNDS = 2**18


class Request:
    def __init__(
        self,
        walk: Walk,
        key: Any,
        max_time: float | None,
        max_hops: float | None,
        device: Any,
        lanes: int | None = None,
        threads: int | None = None,
    ):
        if not isinstance(walk, Walk):
            raise InputError(f"A simulation needs a Walk, not {type(walk).__name__}.")
        refuse_traced(walk, key)
        self.walk, self.key = walk, as_key(key)
        self.max_time = (
            np.inf if max_time is None or max_time == np.inf else float(positive(max_time, "max_time"))
        )
        self.max_hops = np.inf if max_hops is None else float(whole_number(max_hops, "max_hops"))
        self.devices = find_devices(device)
        self.plan: Plan = plan_for(self.devices, lanes, threads)

    def motion(self, count_only: bool = False) -> Motion:
        with jax.enable_x64(False):
            return motion_of(self.walk, self.plan, self.max_hops, count_only)

    def job(self, gate: Gate, walkers: int, leg: int = 0, count_only: bool = False) -> Job:
        refuse_traced(gate)
        motion, max_hops = self.motion(count_only), self.max_hops
        on_line, by_default = isinstance(self.walk.network, Line), max_hops == np.inf
        if on_line and by_default:
            max_hops = _LINE_HOPS[motion.summed is not None]
        job = Job(motion, tabulated(gate), leg, self.plan, self.devices, self.max_time, max_hops)
        if on_line and by_default:
            job.limit_rounds(_LINE_ROUNDS)
        elif by_default:
            job.set_budget(walkers, typical_leg(self.walk) / int(motion.jumps.stride))
        return job

    def warn_of_budget(self, stopped: int, walkers: int, hopeless: bool) -> None:
        if not stopped:
            return
        cause = "This simulation cannot finish: the reaction takes too many hops. " if hopeless else ""
        warn(
            f"{cause}{stopped} of {walkers} walkers hit the hop budget and are censored. Use solve "
            "(solve_passage) for the exact answer, or raise the budget with --max-hops (max_hops)."
        )


def refuse_traced(*arguments: Any) -> None:
    if is_traced([leaf for leaf in jax.tree.leaves(arguments) if not _is_key(leaf)]):
        raise InputError(
            "A simulation cannot run under jit, vmap or grad. Call sample_passage outside, and "
            "transform ReactionTime(passage, gate)."
        )


def _is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def as_key(key: Any) -> jax.Array:
    """A JAX key of either kind, or a seed."""
    if isinstance(key, jax.Array | np.ndarray) and key.shape == (2,) and key.dtype == np.uint32:
        key = jax.random.wrap_key_data(key)  # type: ignore[arg-type]
    if not _is_key(key):
        if isinstance(key, bool) or not isinstance(key, int | np.integer) or not 0 <= key < 2**64:
            raise InputError(f"key must be jax.random.key(seed), or a seed from 0 to 2^64 - 1, not {key!r}.")
        words = np.array(divmod(int(key), 2**32), np.uint32)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")  # type: ignore[arg-type]
    refuse_traced(jax.random.key_data(key))
    if key.shape:
        raise InputError(f"key must be one key, not an array of shape {key.shape}.")
    return key
