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
from .hopping import fetch
from .interruptions import Interruptions, TimedPath, is_interrupted
from .pool import Chunk, Pool, has_work, next_round
from .rounds import (
    SPARE_BITS,
    Round,
    cells_along,
    dwell_of,
    hops_allowed,
    moves_made,
    next_interruption,
    timed_steps,
    words_of_dwells,
    words_of_waits,
)
from .tables import NodeLaws, WalkTables
from .traced_gates import GateModel, visit_probabilities
from .wait_slopes import Parameters, Slopes

# Sums are carried over after this many rounds, before float32 would swallow what is added to them.
_ROUNDS_A_SUM = 256
_JUMPS = (
    "This statistic jumps when a wait crosses a limit, so a simulation cannot differentiate it in a "
    "parameter that moves the waits themselves, such as a Deterministic time or the scale of a Pareto. That "
    "holds for cdf and survival, and for any run with max_time. Use mean or laplace with no max_time, or "
    "ReactionTime(sample_passage(walk), gate), whose curves are smooth."
)
_SEVERAL_GATES = (
    "With a gate on each target, a simulation cannot be differentiated in a parameter that moves the waits "
    "themselves, such as a Deterministic time or the scale of a Pareto. Use solve, or sample_passage."
)


class Inputs(NamedTuple):
    """All in which a simulation is differentiable. Its tables follow from these."""

    probabilities: Float32[Stored, " moves"]
    waits: NodeLaws
    dwells: NodeLaws
    gate: GateModel
    interruptions: Interruptions | None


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
    interruptions: Tree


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

    @property
    def _moving_rates(self) -> Tree:
        return eqx.filter(self.inputs.interruptions, self.perturbed.interruptions or False)

    def _with_rates(self, moving: Tree) -> Interruptions:
        return cast(Interruptions, eqx.combine(moving, self.inputs.interruptions))

    def gradient(self, pool: Pool, has_jumps: bool) -> Inputs:
        """`has_jumps` says whether what is differentiated is discontinuous in the times."""
        scored = self._waits.scored(), self._dwells.scored()
        zeros = _Cotangents(
            jnp.zeros_like(self.inputs.probabilities),
            jnp.zeros((self._waits.cells, self._waits.count), jnp.float32),
            jnp.zeros((self._dwells.cells, self._dwells.count), jnp.float32),
            jax.tree.map(jnp.zeros_like, eqx.filter(self.inputs.gate, self.perturbed.gate)),
            jax.tree.map(jnp.zeros_like, self._moving_rates),
        )
        for is_refused, message in ((has_jumps, _JUMPS), (self.tables.remembered, _SEVERAL_GATES)):
            for flags in scored if is_refused else ():
                zeros = zeros._replace(waits=jnp.asarray(require(zeros.waits, flags, message)))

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
        of_probabilities = (
            sums.moves / jnp.where(probabilities > 0, probabilities, 1)
            if self.perturbed.probabilities
            else None
        )
        return Inputs(
            cast(Array, of_probabilities),
            self._waits.gradient(sums.waits),
            self._dwells.gradient(sums.dwells),
            sums.gate,
            sums.interruptions,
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
        timed = timed_steps(self.tables, played.begun.place, allowed, bits, jnp.int32(0))
        cells = cells_along(self.tables, timed.path)
        if self.perturbed.probabilities:
            made = moves_made(self.tables, timed)
            shares = jnp.broadcast_to(of_log_weight, made.shape)
            sums = sums._replace(
                moves=sums.moves.at[made].add(shares, mode="drop", wrap_negative_indices=False)
            )
        passed = jnp.ones_like(timed.drawn)
        of_drawn = jnp.zeros_like(timed.drawn)
        if timed.is_cut is not None:
            sums, passed, of_drawn = self._with_interruptions(played, bits, timed, of_log_weight, sums)
        if not self._waits.count:
            return stretch, sums

        has_waited = (jnp.stack(timed.path.moves) > 0)[..., None]
        of_density, of_wait = self._waits.slopes(scored[0], cells, timed.drawn, words_of_waits(bits, 0))
        shares = of_density * of_log_weight[:, None] + of_wait * of_drawn[..., None]
        table = _scattered(sums.waits, cells[..., None], jnp.where(has_waited, shares, 0))
        if not (isinstance(scored[0], np.ndarray) and scored[0].all()):
            stretch = _stretched(stretch, jnp.where(has_waited, of_wait * passed[..., None], 0), cells, bits)
            ends = played.settled[:, None]
            table = _scattered(table, stretch.cell, jnp.where(ends, stretch.slope * of_leg[:, None], 0))
            stretch = stretch._replace(slope=jnp.where(ends, 0, stretch.slope))
        return stretch, sums._replace(waits=table)

    def _with_interruptions(
        self, played: Round, bits: RoundBits, timed: TimedPath, of_log_weight: Reals, sums: _Cotangents
    ) -> tuple[_Cotangents, Reals, Reals]:
        """With them come the share of each wait that passed, and the cotangent that they give its length.

        As in a dwell, an interruption comes at a fixed share of its wait.
        """
        is_cut = cast(Array, timed.is_cut)
        targets = self.tables.targets
        waited = jnp.stack(timed.waited)
        drawn = jnp.where(is_cut, timed.drawn, 1)
        passed = jnp.where(is_cut, waited / drawn, 1)
        cells = cells_along(self.tables, timed.path)
        end = played.advanced.place
        was_stranded = is_interrupted(end, targets) & ~is_interrupted(timed.path.end, targets)
        stranded_for = jnp.where(was_stranded, next_interruption(self.tables, played.begun, bits)[0], 0)

        def surrogate(moving: Tree, growth: Reals) -> Reals:
            rates = self._with_rates(moving)
            of_steps = rates.in_cells(cells).log_probability(waited + passed * growth, is_cut, end, targets)
            of_steps += jnp.where(is_cut, growth / drawn, 0)
            of_stranding = rates.in_cells(cells[0]).log_probability(stranded_for, was_stranded, end, targets)
            return jnp.sum(of_log_weight * (of_steps.sum(axis=0) + of_stranding))

        of_rates, of_drawn = jax.grad(surrogate, (0, 1))(self._moving_rates, jnp.zeros_like(waited))
        return (
            sums._replace(interruptions=jax.tree.map(jnp.add, sums.interruptions, of_rates)),
            passed,
            of_drawn,
        )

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
        dwell = dwell_of(self.tables, played.advanced, played.seen, bits)
        visit = dwell.visit
        targets = self.tables.targets
        stays = played.visits & dwell.stays
        is_timed = stays & ~dwell.is_endless
        lasted = jnp.where(stays, dwell.lasts, 0)
        is_cut = stays & ~visit.opens & is_interrupted(dwell.onward, targets)

        def surrogate(moving: GateModel, moving_rates: Tree, elapsed: Reals, growth: Reals) -> Reals:
            """A stay that ends early does so at a fixed share of the dwell, so that it stays within it."""
            is_stretched = is_timed & (visit.opens | is_cut)
            stretch = jnp.where(is_stretched, growth / jnp.where(is_stretched, dwell.drawn, 1), 0)
            lasts = lasted * (1 + stretch) + jnp.where(is_timed & ~is_stretched, growth, 0)
            gate = eqx.combine(moving, self.inputs.gate)
            on_arrival, of_stay = visit_probabilities(
                gate, dwell.target, played.seen.state, elapsed, lasts, visit
            )
            if moving_rates is not None:
                hazard = self._with_rates(moving_rates).on_targets(dwell.target)
                of_stay += hazard.log_probability(lasts, is_cut, dwell.onward, targets)
            log_probability = _log_where(played.visits, on_arrival) + jnp.where(stays, of_stay + stretch, 0)
            return jnp.sum(of_log_weight * log_probability + of_time * lasts)

        moving = eqx.filter(self.inputs.gate, self.perturbed.gate)
        of_gate, of_rates, of_leg, of_dwell = jax.grad(surrogate, (0, 1, 2, 3))(
            moving, self._moving_rates, played.seen.elapsed, jnp.zeros_like(lasted)
        )
        sums = sums._replace(
            gate=jax.tree.map(jnp.add, sums.gate, of_gate),
            interruptions=jax.tree.map(jnp.add, sums.interruptions, of_rates),
        )
        if self._dwells.count:
            words = words_of_dwells(self.tables, bits)
            of_density, of_wait = self._dwells.slopes(scored, dwell.target, dwell.drawn, words)
            shares = of_density * of_log_weight[:, None] + of_wait * of_dwell[:, None]
            shares = jnp.where(is_timed[:, None], shares, 0)
            sums = sums._replace(dwells=_scattered(sums.dwells, dwell.target[:, None], shares))
        return sums, of_leg


def _log_where(is_used: Flags, probability: Reals) -> Reals:
    return jnp.log(jnp.where(is_used & (stop_gradient(probability) > 0), probability, 1))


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
