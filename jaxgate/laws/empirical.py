"""The law of a list of measured or simulated times."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import Argument, InputError
from ..base.text import call_text, shown
from ..base.types import Flags, Key, Numeric, Parameter, Points, Reals, Scalar, Vector
from ..inputs.checks import as_array, as_key, non_negative
from ..inputs.matching import index_of, side_by_side
from ..tracing.arrays import floats, is_traced, known_value, namespace, replaced
from ..tracing.compiling import precise
from ..tracing.trees import Deferred, Static
from . import variates
from .censoring import checked_total
from .compression import BATCHES
from .sample import FEW_EVENTS, HoldsSample, Sample, jackknife_error, measured_stages
from .staircase import Staircase, Steps, count_of_share, rank_of_share
from .transform import Curve, LogCurve, Pair, Scales, Tail, Traits, Transform
from .variates import Randomness

# Three steps of 0.1 end at 0.3, though their sum in float64 is a little more.
_ROUNDING = 1e-15


class Ranks(NamedTuple):
    """Times in order, with those that were censored as infinite, and how many are at most each."""

    times: Parameter
    ended: Parameter | None  # None where each time counts once.
    resolution: Scalar = _ROUNDING  # A time that is this little past t, relatively, is t itself.


class Provenance(NamedTuple):
    """What the model behind a sample proves, and the sample could miss."""

    can_lose: bool = False
    tail_exponent: float = np.inf
    resolution: float = _ROUNDING
    outlasts_horizon: bool = False  # Whether a censored sample is known to end after its time.


class SampleTransform(Transform, Deferred):
    """The transform of a list of times."""

    sample: Sample
    stages: Scalar
    ranks: Ranks | None
    defective: bool = eqx.field(static=True)
    tail_exponent: float = eqx.field(static=True)
    outlasts_horizon: bool = eqx.field(static=True, default=False)

    def _for_compilation(self) -> "SampleTransform":
        # Compiled code serves samples of any size.
        return replaced(self, ranks=None)

    def pair(self, s: Points) -> Pair:
        value, fall = self.sample.split(s)
        return Pair(value[..., 0, 0], fall[..., 0, 0] + self.sample.unfinished()[0])

    def mean(self) -> Reals:
        return jnp.where(self.defective or self.tail_exponent <= 1, jnp.inf, self.sample.elapsed()[0])

    def tail(self) -> Tail:
        return Tail(0.0, self.sample.probabilities()[1][0]) if self.defective else self.tail_if_ended()

    def tail_if_ended(self) -> Tail:
        # The amplitude of a power law is beyond a sample.
        return Tail(self.tail_exponent, np.nan if 0 < self.tail_exponent < np.inf else 0.0)

    def has_unseen_outcomes(self) -> bool:
        lost = known_value(self.sample.lost)
        rarely_lost = self.defective and lost is not None and lost.sum() < FEW_EVENTS
        return bool(rarely_lost or self.tail_exponent < np.inf)

    def converges(self, s: Reals) -> Flags:
        return self.sample.converges(s) & (self.tail_exponent == np.inf)

    def traits(self) -> Traits:
        return Traits(sampled=True, censored=self.sample.censored)

    def scales(self) -> Scales:
        elapsed = self.sample.elapsed()[0]
        pace = jnp.where(elapsed > 0, self.stages / elapsed, 0)
        return Scales(self.sample.fastest(), self.stages, pace, 0.0, self.sample.horizon)

    def confirmed(self, curve: Curve, t: Vector, inverted: LogCurve) -> LogCurve:
        """Inversion smooths over about a tenth of t. Where counts in narrower windows contradict it, the
        widest window that agrees with all narrower ones takes its place."""
        ranks = self.ranks
        if curve != Curve.PDF or ranks is None:
            return inverted
        times = np.asarray(ranks.times)
        ended = np.arange(1.0, times.size + 1) if ranks.ended is None else np.asarray(ranks.ended)
        last = np.flatnonzero((times < np.append(times[1:], np.inf)) & (times > 0))
        if last.size < 2:
            return inverted
        # Equal times were rounded, so they are spread towards their neighbours.
        middles = (ended[last] + np.append(0, ended)[np.searchsorted(times, times[last])]) / 2
        inside = np.where((t > 0) & (t < self.sample.horizon), t, times[last[0]])
        reach = np.minimum(
            np.outer(0.5 ** np.arange(5, 13), inside), np.maximum(self.sample.horizon - inside, 1e-9 * inside)
        )
        counts = np.subtract(*(np.interp(inside + side * reach, times[last], middles) for side in (1, -1)))
        exposure = 2 * reach * ended[-1]
        density = counts / exposure
        smooth = np.exp(np.minimum(inverted.value, 700))
        noise = np.sqrt(np.maximum(counts, smooth * exposure) + 4) / exposure
        refuted = np.any(np.abs(density - smooth) > 4.5 * noise + 0.02 * density, axis=0) & (inside == t)
        noise = np.sqrt(counts + 4) / exposure
        low = np.maximum.accumulate((density - 2.5 * noise)[::-1])[::-1]
        high = np.minimum.accumulate((density + 2.5 * noise)[::-1])[::-1]
        widest = np.argmax((low <= density) & (density <= high), axis=0), np.arange(t.size)
        with np.errstate(divide="ignore"):
            counted = np.log(density[widest]), np.log(2 * noise[widest])
        return LogCurve(*(np.where(refuted, x, y) for x, y in zip(counted, inverted)))


class Tabulated(Staircase):
    """A law that is given by a list of times."""

    @abc.abstractmethod
    def as_transform(self) -> SampleTransform: ...

    @property
    @abc.abstractmethod
    def ranks(self) -> Ranks:
        """For jaxgate's own use: the times in order."""

    def stderr(self) -> Reals:
        """Return the standard error of the mean."""
        transform = self.as_transform()
        consequence = "this error leaves out the rest of their times"
        return checked_total(_stderr(transform), transform.sample.censored, consequence)

    def _steps(self) -> Steps:
        return SortedSteps(self)

    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        return jax.random.choice(as_key(key), floats(self._pool()), shape)

    def draw_one(self, random: Randomness) -> Reals:
        pool = jnp.asarray(self._pool())
        return pool[variates.below(random.word(), jnp.uint32(pool.size))]

    def _pool(self) -> Parameter:
        if (
            self.ranks.ended is not None
            or self.as_transform().defective
            or self.as_transform().sample.censored
        ):
            raise InputError("An Empirical law can be simulated only from plain, finite, uncensored times.")
        return self.ranks.times


