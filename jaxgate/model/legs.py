"""The trips of an ungated walk between targets, seen through their Laplace transforms.

With K targets there are 1 + K legs: leg 0 begins at the start, and leg 1 + k on leaving target k.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact

from ..base.types import Flags, Points, Reals
from ..laws.base import Law, transform_of
from ..laws.parametric import Deterministic
from ..laws.transform import FULL_BATCH, Pair, Scales, Tail, Traits, Transform
from ..tracing.arrays import divide, floats, stop_gradient

ByLeg = Float[Array, " legs"]
# A curve of a sample has a larger error than an event of this probability could cause.
_HARDLY_EVER = 1e-3


class Split(NamedTuple):
    """E[exp(-s T); the leg ends on the target], and its fall from s = 0."""

    value: Inexact[Array, "... legs targets"]
    fall: Inexact[Array, "... legs targets"]


class Legs(eqx.Module):
    keeps_network: ClassVar[bool] = False  # Whether each value of s takes a solve on the whole network.

    @property
    def is_by_target(self) -> bool:
        """Whether `split` has a column for each target. If not, it has one for all together."""
        return True

    @property
    def counts_hops(self) -> bool:
        """Whether they know the generating function of their hops exactly, on the whole unit disc."""
        return False

    def description(self) -> str:
        """Return what the legs are, in a few words for `explain`."""
        return "the sampled ungated passage" if self.traits().sampled else "the ungated passage"

    def calls_host(self, states: int) -> bool:
        """Return whether compiled code calls the host to solve them, with a gate of so many `states`."""
        return False

    def times_at_once(self, times: int) -> int:
        """As `Transform.times_at_once`, for the equations that are built on these legs."""
        return FULL_BATCH

    @abc.abstractmethod
    def split(self, s: Points) -> Split: ...

    @abc.abstractmethod
    def unfinished(self) -> ByLeg:
        """The probability that it is lost or censored."""

    @abc.abstractmethod
    def elapsed(self) -> ByLeg:
        """The mean duration. It has no meaning where `defective`, or where the tail is heavy."""

    @abc.abstractmethod
    def tail(self) -> Tail:
        """By leg, the tail of the trips that end."""

    @abc.abstractmethod
    def converges(self, s: Reals) -> Flags:
        """Whether `split` may be used at a real s < 0."""

    @abc.abstractmethod
    def traits(self) -> Traits: ...

    @abc.abstractmethod
    def scales(self) -> Scales: ...

    def defective(self) -> Bool[Array, " legs"]:
        """Whether it can be lost."""
        return self.unfinished() > 0

    def unseen_outcomes(self) -> tuple[bool, ...]:
        """By leg, whether the model allows something that a sample has hardly seen. Empty if all is known."""
        return ()

    def waiting_law(self) -> Law | None:
        """The one that holds on every transit node, if `with_waiting` can replace it."""
        return None

    def with_waiting(self, waiting: Law) -> "Legs":
        raise NotImplementedError

    def depends_on_gate(self) -> bool:
        """Whether the walker moves in another way in some gate state."""
        return False

    def batch(self) -> int:
        """How many values of s may be evaluated at once."""
        return 256


class Given(Legs):
    """One target, with the two legs given as laws."""

    given_first: Law | None  # None for a walker that starts on the target.
    excursion: Law

    @property
    def first(self) -> Law:
        return Deterministic(0.0) if self.given_first is None else self.given_first

    def unseen_outcomes(self) -> tuple[bool, ...]:
        return tuple(leg.has_unseen_outcomes() for leg in self._both)

    @property
    def _both(self) -> tuple[Transform, Transform]:
        return transform_of(self.first), transform_of(self.excursion)

    def split(self, s: Points) -> Split:
        value, complement = (jnp.stack(part, axis=-1) for part in zip(*(leg.pair(s) for leg in self._both)))
        return Split(value[..., None], (complement - self.unfinished()[(None,) * s.ndim])[..., None])

    def unfinished(self) -> ByLeg:
        return jnp.stack([leg.pair(jnp.zeros(())).complement for leg in self._both])

    def defective(self) -> Bool[Array, " legs"]:
        return jnp.stack([floats(leg.tail().exponent) == 0 for leg in self._both])

    def elapsed(self) -> ByLeg:
        means = jnp.stack([leg.mean() for leg in self._both])
        return jnp.where(jnp.isinf(means), 0, means)

    def tail(self) -> Tail:
        tails = [leg.tail_if_ended() for leg in self._both]
        return Tail(*(jnp.stack([floats(x) for x in part]) for part in zip(*tails)))

    def converges(self, s: Reals) -> Flags:
        return self._both[0].converges(s) & self._both[1].converges(s)

    def traits(self) -> Traits:
        return self._both[0].traits() | self._both[1].traits()

    def scales(self) -> Scales:
        return self._both[0].scales() | self._both[1].scales()


class Hops(eqx.Module):
    """How many waits each leg takes: all that a network contributes when it has one waiting law."""

    is_exact: ClassVar[bool] = False  # See `Legs.counts_hops`.

    @abc.abstractmethod
    def split(self, wait: Pair) -> Split:
        """`Legs.split`, given the transform of one wait."""

    @abc.abstractmethod
    def unfinished(self) -> ByLeg: ...

    @abc.abstractmethod
    def mean(self) -> ByLeg:
        """The mean number of waits, with lost trips as 0."""

    @abc.abstractmethod
    def converges(self, wait: Pair) -> Flags: ...

    def tail(self, wait: Transform) -> Tail:
        exponent, amplitude = map(floats, wait.tail())
        return Tail(jnp.where(self.mean() > 0, exponent, jnp.inf), amplitude * self.mean())

    def defective(self) -> Bool[Array, " legs"]:
        return self.unfinished() > 0

    def fewest(self) -> Reals:
        """Return a number of waits that the first passage cannot undercut."""
        return jnp.zeros(())

    def traits(self) -> Traits:
        return Traits()

    def scales(self) -> Scales:
        """With one hop as the unit of time, and as one stage."""
        return Scales(stages=2.0)

    def unseen_outcomes(self) -> tuple[bool, ...]:
        return ()


class Subordinated(Legs):
    """Hop counts and the one law of their waits: F(s) = E[psi(s)^hops]."""

    hops: Hops
    waiting: Law
    # False where `waiting` is only a unit of time, because `hops` holds each node's own rate.
    replaceable: bool = eqx.field(static=True, default=True)

    @property
    def _wait(self) -> Transform:
        return transform_of(self.waiting)

    @property
    def counts_hops(self) -> bool:
        return self.hops.is_exact

    def split(self, s: Points) -> Split:
        return self.hops.split(self._wait.pair(s))

    def unfinished(self) -> ByLeg:
        return self.hops.unfinished()

    def defective(self) -> Bool[Array, " legs"]:
        return self.hops.defective()

    def elapsed(self) -> ByLeg:
        wait = self._wait.mean()
        return self.hops.mean() * jnp.where(jnp.isinf(wait), 0, wait)

    def tail(self) -> Tail:
        return self.hops.tail(self._wait)

    def converges(self, s: Reals) -> Flags:
        return self._wait.converges(s) & self.hops.converges(self._wait.pair(s))

    def traits(self) -> Traits:
        return self.hops.traits() | self._wait.traits()

    def scales(self) -> Scales:
        hops = self.hops.scales()
        wait = self._wait.scales()
        horizon = wait.horizon
        if self.hops.traits().censored:
            horizon = jnp.minimum(_earliest_sum(self._wait, floats(hops.horizon)), floats(horizon))
        return wait.in_cycles_of(hops.stages)._replace(noise=hops.noise, horizon=horizon)

    def unseen_outcomes(self) -> tuple[bool, ...]:
        return self.hops.unseen_outcomes()

    def waiting_law(self) -> Law | None:
        return self.waiting if self.replaceable else None

    def with_waiting(self, waiting: Law) -> Legs:
        return Subordinated(self.hops, waiting)


def _earliest_sum(wait: Transform, count: Reals) -> Reals:
    """Return a time before which `count` waits are hardly ever over, by Chernoff's bound.

    Their mean would not do: half of the walkers that are censored by their hops stop before it.
    """
    wait = stop_gradient(wait)
    s = floats(wait.scales().rate) * floats(np.geomspace(1e-20, 1e3, 128))
    bounds = divide(np.log(_HARDLY_EVER) - count * log_of_transform(wait.pair(s)), s)
    return stop_gradient(jnp.max(bounds, initial=0))


def log_of_transform(wait: Pair) -> Points:
    near_one = jnp.abs(wait.complement) < 0.5
    smallest = 100 * jnp.finfo(wait.value.dtype).tiny
    far = jnp.where(near_one, 1, jnp.where(jnp.abs(wait.value) < smallest, smallest, wait.value))
    return jnp.where(near_one, jnp.log1p(-jnp.where(near_one, wait.complement, 0)), jnp.log(far))
