"""Terms from the model's chain: the host picks a basis, and the chain is projected on it and propagated.

NumPy runs `_log_terms` where only values are wanted. Where slopes are, JAX differentiates the same function.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...base.types import Nodes, Reals, Stored, Tree
from ...laws.transform import Curve
from ...markov.listed import ListedChain
from ...markov.powers import LOG_UNDER_WAY, SmallChain, propagate
from ...markov.projection import Basis, Span, krylov_basis, krylov_size, own_states, project
from ...tracing.arrays import namespace
from ..terms import ANYWHERE, Terms, TermsByTarget, count_of
from ..thresholds import DEEPENING, LARGEST_DENSE, SMALL_CHAIN, TERMS_A_BLOCK
from .base import Evaluated, Evaluator, Setting
from .chains import Chains, Linearised
from .programs import shared_program

_LEAST_LOG = -700.0  # A curve that rounding has made 0 or negative gets about the least float.


class _Readout(NamedTuple):
    """How each term follows from where the walkers are at its time. The weights are 0 or 1."""

    terms: Terms
    t: Float[Stored, " terms"]  # An infinite time is read at 0, as all that is yet to come.
    entering: Float[Stored, "terms ends"]  # The weight of the flux into each end.
    ended: Float[Stored, "terms ends"]  # The weight of the walkers that are there.
    to_come: Float[Stored, "terms ends"]  # The weight of the walkers that will be there later.
    under_way: Float[Stored, " terms"]  # The weight of the walkers that have not ended.
    is_certain: Bool[Stored, " terms"]


class ByChain(Evaluator):
    """A large chain is projected on `depth` vectors at each pole, from the start and from each end.

    For slopes, every data set is padded to at least `usual_terms`. The few terms of a rough evaluation then
    need no program of their own.
    """

    def __init__(self, chains: Chains, depth: int, usual_terms: int):
        self.usual_terms = usual_terms
        self.chains = chains
        self.depth = depth
        self.largest_projection = 0  # The most coordinates of one in the latest call.

    def __call__(self, setting: Setting, wanted: Sequence[TermsByTarget], effort: float) -> list[Evaluated]:
        self.largest_projection = 0
        by_target = [set(one) != {ANYWHERE} for one in wanted]
        counts = [count_of(one) for one in wanted]
        free = setting.steps.size
        room = TERMS_A_BLOCK * math.ceil(max(self.usual_terms, *counts) / TERMS_A_BLOCK) if free else 0
        results = []
        for linearised, one, count in zip(self.chains.at(setting, by_target), wanted, counts):
            found = self._evaluated(linearised, one, max(room, count)) if linearised and count else None
            value, slopes, doubtful = found or Evaluated.undefined(count, free)
            results.append(Evaluated(value[:count], slopes[:count], doubtful[:count]))
        return results

    @np.errstate(all="ignore")
    def _evaluated(self, linearised: Linearised, wanted: TermsByTarget, room: int) -> Evaluated | None:
        """Return the terms, padded to fill the `room`, or None if the chain has no basis."""
        terms = Terms(*map(np.concatenate, zip(*wanted.values()))).padded(room)
        targets = np.concatenate([np.full(some.times.size, target) for target, some in wanted.items()])
        targets = np.pad(targets, (0, room - targets.size), "edge")
        is_entered, is_begun_on = linearised.ends_in_use()
        readout = _readout(terms, targets, is_entered | is_begun_on)
        try:
            basis = self._basis(linearised.chain, is_entered, _span_of(terms))
        except RuntimeError:  # SuperLU has met a singular factor.
            return None
        small = project(linearised.chain, basis)
        if linearised.free:
            return Evaluated(*_differentiated_terms(small, linearised.change(), basis, readout))
        value, doubtful = _log_terms(small, readout)
        return Evaluated(value, np.zeros((room, 0)), doubtful)

    def _basis(self, chain: ListedChain, ends: np.ndarray, span: Span) -> Basis:
        coordinates = krylov_size(span, self.depth, int(ends.sum()))
        most_states = max(SMALL_CHAIN, min(LARGEST_DENSE, DEEPENING * coordinates))
        # The states that are not live are counted while there is room, so that all rates share a program.
        for states in (chain.is_live.size, int(chain.is_live.sum())):
            if states <= most_states:
                return own_states(chain, max(states, 1))
        self.largest_projection = max(self.largest_projection, coordinates)
        return krylov_basis(chain, ends, span, self.depth)


def _span_of(terms: Terms) -> Span:
    times = np.asarray(terms.times)[(terms.times > 0) & (terms.times < np.inf)]
    return (float(times.min()), float(times.max())) if times.size else (1.0, 1.0)


def _readout(terms: Terms, targets: Nodes, is_in_use: np.ndarray) -> _Readout:
    """Work out the weights of each term. `is_in_use` marks the ends at which a walker can arrive."""
    curves = np.asarray(terms.curves)[:, None]
    is_last = np.asarray(terms.times == np.inf)[:, None]
    is_anywhere = (targets == ANYWHERE)[:, None]
    ends = np.arange(is_in_use.size)
    is_lost = ends == ends[-1]
    reacts = np.where(is_anywhere, ~is_lost, targets[:, None] == ends)

    # Survival is 1 minus the distribution function. On one target, it is what has yet to react there.
    survives = (curves == Curve.SURVIVAL) & is_anywhere
    has_yet_to_react = (curves == Curve.SURVIVAL) & ~is_anywhere & reacts & ~is_last
    ended = (((curves == Curve.CDF) & reacts) | (survives & is_lost)) & is_in_use
    all_react = (curves == Curve.CDF) & is_last & is_anywhere & ~is_in_use[-1]
    return _Readout(
        terms=terms,
        t=np.where(is_last[:, 0], 0, np.maximum(terms.times, 0)),
        entering=1.0 * ((curves == Curve.PDF) & reacts & ~is_last),
        ended=1.0 * ended,
        to_come=1.0 * ((ended & is_last & ~all_react) | has_yet_to_react),
        under_way=1.0 * (survives & ~is_last)[:, 0],
        is_certain=(terms.times < 0) | all_react[:, 0],
    )


def _log_terms(small: SmallChain, readout: _Readout) -> Tree:
    """Return the logarithm of each term, and whether rounding has swallowed it."""
    xp = namespace(small)
    walkers, outcomes = propagate(small, readout.t, xp.any(readout.to_come))
    exits = small.flows[:, small.mass.size :]
    weights = readout.entering @ exits.T + readout.to_come @ outcomes.T
    weights += readout.under_way[:, None] * small.mass[None]
    under_way = (walkers.waiting * weights).sum(axis=1)
    ended = (walkers.ended * readout.ended).sum(axis=1)

    # Where no walker that has ended counts, the scale stays in the logarithm and cannot underflow.
    shift = xp.where((ended == 0) & (walkers.scale < LOG_UNDER_WAY), walkers.scale, 0)
    curve = xp.where(readout.is_certain, 1, under_way * xp.exp(walkers.scale - shift) + ended)
    doubtful = (curve <= 0) & (readout.t > 0)
    floor = xp.where(doubtful, _LEAST_LOG + xp.minimum(walkers.scale, 0), -np.inf)
    logs = xp.where(curve <= 0, floor, xp.log(curve) + shift)
    return readout.terms.combined(logs)[0], doubtful


@shared_program
def _differentiated_terms(small: SmallChain, change: Linearised, basis: Basis, readout: _Readout) -> Tree:
    def at(move: Reals) -> Tree:
        # A projection is linear, so only the transitions that change are projected here.
        added = project(change.moved(move), basis)
        moved = small._replace(flows=small.flows + added.flows, begin=small.begin + added.begin)
        value, doubtful = _log_terms(moved, readout)
        return value, (value, doubtful)

    slopes, (value, doubtful) = jax.jacfwd(at, has_aux=True)(jnp.zeros(change.free))
    return value, slopes, doubtful
