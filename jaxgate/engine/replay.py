"""The backward pass of a traced simulation, by the score function (Glynn, Commun. ACM 33, 1990).

A path is discrete, so a weight acts through its probability: d E[f] = E[f d log p(path) + f' d time]. Bits
depend only on the key, the walker and its round. So the walkers are played again, and each hands its
cotangents to the moves, waits and visits that it makes. Nothing is stored for a hop.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float32, Int32

from .._arrays import stop_gradient
from .._checks import require
from .._trees import already_validated
from .._types import Flags, Reals, Stored, Tree
from ..laws.variates import uniform
from .bits import RoundBits
from .hopping import IDLE, Path, fetch
from .pool import Chunk, Pool, has_work, next_round
from .rounds import (
    SPARE_BITS,
    Round,
    cells_along,
    dwell_of,
    hops_allowed,
    timed_steps,
    words_of_dwells,
    words_of_waits,
)
from .tables import NodeLaws, WalkTables
from .traced_gates import GateChances, visit_chances
from .wait_slopes import Parameters, Slopes

# Sums are carried over after this many rounds, before float32 would swallow what is added to them.
_ROUNDS_A_SUM = 256
_JUMPS = (
    "This statistic jumps when a wait crosses a limit, so a simulation cannot differentiate it in a "
    "parameter that moves the waits themselves, such as a Deterministic time or the scale of a Pareto. That "
    "holds for cdf and survival, and for any run with max_time. Use mean or laplace with no max_time, or "
    "ReactionTime(sample_passage(walk), gate), whose curves are smooth."
)


class Inputs(NamedTuple):
    """All in which a simulation is differentiable. Its tables follow from these."""

    probabilities: Float32[Stored, " moves"]
    waits: NodeLaws
    dwells: NodeLaws
    gate: GateChances


class Fates(NamedTuple):
    """What a simulation returns that has a derivative."""

    times: Float32[Array, " walkers"]
    log_weights: Float32[Array, " walkers"]  # They are 0, with the derivative of log p(path).
    jump: Float32[Array, ""]  # It is 0. A statistic that jumps with the times must add it.


class _Cotangents(NamedTuple):
    moves: Float32[Array, " moves"]  # The cotangents of the logarithms of their probabilities.
    waits: Float32[Array, "cells columns"]
    dwells: Float32[Array, "targets columns"]
    gate: Tree


class _Stretch(NamedTuple):
    """The derivative of the time of a lane's present leg, whose cotangent is known only at its end.

    One wait, drawn in proportion to its slope, stands for all. That is unbiased and takes fixed memory.
    """

    slope: Float32[Array, "lanes columns"]  # The sum of their sizes, with the sign of the one drawn.
    cell: Int32[Array, "lanes columns"]


class Replay(eqx.Module):
    inputs: Inputs
    tables: WalkTables
    chunk: Chunk
    cotangents: Fates
    perturbed: Inputs = eqx.field(static=True)
    is_accelerator: bool = eqx.field(static=True)

    @property
    def _waits(self) -> Parameters:
        return Parameters.of(self.inputs.waits, self.perturbed.waits)

    @property
    def _dwells(self) -> Parameters:
        return Parameters.of(self.inputs.dwells, self.perturbed.dwells)

    def gradient(self, pool: Pool, has_jumps: bool) -> Inputs:
        """`has_jumps` says whether what is differentiated is discontinuous in the times."""
        scored = self._waits.scored(), self._dwells.scored()
        zeros = _Cotangents(
            jnp.zeros_like(self.inputs.probabilities),
            jnp.zeros((self._waits.cells, self._waits.count), jnp.float32),
            jnp.zeros((self._dwells.cells, self._dwells.count), jnp.float32),
            jax.tree.map(jnp.zeros_like, eqx.filter(self.inputs.gate, self.perturbed.gate)),
        )
        if has_jumps:
            for flags in scored:
                zeros = zeros._replace(waits=jnp.asarray(require(zeros.waits, flags, _JUMPS)))

        def play_on(
            state: tuple[Pool, _Stretch, _Cotangents, Array],
        ) -> tuple[Pool, _Stretch, _Cotangents, Array]:
            pool, stretch, sums, rounds = state
            pool, played, bits = next_round(self.is_accelerator, self.tables, self.chunk, pool)
            with already_validated():
                return pool, *self._added(played, bits, scored, stretch, sums), rounds + 1

        def add_up(state: tuple[Pool, _Stretch, _Cotangents]) -> tuple[Pool, _Stretch, _Cotangents]:
            pool, stretch, totals = state
            pool, stretch, sums, _ = jax.lax.while_loop(
                lambda now: has_work(self.chunk, now[0]) & (now[3] < _ROUNDS_A_SUM),
                play_on,
                (pool, stretch, zeros, jnp.int32(0)),
            )
            return pool, stretch, jax.tree.map(jnp.add, totals, sums)

        by_lane = pool.lanes.shape[1], self._waits.count
        stretch = _Stretch(jnp.zeros(by_lane, jnp.float32), jnp.zeros(by_lane, jnp.int32))
        sums = jax.lax.while_loop(lambda now: has_work(self.chunk, now[0]), add_up, (pool, stretch, zeros))[2]
        probabilities = self.inputs.probabilities
        of_chances = (
            sums.moves / jnp.where(probabilities > 0, probabilities, 1)
            if self.perturbed.probabilities
            else None
        )
        return Inputs(
            cast(Array, of_chances),
            self._waits.gradient(sums.waits),
            self._dwells.gradient(sums.dwells),
            sums.gate,
        )

    def _added(
        self,
        played: Round,
        bits: RoundBits,
        scored: tuple[Stored, Stored],
        stretch: _Stretch,
        sums: _Cotangents,
    ) -> tuple[_Stretch, _Cotangents]:
        """With the share of one round."""
        walker = played.begun.walker.astype(jnp.int32)
        is_busy = played.begun.walker < self.chunk.size
        of_log_weight = jnp.where(is_busy, fetch(self.cotangents.log_weights, walker), 0)
        of_time = jnp.where(is_busy, fetch(self.cotangents.times, walker), 0)
        of_leg = of_time
        if self.tables.asks_gate:
            sums, through_gate = self._with_visits(played, bits, scored[1], of_log_weight, of_time, sums)
            of_leg += through_gate

        allowed = hops_allowed(self.tables, self.chunk.budget, played.begun)
        path, waits = timed_steps(self.tables, played.begun.place, allowed, bits, jnp.int32(0))
        if self.perturbed.probabilities:
            sums = sums._replace(moves=self._with_moves(sums.moves, path, of_log_weight))
        if not self._waits.count:
            return stretch, sums

        has_waited = (jnp.stack(path.moves) > 0)[..., None]
        cells = cells_along(self.tables, path)
        of_density, of_wait = self._waits.slopes(scored[0], cells, waits, words_of_waits(bits, 0))
        table = _scattered(
            sums.waits, cells[..., None], jnp.where(has_waited, of_density, 0) * of_log_weight[:, None]
        )
        if not (isinstance(scored[0], np.ndarray) and scored[0].all()):
            stretch = _stretched(stretch, jnp.where(has_waited, of_wait, 0), cells, bits)
            ends = (played.visits | played.finished)[:, None]
            table = _scattered(table, stretch.cell, jnp.where(ends, stretch.slope * of_leg[:, None], 0))
            stretch = stretch._replace(slope=jnp.where(ends, 0, stretch.slope))
        return stretch, sums._replace(waits=table)

    def _with_moves(self, sums: Reals, path: Path, of_log_weight: Reals) -> Reals:
        assert path.edges is not None
        is_taken = [moves > 0 for moves in path.moves]
        # A leg begins with a move that takes no time, and only in the first step of a round.
        is_taken[0] |= (path.places[0] > IDLE) & ~self.tables.hopping.is_resting(path.places[0])
        shares = jnp.where(jnp.stack(is_taken), of_log_weight, 0)
        return sums.at[jnp.stack(path.edges)].add(shares, mode="drop", wrap_negative_indices=False)

    def _with_visits(
        self,
        played: Round,
        bits: RoundBits,
        scored: Stored,
        of_log_weight: Reals,
        of_time: Reals,
        sums: _Cotangents,
    ) -> tuple[_Cotangents, Reals]:
        """With it comes what the gate adds to the cotangent of each leg's time."""
        lanes = played.advanced
        dwell = dwell_of(self.tables, lanes, bits)
        visit = dwell.visit
        stays = played.visits & ~visit.is_open & dwell.is_accepted
        is_timed = stays & ~dwell.is_endless
        lasted = jnp.where(stays, jnp.where(visit.opens, visit.opening, dwell.time), 0)

        def surrogate(moving: GateChances, elapsed: Reals, growth: Reals) -> Reals:
            """A gate that opens does so at a fixed share of the dwell, so that it stays within it."""
            is_stretched = is_timed & visit.opens
            stretch = jnp.where(is_stretched, growth / jnp.where(is_stretched, dwell.time, 1), 0)
            lasts = lasted * (1 + stretch) + jnp.where(is_timed & ~visit.opens, growth, 0)
            gate = eqx.combine(moving, self.inputs.gate)
            on_arrival, of_stay = visit_chances(gate, lanes.gate, elapsed, lasts, visit)
            log_chance = _log_where(played.visits, on_arrival) + jnp.where(stays, of_stay + stretch, 0)
            return jnp.sum(of_log_weight * log_chance + of_time * lasts)

        moving = eqx.filter(self.inputs.gate, self.perturbed.gate)
        of_gate, of_leg, of_dwell = jax.grad(surrogate, (0, 1, 2))(
            moving, lanes.leg.high, jnp.zeros_like(lasted)
        )
        sums = sums._replace(gate=jax.tree.map(jnp.add, sums.gate, of_gate))
        if self._dwells.count:
            words = words_of_dwells(self.tables, bits)
            of_density, of_wait = self._dwells.slopes(scored, dwell.target, dwell.time, words)
            shares = of_density * of_log_weight[:, None] + of_wait * of_dwell[:, None]
            shares = jnp.where(is_timed[:, None], shares, 0)
            sums = sums._replace(dwells=_scattered(sums.dwells, dwell.target[:, None], shares))
        return sums, of_leg