class SortedSteps(Steps):
    """Counts the times of a `Tabulated` law by binary search, in float64 unless the question is traced."""

    def __init__(self, law: Tabulated):
        self._ranks = law.ranks
        self._transform = law.as_transform()

    def share_ended(self, t: Parameter) -> Parameter:
        return self._ended_by(t) / self._total()

    def share_left(self, t: Parameter) -> Parameter:
        return (self._total() - self._ended_by(t)) / self._total()

    def order_statistic(self, q: Parameter) -> Parameter:
        times, ended, _ = self._ranks
        xp = namespace(q, self._ranks)
        if ended is None:
            rank = rank_of_share(q, times.size)
        else:
            rank = xp.searchsorted(ended, count_of_share(q, self._total()))
        found: Parameter = xp.asarray(times)[rank]
        return found

    def horizon(self) -> Scalar | None:
        sample = self._transform.sample
        return sample.horizon if sample.censored else None

    def outlasts_horizon(self) -> bool:
        return self._transform.outlasts_horizon

    def _total(self) -> Scalar:
        times, ended, _ = self._ranks
        return float(times.size) if ended is None else ended[-1]

    def _ended_by(self, t: Parameter) -> Parameter:
        times, ended, resolution = self._ranks
        xp = namespace(t, self._ranks)
        # An infinite time never ends, not even by an infinite t.
        largest = xp.finfo(float if xp is np else jnp.result_type(float)).max
        rank = xp.searchsorted(times, xp.minimum(t * (1 + resolution), largest), "right")
        count: Parameter = rank * 1.0 if ended is None else xp.append(0.0, ended)[rank]
        return count


class Loaded(Tabulated):
    """An `Empirical` law as compiled code takes it, with its data as leaves."""

    _transform: SampleTransform
    _ranks: Ranks

    def as_transform(self) -> SampleTransform:
        return self._transform

    @property
    def ranks(self) -> Ranks:
        return self._ranks


