"""The two ways to run the walkers of a sampled passage: under the host's scheduler, or as a JAX function.

`passage.py` decides which legs are run and what is made of them.
"""

import abc
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csgraph

from ..base.types import Flags, Progress, Scalar
from ..laws.compression import BATCHES
from ..laws.sample import FEW_EVENTS, Sample, measured_stages
from ..model.process import Process
from ..model.walk import tail_exponents
from ..results.summary import Moments, Outcomes, Status
from .engine_model import EngineModel
from .loop.rounds import CENSORED
from .numbers.bits import folded, raw_key
from .options import RunOptions
from .runtime.cluster import Job
from .runtime.ensemble import Ensemble, warn_of_budget
from .runtime.scheduler import Scheduler
from .tails import Tails
from .traced import Limits, TracedEngine, Walkers, warned_if
from .traps import SampledMean, check_for_traps

Leg = TypeVar("Leg")

# With many targets a sample is kept in only so many batches, which still give the jackknife's error to 20%.
_FEWER_BATCHES = 16
# The host compresses this many walkers at a time, so that its memory stays flat.
_SLICE = 2**20
_CENSORED = (
    "Some walkers of the sampled passage passed max_time or max_hops and are censored, so means are only "
    "lower bounds, and curves are unknown from that time on."
)


class LegSampler(abc.ABC, Generic[Leg]):
    """Runs the legs of an ungated process. Leg 0 begins at the start, and leg 1 + k on leaving target k.

    The walkers of a leg depend on the key and on the number of that leg alone.
    """

    xp: ClassVar[ModuleType]
    # A sample grows with the square of the targets. Past the first number it is kept in fewer batches.
    many_targets: ClassVar[int]
    most_targets: ClassVar[int]

    def __init__(self, process: Process, counted: bool):
        """If the hops are `counted`, every wait is 1."""
        self._layout = process.layout
        self._counted = counted
        self._targets = len(process.targets)
        self._batches = BATCHES if self._targets <= self.many_targets else _FEWER_BATCHES

    @staticmethod
    @abc.abstractmethod
    def advice_for_more_targets(process: Process) -> str:
        """Return what to use in place of this sampler, for more than `most_targets`."""

    @abc.abstractmethod
    def run(self, leg: int) -> Leg:
        """Run the walkers of one leg."""

    @abc.abstractmethod
    def stages(self, leg: Leg) -> Scalar:
        """Return the `measured_stages` of a leg."""

    @abc.abstractmethod
    def compressed(self, legs: Sequence[Leg]) -> Sample:
        """Return all the legs as one sample. Its outcomes are the targets, and then censoring."""

    @abc.abstractmethod
    def warn_of_bias(self, legs: Sequence[Leg], sample: Sample, tails: Tails) -> None:
        """Warn of whatever only the finished legs show to bias the sample."""

    @abc.abstractmethod
    def unseen_outcomes(self, sample: Sample, tails: Tails) -> tuple[bool, ...]:
        """Return `Legs.unseen_outcomes`."""


class _HostLeg(NamedTuple):
    slices: list[Sample]
    moments: Moments  # Of the walkers that reached a target.
    stages: float
    over_budget: int


