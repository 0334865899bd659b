"""`simulate` under `jit`, `vmap` and `grad`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError
from ..base.types import Flags, Key, Label, Numeric, Points, Reals
from ..engine.chain_walk import stepped
from ..engine.gradients.zeros import differentiable_gate, differentiable_layout
from ..engine.loop.rounds import CENSORED, LOST
from ..engine.options import resolution_of, run_options
from ..engine.tails import tail_of_reaction
from ..engine.traced import DEFAULT_HOPS, Limits, Taken, TracedEngine, warned_if
from ..inputs.checks import as_array, as_key, non_negative, whole_number
from ..inputs.labels import chosen_among
from ..laws.sample import Sample, measured_stages
from ..laws.staircase import Steps
from ..laws.transform import Transform
from ..model.description import describe
from ..model.gate import Gate
from ..model.gate_kinds import TargetGates
from ..model.process import Process, lower
from ..model.sampled import SampledTimes
from ..model.ungated import KnownLegs, Leg, LegTransform
from ..model.waiting import Waiting
from ..model.walk import Walk
from ..results.run import Record, Run
from ..results.summary import Estimate, Outcomes, Status
from ..results.totals import Totals
from ..results.weighted import WeightedWalkers
from ..tracing.arrays import floats, is_traced, stop_gradient
from ..tracing.compiling import entry_point, validity
from ..tracing.signals import cautioned
from ..tracing.trees import Memo
from .settings import settings_of

_STREAM = "traced:2"
_records = Memo(1)


def traced_run(walk: Walk, gate: Gate, limits: Limits, key: Array) -> "TracedRun":
    """Simulate as a pure JAX function."""
    made_by = stop_gradient((walk, gate, jax.random.key_data(key)))
    return TracedRun(None, *_simulated(walk, gate, key, limits), made_by, limits)


@entry_point
def _simulated(walk: Walk, gate: Gate, key: Array, limits: Limits) -> tuple[WeightedWalkers, Taken]:
    process = stepped(Process(differentiable_layout(walk), differentiable_gate(gate.kinetics))).process
    engine = TracedEngine(process, limits, validity((walk, gate)))
    walkers = engine.walkers(key)
    if limits.max_hops == np.inf:
        message = (
            f"Some walkers made {DEFAULT_HOPS:.0e} hops and are censored. Give max_hops to change that limit."
        )
        walkers = warned_if((walkers.how == CENSORED) & (walkers.times < limits.max_time), walkers, message)
    how = walkers.how
    status = jnp.select([how == LOST, how == CENSORED], [Status.LOST, Status.CENSORED], Status.REACTED)
    tail = tail_of_reaction(process, jnp)
    weighted = WeightedWalkers(
        times=walkers.times,
        status=status.astype(jnp.int8),
        reacted_at=jnp.maximum(how, -1),
        log_weights=walkers.log_weights,
        jump=walkers.jump,
        can_lose=jnp.asarray(tail.can_lose),
        tail_exponent=floats(tail.exponent),
        targets=len(process.targets),
        resolution=resolution_of(process.layout),
    )
    return weighted, engine.taken


class TracedRun(Run):
    """A `Run` that is a pytree of arrays. Its statistics are those of `Run`, over `WeightedWalkers`.

    After `vmap` its leaves and its statistics have one more leading axis. Once it is returned from the traced
    function, it also makes a `Record`, and so can do all that a run outside `jit` can.
    """

    _walkers: WeightedWalkers
    _taken: Taken
    _made_by: tuple[Walk, Gate, Array]
    _limits: Limits = eqx.field(static=True)

    def _totals(self) -> Totals:
        return self._walkers

    def _steps(self) -> Steps:
        return self._walkers

    def _is_one_known_run(self) -> bool:
        return not is_traced(self) and self._walkers.times.ndim == 1

    @property
    def record(self) -> Record:
        if not self._is_one_known_run():
            raise InputError(
                "This needs one run whose values are known. Return the run from the traced function, and "
                "take one member of a batch with jax.tree.map(lambda x: x[k], runs)."
            )
        return _records.of_arrays("record", self, self._on_host)

    def _on_host(self) -> Record:
        walk, gate, words = self._made_by
        max_hops = None if self._limits.max_hops == np.inf else self._limits.max_hops
        options = run_options(walk, 0, self._limits.max_time, max_hops, None)
        settings = settings_of(stepped(lower(walk, gate.kinetics)).process, options)
        position = int(self._taken.position)
        stream = f"{_STREAM}:{self._taken.texts[position]}"
        settings = dataclasses.replace(settings, key=tuple(np.asarray(words).tolist()), stream=stream)
        outcomes = Outcomes.empty(self.walkers, len(self.targets))
        outcomes.times[:] = self.times
        outcomes.status[:] = self.status
        outcomes.targets[:] = self.reacted_at
        return Record(
            settings, lambda: describe(walk, gate), outcomes, explanation=self._taken.explanations[position]
        )

    @property
    def times(self) -> Any:
        walkers = self._walkers
        return walkers.underived(jnp.where(walkers.status == Status.LOST, jnp.inf, walkers.times), "times")

    @property
    def status(self) -> Any:
        return self._walkers.underived(self._walkers.status, "status")

    @property
    def reacted_at(self) -> Any:
        return self._walkers.underived(self._walkers.reacted_at, "reacted_at")

    @property
    def walkers(self) -> int:
        return self._limits.walkers

    @property
    def reacted(self) -> Any:
        return self._walkers.underived(self._count(Status.REACTED), "reacted")

    @property
    def censored(self) -> Any:
        return self._count(Status.CENSORED)

    @property
    def lost(self) -> Any:
        return self._walkers.underived(self._count(Status.LOST), "lost")

    def _count(self, status: Status) -> Array:
        return jnp.sum(self._walkers.status == status, axis=-1)

    @property
    def targets(self) -> tuple[Label, ...]:
        return self._made_by[0].targets

    @property
    def method(self) -> str:
        return "hops"

    @property
    def complete(self) -> bool:
        return True

    # A run outside `jit` takes the next four from its compressed sample, whose derivatives would be coarser
    # than these plain averages, and which has no axes for a batch.

    def moment(self, n: int) -> Estimate:
        order = whole_number(n, "n", 0)
        walkers = self._walkers
        value = walkers.average(walkers.times**order)
        if order == 0:
            return value
        return walkers.checked(walkers.if_moment_exists(order, value), "this moment is only a lower bound")

    def laplace(self, s: Numeric) -> Points:
        s = as_array(s, "s")
        value = self._walkers.laplace(s)
        return cautioned(value, *self._walkers.doubt_of_transform(s, value, 1 - value))

    def complement(self, s: Numeric) -> Points:
        s = as_array(s, "s")
        complement = self._walkers.complement(s)
        return cautioned(complement, *self._walkers.doubt_of_transform(s, 1 - complement, complement))

    def laplace_bounds(self, s: Numeric) -> tuple[Reals, Reals]:
        s = non_negative(s, "s")
        low = self._walkers.laplace(s)
        return low, low + self._walkers.left_open(s)

    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        return self.quantile(jax.random.uniform(as_key(key), shape))

    def empirical(self) -> Any:
        """Return the times as a law. While the run is traced, that is the run itself."""
        return self if is_traced(self) else super().empirical()

    def has_gates_on_targets(self) -> bool:
        return isinstance(self._made_by[1].kinetics, TargetGates)

    def as_transform(self) -> Transform:
        if not is_traced(self):
            return super().as_transform()
        return self._transform_of(self._walkers.weights(), self._walkers.can_lose)

    def given(self, target: Label) -> Any:
        if not is_traced(self):
            return super().given(target)
        is_chosen = jnp.append(chosen_among(self.targets, target), 0)[self._walkers.reacted_at]
        return Leg(self._transform_of(self._walkers.weights() * is_chosen, jnp.array(False)))

    def _transform_of(self, weights: Reals, can_lose: Flags) -> LegTransform:
        """Return the transform of the times with these `weights`, as that of a passage with one leg."""
        walkers = self._walkers
        is_censored = walkers.status == Status.CENSORED
        message = "Some walkers are censored, so the transform leaves them out."
        times = cautioned(walkers.times, is_censored, message)
        outcome = jnp.select([walkers.status == Status.LOST, is_censored], [-1, 1], 0)
        sample = Sample.on_device(times[None], outcome[None], 2, weights[None])
        exponent = walkers.tail_exponent[None]
        leg = SampledTimes(sample, floats(can_lose)[None], exponent, measured_stages(times, xp=jnp), ())
        return LegTransform(KnownLegs(leg, Waiting((), 0), (0,)), 0)

    def __repr__(self) -> str:
        if not self._is_one_known_run():
            return f"Run(walkers={self.walkers}, traced or batched)"
        return super().__repr__()