class Empirical(Tabulated, HoldsSample):
    """The law of a list of measured times, in which each of them is equally likely.

    Its transform costs the same at any sample size, and its density is a smoothed estimate. The times are
    data and not parameters, so the law has no leaves for an optimiser to move.

    Args:
        times: The times. A time of `inf` stands for an event that never came.
        censored: True for each time at which observation stopped before the event.
        counts: How often each time was seen.

    Examples:
        >>> float(jg.Empirical([1.0, 2.0, 6.0]).mean())
        3.0
    """

    _data: Static[SampleTransform] = eqx.field(static=True)

    def __init__(
        self,
        times: Numeric,
        *,
        censored: Numeric | None = None,
        counts: Numeric | None = None,
        _provenance: Provenance = Provenance(),
    ):
        columns = side_by_side(index_of(times), censored=censored, counts=counts)
        self._data = Static(_compressed(times, columns["censored"], columns["counts"], _provenance))

    def as_transform(self) -> SampleTransform:
        return self._data.value

    @property
    def ranks(self) -> Ranks:
        assert self._data.value.ranks is not None
        return self._data.value.ranks

    def __repr__(self) -> str:
        return call_text("Empirical", times=shown(self.ranks.times[:8]))

    def _for_compilation(self) -> Loaded:
        return Loaded(self.as_transform(), self.ranks)


def _compressed(
    times: Numeric, censored: Numeric | None, counts: Numeric | None, provenance: Provenance
) -> SampleTransform:
    given = as_array(times, "The times")
    if is_traced(given):
        raise InputError(
            "Empirical needs times that are known, so it cannot be made under jit, vmap or grad."
        )
    if given.ndim != 1 or given.size == 0:
        raise InputError(
            f"Empirical needs a list of at least one known time, not an array of shape {given.shape}."
        )
    values = np.asarray(given)
    lost = values == np.inf
    non_negative(np.where(lost, 0, values), "Each time")
    flags = _column(censored, values, "censored", 0)
    tally = _column(counts, values, "counts", 1)
    if np.any((flags != 0) & (flags != 1)):
        raise InputError(Argument("censored"), " must be true or false for each time.")
    if np.any(tally % 1) or not tally.any():
        raise InputError(Argument("counts"), " must be whole numbers, and not all 0.")
    stopped = (flags == 1) & ~lost
    outcome = np.where(lost, -1, stopped)
    known = np.where(stopped, np.inf, values)
    # A fixed shuffle, because sorted or drifting input would make the batches unlike independent ones.
    generator = np.random.default_rng(0)
    if counts is None:
        sample = Sample.of(values, generator.permutation(values.size) % BATCHES, outcome, 2)
    else:
        shares = generator.multinomial(tally.astype(np.int64), np.full(BATCHES, 1 / BATCHES))
        rows, batch = np.nonzero(shares)
        sample = Sample.of(values[rows], batch, outcome[rows], 2, shares[rows, batch].astype(float))
    if counts is None or tally.sum() <= 2**24:
        typical = np.sort(known if counts is None else np.repeat(known, tally.astype(int)))
        ranks = Ranks(typical, None, provenance.resolution)
    else:
        order = np.argsort(known)
        ranks = Ranks(known[order], np.cumsum(tally[order]), provenance.resolution)
        typical = generator.choice(known, 1000, p=tally / tally.sum())
    defective = provenance.can_lose or bool(lost[tally > 0].any())
    stages = np.array(measured_stages(typical))
    return SampleTransform(
        sample, stages, ranks, defective, provenance.tail_exponent, provenance.outlasts_horizon
    )


@precise
def _stderr(transform: SampleTransform) -> Reals:
    error = jackknife_error(SampleTransform.mean, transform)
    return jnp.where(transform.tail_exponent <= 2, jnp.inf, error)


def _column(values: Numeric | None, times: Vector, name: str, default: float) -> Vector:
    if values is None:
        return np.full(times.shape, default, float)
    column = np.asarray(non_negative(values, name, booleans=True))
    if column.shape != times.shape:
        raise InputError(
            Argument(name), f" has shape {column.shape}, but the times have shape {times.shape}."
        )
    return column