class HostSampler(LegSampler[_HostLeg]):
    """Runs the legs by the fastest scheme, on all threads and devices, and compresses them as they come."""

    xp: ClassVar[ModuleType] = np
    many_targets: ClassVar[int] = 32
    most_targets: ClassVar[int] = 160

    def __init__(
        self,
        process: Process,
        counted: bool,
        walkers: int,
        options: RunOptions,
        progress: Progress | None,
        job: Job | None,
    ):
        super().__init__(process, counted)
        model = EngineModel(
            process,
            is_accelerator=options.plan.is_accelerator,
            is_strict=options.max_hops < np.inf,
            count_only=counted,
        )
        # The scheme is chosen for the first passage and one return, since further returns are often short.
        self._ensemble = Ensemble(model, options, 2 * walkers)
        self._walkers = walkers
        self._all_walkers = (1 + self._targets) * walkers
        self._options = options
        self._progress = progress
        self._job = job

    @staticmethod
    def advice_for_more_targets(process: Process) -> str:
        exact = ", and solve_passage for every gate" if EngineModel(process).is_solvable() else ""
        return f"simulate takes any number for one gate at a time{exact}."

    def run(self, leg: int) -> _HostLeg:
        def report(done: int) -> None:
            if self._progress is not None:
                self._progress(leg * self._walkers + done, self._all_walkers)

        scheduler = Scheduler(self._ensemble, folded(raw_key(self._options.key_words), leg), leg)
        chunks = cast(Iterator[Outcomes], scheduler.batches(0, self._walkers, report, job=self._job))
        slices = []
        moments = Moments()
        stages = 1.0
        over_budget = 0
        for outcomes in _in_slices(chunks):
            ended = outcomes.times[outcomes.status == Status.REACTED]
            if not moments.size:
                stages = float(measured_stages(ended, self._counted))
            moments = moments.merged(Moments.of(ended))
            over_budget += outcomes.over_budget(self._options.max_time)
            slices.append(self._compressed_slice(outcomes))
        return _HostLeg(slices, moments, stages, over_budget)

    def _compressed_slice(self, outcomes: Outcomes) -> Sample:
        values = outcomes.times
        outcome = outcomes.targets.astype(np.int32)
        if outcomes.status.any():
            values = np.where(outcomes.status == Status.LOST, 0, values)
            outcome = np.where(outcomes.status == Status.LOST, -1, outcome)
            outcome = np.where(outcomes.status == Status.CENSORED, self._targets, outcome)
        if self._counted:
            values = values.astype(np.int64)
        batch = np.arange(values.size) % self._batches
        return Sample.of(values, batch, outcome, self._targets + 1, batches=self._batches)

    def stages(self, leg: _HostLeg) -> Scalar:
        return leg.stages

    def compressed(self, legs: Sequence[_HostLeg]) -> Sample:
        return Sample.stacked(
            [(row, piece) for row, leg in enumerate(legs) for piece in leg.slices], len(legs)
        )

    def warn_of_bias(self, legs: Sequence[_HostLeg], sample: Sample, tails: Tails) -> None:
        warn_of_budget(sum(leg.over_budget for leg in legs), self._all_walkers, self._ensemble)
        has_variance = self._counted or tails.exponent.min() > 2
        if sample.censored or not has_variance:
            return
        estimates = []
        for leg in legs:
            error = leg.moments.stderr() if leg.moments.size > 1 else 0.0
            estimates.append(SampledMean(leg.moments.mean, error, self._walkers))
        check_for_traps(self._ensemble.model, estimates, self._ensemble.cost * self._walkers, self._counted)

    def unseen_outcomes(self, sample: Sample, tails: Tails) -> tuple[bool, ...]:
        """A leg has one if it is heavy, or can be lost or lead to a target in a way that was hardly seen."""
        is_rarely_lost = tails.can_lose & (sample.lost.sum(axis=0) < FEW_EVENTS)
        has_unseen = np.asarray(is_rarely_lost | (tails.exponent < np.inf))
        trips = sample.weights[:, 1:, :-1].sum(axis=(0, 3))
        seen = np.isfinite(csgraph.shortest_path(trips >= FEW_EVENTS, unweighted=True))
        reach = self._layout.reach
        if reach is not None and not seen.all():
            # Targets that were seen to lead to the same ones lead to each other, so one search serves them.
            for target in np.unique(seen, axis=0, return_index=True)[1]:
                is_alike = np.all(seen == seen[target], axis=1)
                has_unseen[1:] |= is_alike & np.any(reach.targets_after(target) & ~seen[target])
        return tuple(has_unseen.tolist())


def _in_slices(chunks: Iterator[Outcomes]) -> Iterator[Outcomes]:
    """Yield the same walkers in slices of one size, so that no result depends on how the work was divided."""
    held: list[Outcomes] = []
    for outcomes in chunks:
        held.append(outcomes)
        while sum(part.times.size for part in held) >= _SLICE:
            whole = Outcomes.joined(held)
            yield whole.part(0, _SLICE)
            held = [whole.part(_SLICE)]
    if any(part.times.size for part in held):
        yield Outcomes.joined(held)


class TracedSampler(LegSampler[Walkers]):
    """Runs the legs under `jit`, `vmap` and `grad`. Its sample has a fixed size, which is far larger."""

    xp: ClassVar[ModuleType] = jnp
    many_targets: ClassVar[int] = 4
    most_targets: ClassVar[int] = 32

    def __init__(self, process: Process, counted: bool, limits: Limits, key: Array, is_valid: Flags):
        super().__init__(process, counted)
        self._engine = TracedEngine(process, limits, is_valid, counted)
        self._key = key

    @staticmethod
    def advice_for_more_targets(process: Process) -> str:
        return (
            f"Outside jit, vmap and grad it takes {HostSampler.most_targets}, and simulate takes any number."
        )

    def run(self, leg: int) -> Walkers:
        walkers = self._engine.walkers(self._key, leg)
        return warned_if(walkers.how == CENSORED, walkers, _CENSORED)

    def stages(self, leg: Walkers) -> Scalar:
        return measured_stages(leg.times, self._counted, jnp)

    def compressed(self, legs: Sequence[Walkers]) -> Sample:
        times, how, log_weights, _ = map(jnp.stack, zip(*legs))
        outcome = jnp.where(how == CENSORED, self._targets, how)
        return Sample.on_device(times, outcome, self._targets + 1, jnp.exp(log_weights), self._batches)

    def warn_of_bias(self, legs: Sequence[Walkers], sample: Sample, tails: Tails) -> None:
        """Do nothing: each leg carries its warning of censoring, and the search for traps needs the host."""

    def unseen_outcomes(self, sample: Sample, tails: Tails) -> tuple[bool, ...]:
        """The answer is static, and the sample is not known yet, so it goes by the model alone."""
        reach = self._layout.reach
        if reach is None or self._targets > 1:
            return (True,) * (1 + self._targets)
        return tuple((reach.losing() | (not self._is_known_to_be_light())).tolist())

    def _is_known_to_be_light(self) -> bool:
        if self._counted:
            return True
        exponents = tail_exponents(self._layout.waits())
        return exponents is not None and bool(np.all(exponents == np.inf))
