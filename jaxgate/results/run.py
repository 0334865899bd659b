"""The result of a direct simulation."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Integer

from .._version import __version__
from ..base.errors import InputError, warn
from ..base.explanation import Explanation
from ..base.types import Json, Key, Label, Reals, Vector
from ..inputs.checks import of_type, switch, whole_number
from ..inputs.labels import chosen_among
from ..laws.censoring import of_curve
from ..laws.empirical import Empirical, Provenance, SortedSteps
from ..laws.staircase import Staircase, Steps
from ..laws.transform import Tail, Transform
from ..markov.routes import Enough, Pairs, Pathway
from ..tracing.signals import cautioned
from .explaining import explain_saved
from .reactive import reactive_hops, why_unknown
from .resolution import time_resolution
from .summary import Estimate, Outcomes, Status, Summary, blocks
from .totals import SummaryTotals, Totals
from .traffic import Recording


@dataclasses.dataclass(frozen=True)
class Settings:
    """How a run was made, and what its model proves: a sample can miss a rare loss or a heavy tail."""

    key: tuple[int, ...]
    targets: tuple[Label, ...]
    device: str
    stream: str  # With the key and the model, this fixes every walker.
    max_time: float | None
    max_hops: float | None
    can_lose: bool
    tail_exponent: float | None  # None for a light tail.
    version: str = __version__

    @property
    def seed(self) -> int | None:
        """The argument of `jax.random.key` that gives this key."""
        return self.key[0] << 32 | self.key[1] if len(self.key) == 2 else None

    @property
    def exponent(self) -> float:
        """The exponent of the tail, which is infinite for a light one."""
        return np.inf if self.tail_exponent is None else self.tail_exponent

    def has_moment(self, order: int) -> bool:
        return self.exponent > order


@dataclasses.dataclass(eq=False)
class Record:
    """What a `Run` holds: its walkers, or only their summary."""

    settings: Settings
    describe: Callable[[], dict[str, Json]]
    outcomes: Outcomes | None
    streamed: Summary | None = None
    complete: bool = True
    under_way: Json = None  # After an interruption, the engine's work on the walkers that come next.
    recording: Recording | None = None
    explanation: Explanation | None = None  # Files do not keep it.

    def __reduce__(self) -> tuple[type["Record"], tuple[object, ...]]:
        fields = self.outcomes, self.streamed, self.complete, self.under_way, self.recording
        return Record, (self.settings, self.model.copy, *fields, self.explanation)

    def kept(self) -> Outcomes:
        if self.outcomes is None:
            raise InputError("This run did not keep its times. Simulate with keep_times=True.")
        return self.outcomes

    @functools.cached_property
    def model(self) -> dict[str, Json]:
        return self.describe()

    @functools.cached_property
    def summary(self) -> Summary:
        if self.outcomes is None:
            assert self.streamed is not None
            return self.streamed
        summary = Summary(len(self.settings.targets))
        for begin, end in blocks(self.outcomes.times.size):
            summary.add(self.outcomes.part(begin, end))
        return summary

    @functools.cached_property
    def empirical(self) -> Empirical:
        provenance = Provenance(
            self.settings.can_lose,
            self.settings.exponent,
            time_resolution(law["law"] for law in self.model["waiting"]),
            outlasts_horizon=True,
        )
        if self.outcomes is not None:
            censored = self.outcomes.status == Status.CENSORED
            return Empirical(self.outcomes.times, censored=censored, _provenance=provenance)
        times, status, counts = self.summary.grouped()
        lost = self.summary.walkers - counts.sum()
        if lost:
            times = np.append(times, np.inf)
            status = np.append(status, 0)
            counts = np.append(counts, lost)
        return Empirical(times, censored=status, counts=counts, _provenance=provenance)


class Run(Staircase):
    """The fates of simulated walkers, and the `Law` of their reaction times.

    A censored walker's time is when it was stopped, and a lost walker's is infinite. The statistics of a run
    are floats and NumPy arrays. Those of a run that was traced are JAX arrays with unbiased derivatives.

    `simulate` and `load_run` make a run. `Run(record)` makes one from the `record` of another.

    Examples:
        >>> run = jg.simulate(jg.Walk(jg.ring(8), start=4, target=0), None, 1000)
        >>> run.times.shape, run.reacted
        ((1000,), 1000)
    """

    _record: Record | None = eqx.field(static=True)

    @property
    def record(self) -> Record:
        """For jaxgate's own use."""
        assert self._record is not None
        return self._record

    def explain(self) -> str:
        """Return a few lines: the scheme, why it was chosen, its device, and how accurate it is."""
        settings = self.record.settings
        return str(self.record.explanation or explain_saved(settings.stream, settings.device))

    @property
    def times(self) -> Vector:
        """The time of each walker, in float64."""
        return self.record.kept().times

    @property
    def status(self) -> Integer[np.ndarray, " walkers"]:
        """A `Status` for each walker."""
        return self.record.kept().status

    @property
    def reacted_at(self) -> Integer[np.ndarray, " walkers"]:
        """For each walker, the position in `targets` at which it reacted, or -1."""
        return self.record.kept().targets

    @property
    def walkers(self) -> int:
        """The number of walkers that were simulated."""
        outcomes = self.record.outcomes
        return self.record.summary.walkers if outcomes is None else outcomes.times.size

    @property
    def reacted(self) -> int:
        """The number of walkers that reacted."""
        return self.record.summary.count(Status.REACTED)

    @property
    def censored(self) -> int:
        """The number of walkers that were stopped by `max_time` or `max_hops`."""
        return self.record.summary.count(Status.CENSORED)

    @property
    def lost(self) -> int:
        """The number of walkers that can no longer reach a target."""
        return self.record.summary.count(Status.LOST)

    @property
    def targets(self) -> tuple[Label, ...]:
        """The labels of the targets."""
        return self.record.settings.targets

    @property
    def device(self) -> str:
        """The kind of device on which the walkers ran, such as "cpu"."""
        return self.record.settings.device

    @property
    def method(self) -> str:
        """Either "hops" if they were simulated, or "exact" if the walkers were drawn from the solved law."""
        return "exact" if self.record.settings.stream.startswith("exact") else "hops"

    @property
    def seed(self) -> int | None:
        """The seed that gives the run's key, if there is such a seed."""
        return self.record.settings.seed

    @property
    def version(self) -> str:
        """The version of jaxgate that made the run."""
        return self.record.settings.version

    @property
    def model(self) -> dict[str, Json]:
        """The network, the walk and the gate, as plain data."""
        return self.record.model

    @property
    def complete(self) -> bool:
        """Whether the run is whole. It is False for a checkpoint, which holds the first walkers of a run."""
        return self.record.complete

    def mean(self) -> Estimate:
        """Return the mean time. It is infinite if a walker can be lost or the tail is heavy.

        With censored walkers it is a lower bound, and comes with a warning.
        """
        totals = self._totals()
        mean = totals.if_moment_exists(1, totals.not_lost().mean)
        return totals.checked(mean, "this mean is only a lower bound")

    def stderr(self) -> Estimate:
        """Return the standard error of the mean."""
        totals = self._totals()
        error = totals.if_moment_exists(2, totals.not_lost().stderr(totals.xp))
        return totals.checked(error, "this error leaves out the rest of their times")

    def variance(self) -> Estimate:
        """Return the unbiased variance of the times. It is infinite if that of the model is."""
        totals = self._totals()
        variance = totals.if_moment_exists(2, totals.not_lost().variance(totals.xp))
        return totals.checked(variance, "this variance leaves out the rest of their times")

    def mean_if_reacted(self) -> Estimate:
        """Return the mean time of the walkers that reacted."""
        totals = self._totals()
        reacted = totals.reacted()
        is_undefined = (reacted.size == 0) & (totals.tail_exponent > 1)
        totals.refuse_if(is_undefined, "No walker reacted, so there is no mean over those that did.")
        mean = totals.if_moment_exists(1, reacted.mean, of_reacted=True)
        return totals.checked(mean, "this mean leaves out the slowest walkers")

    def stderr_if_reacted(self) -> Estimate:
        """Return the standard error of `mean_if_reacted`."""
        totals = self._totals()
        error = totals.if_moment_exists(2, totals.reacted().stderr(totals.xp), of_reacted=True)
        return totals.checked(error, "this error leaves out the slowest walkers")

    def reaction_probability(self) -> Estimate:
        """Return the share of the walkers that reacted."""
        totals = self._totals()
        return totals.checked(totals.share(Status.REACTED), "this probability is only a lower bound")

    def splitting(self) -> Estimate:
        """Return the share of the walkers that reacted at each of `targets`."""
        totals = self._totals()
        return totals.checked(totals.shares_by_target(), "these probabilities are only lower bounds")

    def tail(self) -> Tail:
        """Return the power law of the survival at long times, with the exponent that the model proves.

        If a walker can be lost, the exponent is 0 and the amplitude is the share of lost walkers. A sample
        does not give the amplitude of any other power law, which is then NaN.
        """
        totals = self._totals()
        xp = totals.xp
        exponent = xp.where(totals.can_lose, 0.0, totals.tail_exponent)
        amplitude = xp.where((totals.tail_exponent == np.inf) | (totals.tail_exponent == 0), 0.0, np.nan)
        amplitude = xp.where(totals.can_lose, totals.share(Status.LOST), amplitude)
        tail = Tail(totals.as_result(exponent), totals.as_result(amplitude))
        doubt = totals.doubt(0.0, "the probability of never ending is not known", applies=totals.can_lose)
        return cautioned(tail, *doubt)

    def given(self, target: Label) -> "Run":
        """Return the `Run` of the walkers that reacted on this `target`, or on one of a list of them.

        It needs the times. It has `occupancy` and `flux` only if those are all the walkers of a recorded run.
        """
        record = self.record
        is_chosen = np.append(chosen_among(self.targets, target), 0)[record.kept().targets] > 0
        if not is_chosen.any():
            raise InputError(f"No walker reacted on {target!r}, so there is no time given that.")
        self._warn_if_censored("the time given the target leaves out the slowest walkers")
        outcomes = Outcomes(*(column[is_chosen] for column in record.kept()))
        settings = dataclasses.replace(
            record.settings, can_lose=False, stream=f"{record.settings.stream}:given"
        )
        recording = record.recording if is_chosen.all() else None
        return Run(Record(settings, record.describe, outcomes, recording=recording))

    def occupancy(self, by_state: bool = False) -> np.ndarray:
        """Return the mean time that a walker spent on each node, in a run with `record=True`.

        Args:
            by_state: Whether to give a column for each state of the gate.

        Returns:
            An array in the order of the network's `labels`. If all walkers reacted, it sums to the mean.

        Examples:
            >>> run = jg.simulate(jg.Walk(jg.chain(3), start=2, target=0), None, 10_000, record=True)
            >>> run.occupancy().round().tolist()
            [0.0, 2.0, 2.0]
        """
        sums = self._time_by_batch(by_state)
        if not self.record.settings.has_moment(1):
            warn("The waits have no finite mean, so on some nodes the occupancy grows with the walkers.")
        return self.recording().traffic.mean(sums)

    def occupancy_stderr(self, by_state: bool = False) -> np.ndarray:
        """Return the standard error of `occupancy(by_state)`. It is infinite if the time's variance is."""
        errors = self.recording().traffic.stderr(self._time_by_batch(by_state))
        return errors if self.record.settings.has_moment(2) else np.where(errors > 0, np.inf, 0)

    def flux(self, net: bool = False, *, edges: Pairs | None = None, reactive: bool = False) -> np.ndarray:
        """Return the mean number of hops along each edge, in a run with `record=True`. A reset is no hop.

        Args:
            net: Whether to subtract the hops back, so that one direction of each edge is negative.
            edges: Pairs of labels, such as those of a network in `network_in`.
            reactive: Whether to count only the hops of walkers that react, after they last left the starts
                or were last reset. That is the reactive flux of transition path theory. Where a gate
                keeps the run from knowing it, this is an error.

        Returns:
            An array in the order of `edges`, which are by default the network's `edge_labels()`.
        """
        traffic = self.recording().traffic
        if switch(reactive, "reactive"):
            return traffic.mean(self._listed(self._known_reactive_hops(net)[None], net, edges))
        return traffic.mean(self._listed(traffic.hops, net, edges))

    def flux_stderr(
        self, net: bool = False, *, edges: Pairs | None = None, reactive: bool = False
    ) -> np.ndarray:
        """Return the standard error of `flux(net, edges=edges, reactive=reactive)`.

        That of the reactive flux needs the times.
        """
        traffic = self.recording().traffic
        hops = self._reactive_hops_by_batch(net) if switch(reactive, "reactive") else traffic.hops
        return traffic.stderr(self._listed(hops, net, edges))

    def pathways(self, n: int = 1, *, fraction: float | None = None) -> list[Pathway]:
        """Return the paths that carry most of the net reactive flux, in a run with `record=True`.

        Where a gate keeps the run from knowing that flux, they are approximate and come with a warning.

        Args:
            n: How many paths to give. There may be fewer.
            fraction: In place of `n`, give paths until their shares add up to this, such as 0.95.

        Returns:
            A list of (nodes, share), from the widest down. A share is a part of the reactions, so those of
            all paths sum to 1.
        """
        enough = Enough.of(n, fraction)
        routes = self.recording().routes
        hops, doubt = self._reactive_hops(net=True)
        if doubt is not None:
            warn(f"These pathways are only approximate. {doubt}")
        self._warn_if_censored("these pathways leave out the slowest walkers")
        return routes.pathways(np.asarray(routes.net(hops)), self.record.summary.by_target, enough)

    def recording(self) -> Recording:
        """For jaxgate's own use."""
        if self.record.recording is None:
            raise InputError(
                "This run does not know where its walkers went. Simulate with record=True. For the walkers "
                "of one target among several, use solve(walk, gate).given(target)."
            )
        return self.record.recording

    def _time_by_batch(self, by_state: bool) -> np.ndarray:
        time = self.recording().traffic.time
        self._warn_if_censored("this leaves out the rest of their times")
        if switch(by_state, "by_state") and time.shape[2] == 1:
            raise InputError(
                "This run does not tell the states of its gate apart. solve gives the occupancy by state."
            )
        return time if by_state else np.asarray(time.sum(axis=2))

    def _listed(self, hops: np.ndarray, net: bool, edges: Pairs | None) -> np.ndarray:
        routes = self.recording().routes
        self._warn_if_censored("this leaves out the rest of their hops")
        return np.asarray(routes.listed(routes.net(hops) if switch(net, "net") else hops, edges))

    def _reactive_hops(self, net: bool) -> tuple[Vector, str | None]:
        """Estimate the reactive hops of all walkers. The text says why they cannot be trusted, if so."""
        recording = self.recording()
        routes, traffic = recording
        hops = reactive_hops(routes, traffic.hops.sum(axis=0), self.record.summary.by_target)
        cause = why_unknown(recording, self.model, hops, switch(net, "net"))
        if cause is None:
            return hops, None
        return hops, f"This run cannot know the reactive flux: {cause}. solve(walk, gate) gives it exactly."

    def _known_reactive_hops(self, net: bool) -> Vector:
        hops, doubt = self._reactive_hops(net)
        if doubt is not None:
            raise InputError(doubt)
        return hops

    def _reactive_hops_by_batch(self, net: bool) -> np.ndarray:
        """Return what each batch adds to the estimate, so that their scatter is the jackknife's."""
        routes, traffic = self.recording()
        whole = self._known_reactive_hops(net)
        hops = traffic.hops.sum(axis=0)
        parts = []
        for batch, own_hops in enumerate(traffic.hops):
            ends = self.reacted_at[batch :: len(traffic.hops)]
            reactions = self.record.summary.by_target - np.bincount(ends[ends >= 0], None, len(self.targets))
            parts.append(whole - reactive_hops(routes, hops - own_hops, reactions))
        return np.array(parts)

    def histogram(self, bins_per_decade: int = 10) -> tuple[Integer[np.ndarray, " bins"], Vector]:
        """Return counts of the positive reaction times, in `bins_per_decade`, and the edges of the bins."""
        summary = self.record.summary
        counts, edges = summary.histogram(whole_number(bins_per_decade, "bins_per_decade"))
        return cautioned((counts, edges), *of_curve(edges[:-1], summary.horizon(), "histogram"))

    def empirical(self) -> Empirical:
        """Return the times as an `Empirical` law. If they were not kept, each is rounded by at most 0.4%."""
        return self.record.empirical

    def has_gates_on_targets(self) -> bool:
        # Such a gate is described by a generator for each target.
        gate = self.model["gate"]
        return np.ndim(gate["generator"]) == 3 and "kind" not in gate

    def as_transform(self) -> Transform:
        return self.empirical().as_transform()

    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        return self.empirical().sample(key, shape)

    def __repr__(self) -> str:
        return (
            f"Run(walkers={self.walkers}, reacted={self.reacted}, censored={self.censored}, lost={self.lost})"
        )

    def _totals(self) -> Totals:
        settings = self.record.settings
        return SummaryTotals(self.record.summary, settings.can_lose, settings.exponent)

    def _steps(self) -> Steps:
        return SortedSteps(self.empirical())

    def _warn_if_censored(self, consequence: str) -> None:
        """Warn of the `consequence` for a result that is always finite, if any walker is censored."""
        cautioned(None, *self._totals().doubt(0.0, consequence))


def _construct(self: Run, record: Record | None = None, *, _record: Record | None = None) -> None:
    """Take the record by its public name, or by that of its field, which `dataclasses.replace` gives."""
    record = _record if record is None else record
    of_type(record, Record, "record")
    self._record = record


# Equinox would hand an `__init__` in the class body on to the traced run, in place of one for its own fields.
Run.__init__ = _construct  # type: ignore[method-assign, assignment]