def _log_where(is_used: Flags, chance: Reals) -> Reals:
    return jnp.log(jnp.where(is_used & (stop_gradient(chance) > 0), chance, 1))


def _scattered(table: Float32[Array, "cells columns"], cells: Array, shares: Slopes) -> Reals:
    """`table` with each share added to its column, in the row of its cell."""
    if len(table) == 1:
        return table + shares.reshape(-1, table.shape[1]).sum(axis=0)
    return table.at[cells, np.arange(table.shape[1], dtype=np.int32)].add(shares, mode="drop")


def _stretched(stretch: _Stretch, slopes: Slopes, cells: Array, bits: RoundBits) -> _Stretch:
    """With the waits of one more round."""
    slopes = jnp.concatenate([stretch.slope[None], slopes])
    cells = jnp.concatenate([stretch.cell[None], jnp.broadcast_to(cells[..., None], slopes[1:].shape)])
    reached = jnp.cumsum(jnp.abs(slopes), axis=0)
    level = uniform(bits.words(SPARE_BITS, 1)[0])[:, None] * reached[-1]
    drawn = jnp.argmax(reached >= level, axis=0)[None]
    sign = jnp.sign(jnp.take_along_axis(slopes, drawn, axis=0)[0])
    return _Stretch(sign * reached[-1], jnp.take_along_axis(cells, drawn, axis=0)[0])
