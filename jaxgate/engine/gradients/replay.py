"""The backward pass of a traced simulation, by the score function (Glynn, Commun. ACM 33, 1990).

A path is discrete, so a weight acts through its probability: d E[f] = E[f d log p(path) + f' d time]. Bits
depend only on the key, the walker and its round. So the walkers are played again, and each hands its
cotangents to the moves, waits and visits that it makes. Nothing is stored for a hop.
"""

import functools
import operator
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float32, Int32

from ...base.errors import InputError
from ...base.types import Flags, Reals, Stored, Tree, Words
from ...laws.parametric import Exponential
from ...laws.variates import uniform
from ...tracing.arrays import stop_gradient
from ...tracing.meshes import while_loop
from ...tracing.trees import already_validated
from ..gating.builder import GateModel
from ..gating.probabilities import visit_probabilities
from ..hops.hopping import GROUP, Counts, Places, fetch
from ..hops.traced_table import TracedTable
from ..interruptions import Interruptions, TimedPath, is_interrupted
from ..loop.pool import Chunk, Pool, has_work, next_round
from ..loop.rounds import Round, dwell_of, hops_allowed, next_interruption, words_of_dwells
from ..node_laws import NodeLaws
from ..numbers.bits import RoundBits
from ..numbers.clock import Clock
from ..numbers.offsets import A_GROUP, DECIDING, SPARE
from ..numbers.sums import Total, copies_for, terms_a_carry
from ..steppers.timing import CountedTiming, are_made, cells_along, repeated, words_of_waits
from ..tables import WalkTables
from .wait_slopes import Conditions, Parameters, Slopes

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
    gate: GateModel | None
    interruptions: Interruptions | None


class Fates(NamedTuple):
    """What a simulation returns that has a derivative."""

    times: Float32[Array, " walkers"]
    log_weights: Float32[Array, " walkers"]  # They are 0, with the derivative of log p(path).
    jump: Float32[Array, ""]  # It is 0. A statistic that jumps with the times must add it.


class _Cotangents(NamedTuple):
    """The tables have copies, among which the lanes are shared out. See `sums.py`."""

    moves: Float32[Array, "copies moves"]  # The cotangents of the logarithms of their probabilities.
    waits: Float32[Array, "copies cells columns"]
    dwells: Float32[Array, "copies targets columns"]
    gate: Tree
    interruptions: Tree

    def merged(self) -> "_Cotangents":
        """Return them with the copies added up."""
        moves, waits, dwells = (table.sum(axis=0, keepdims=True) for table in self[:3])
        return self._replace(moves=moves, waits=waits, dwells=dwells)


class _Stretch(NamedTuple):
    """The derivative of the time of a lane's present leg, whose cotangent is known only at its end.

    One wait, drawn in proportion to its slope, stands for all. That is unbiased and takes fixed memory.
    """

    slope: Float32[Array, "lanes columns"]  # The sum of their sizes, with the sign of the one drawn.
    cell: Int32[Array, "lanes columns"]


class _Replayed(NamedTuple):
    """Part of a round's steps."""

    place: Places
    allowed: Counts | None  # The hops that are left of the budget.
    stretch: _Stretch
    sums: _Cotangents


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

    def _estimators(self, has_jumps: bool) -> tuple[tuple[Stored, Stored], Conditions]:
        """Flag the scored parameters of the waits and of the dwells. A refusal that is sure comes at once."""
        of_waits, first = self._waits.scored()
        of_dwells, second = self._dwells.scored()
        conditions = {text: first.get(text, True) & second.get(text, True) for text in first | second}
        are_scored = of_waits.all() & of_dwells.all()
        is_known_now = self._waits.are_built_in and self._dwells.are_built_in
        for is_refused, message in ((has_jumps, _JUMPS), (self.tables.slots.gates, _SEVERAL_GATES)):
            if is_refused and not is_known_now:
                conditions[message] = cast(Array, are_scored)
            elif is_refused and not are_scored:
                raise InputError(message)
        return (of_waits, of_dwells), cast(Conditions, conditions)

    def gradient(self, pool: Pool, has_jumps: bool) -> tuple[Inputs, Conditions]:
        """Play the walkers again. Returns the gradient, and the conditions on which it is right.

        `has_jumps` says whether what is differentiated is discontinuous in the times.
        """
        scored, conditions = self._estimators(has_jumps)
        lanes = pool.lanes.shape[1]
        steps = lanes * GROUP * self._groups
        moves = self.inputs.probabilities.size if self.perturbed.probabilities else 0
        entries = moves + self._waits.cells * self._waits.count + self._dwells.cells * self._dwells.count
        copies = copies_for(steps, entries)
        rounds_a_carry = max(1, terms_a_carry(copies, entries) // steps)
        zeros = _Cotangents(
            jnp.zeros((copies, moves), jnp.float32),
            jnp.zeros((copies, self._waits.cells, self._waits.count), jnp.float32),
            jnp.zeros((copies, self._dwells.cells, self._dwells.count), jnp.float32),
            jax.tree.map(jnp.zeros_like, eqx.filter(self.inputs.gate, self.perturbed.gate)),
            jax.tree.map(jnp.zeros_like, self._moving_rates),
        )

        def play_on(
            state: tuple[Pool, _Stretch, _Cotangents, Array],
        ) -> tuple[Pool, _Stretch, _Cotangents, Array]:
            pool, stretch, sums, rounds = state
            pool, played, bits = next_round(self.is_accelerator, self.tables, self.chunk, pool)
            with already_validated():
                return pool, *self._added(played, bits, scored, stretch, sums), rounds + 1

        def add_up(state: tuple[Pool, _Stretch, list[Total]]) -> tuple[Pool, _Stretch, list[Total]]:
            pool, stretch, totals = state
            played = pool, stretch, zeros, jnp.int32(0)
            if rounds_a_carry == 1:
                pool, stretch, sums, _ = play_on(played)
            else:
                pool, stretch, sums, _ = while_loop(
                    lambda now: has_work(self.chunk, now[0]) & (now[3] < rounds_a_carry), play_on, played
                )
            return pool, stretch, list(map(Total.plus, totals, jax.tree.leaves(sums.merged())))

        by_lane = lanes, self._waits.count
        stretch = _Stretch(jnp.zeros(by_lane, jnp.float32), jnp.zeros(by_lane, jnp.int32))
        leaves, structure = jax.tree.flatten(zeros.merged())
        totals = [Total(leaf, leaf) for leaf in leaves]
        totals = while_loop(lambda now: has_work(self.chunk, now[0]), add_up, (pool, stretch, totals))[2]
        sums = jax.tree.unflatten(structure, [total.high + total.low for total in totals])
        probabilities = self.inputs.probabilities
        of_probabilities = sums.moves[0] / jnp.where(probabilities > 0, probabilities, 1) if moves else None
        gradient = Inputs(
            cast(Array, of_probabilities),
            self._waits.gradient(sums.waits[0]),
            self._dwells.gradient(sums.dwells[0]),
            sums.gate,
            sums.interruptions,
        )
        return gradient, conditions

    @property
    def _groups(self) -> int:
        return cast(int, self.tables.timings[0].groups)

    def _added(
        self,
        played: Round,
        bits: RoundBits,
        scored: tuple[Stored, Stored],
        stretch: _Stretch,
        sums: _Cotangents,
    ) -> tuple[_Stretch, _Cotangents]:
        """Add the share of one round to the stretch and to the sums."""
        walker = played.begun.walker.astype(jnp.int32)
        is_busy = played.begun.walker < self.chunk.size
        of_log_weight = jnp.where(is_busy, fetch(self.cotangents.log_weights, walker), 0)
        of_time = jnp.where(is_busy, fetch(self.cotangents.times, walker), 0)
        of_leg = of_time
        if self.tables.asks_gate:
            sums, through_gate = self._with_visits(played, bits, scored[1], of_log_weight, of_time, sums)
            of_leg += through_gate
        if isinstance(self.tables.timings[0], CountedTiming):
            return stretch, self._with_counted_steps(played, bits, of_log_weight, sums)

        def with_group(group: Array, done: _Replayed) -> _Replayed:
            return self._with_group(played, bits, scored[0], of_log_weight, group, done)

        allowed = hops_allowed(self.tables, self.chunk.budget, played.begun)
        begun = _Replayed(played.begun.place, allowed, stretch, sums)
        end, _, stretch, sums = repeated(self._groups, with_group, begun, unroll=1)
        sums = self._with_decisions(end, bits, of_log_weight, sums)
        if self.tables.interruptions is not None:
            sums = self._with_stranding(played, bits, end, of_log_weight, sums)
        if _moves_waits(scored[0]):
            ends = played.settled[:, None]
            shares = jnp.where(ends, stretch.slope * of_leg[:, None], 0)
            sums = sums._replace(waits=_scattered(sums.waits, stretch.cell, shares))
            stretch = stretch._replace(slope=jnp.where(ends, 0, stretch.slope))
        return stretch, sums

    def _with_counted_steps(
        self, played: Round, bits: RoundBits, of_log_weight: Reals, sums: _Cotangents
    ) -> _Cotangents:
        """Add the share of a block of steps that were only counted, and that of their time."""

        def with_group(group: Array, done: tuple[Places, Reals]) -> tuple[Places, Reals]:
            path = self.tables.hopping.path(done[0], bits, group * A_GROUP)
            assert path.edges is not None
            return path.end, _with_shares(done[1], jnp.stack(path.edges), of_log_weight)

        if self.perturbed.probabilities:
            end, moves = repeated(self._groups, with_group, (played.begun.place, sums.moves), unroll=1)
            sums = self._with_decisions(end, bits, of_log_weight, sums._replace(moves=moves))
        if self._waits.count:
            (law,) = self.inputs.waits.laws
            assert isinstance(law, Exponential)
            # A walker ends with all its steps timed, so the two need not belong together in each round.
            steps = _since(played.begun.hops, played.advanced.hops)
            waited = _since(played.begun.leg, played.advanced.leg)
            of_rate = jax.grad(lambda rate: jnp.sum(of_log_weight * (steps * jnp.log(rate) - rate * waited)))
            sums = sums._replace(waits=sums.waits.at[0, 0, 0].add(of_rate(law.rate)))
        return sums

    def _with_decisions(
        self, end: Places, bits: RoundBits, of_log_weight: Reals, sums: _Cotangents
    ) -> _Cotangents:
        """Add the share of the steps that a hop table left undecided at the `end` of the block."""
        table = self.tables.hopping
        if not (self.perturbed.probabilities and isinstance(table, TracedTable)):
            return sums
        made = table.listed_if_decided(end, bits, DECIDING)
        return sums._replace(moves=_with_shares(sums.moves, made[None], of_log_weight))

    def _with_group(
        self,
        played: Round,
        bits: RoundBits,
        scored: Stored,
        of_log_weight: Reals,
        group: Array,
        done: _Replayed,
    ) -> _Replayed:
        """Add the share of one group of steps."""
        place, allowed, stretch, sums = done
        timed = self.tables.drawn.timed_path(self.tables.dynamics, place, allowed, bits, group)
        cells = cells_along(self.tables.hopping, timed.path)
        if self.perturbed.probabilities:
            assert timed.path.edges is not None
            made = jnp.where(are_made(timed), jnp.stack(timed.path.edges), -1)
            sums = sums._replace(moves=_with_shares(sums.moves, made, of_log_weight))
        passed = jnp.ones_like(timed.drawn)
        of_drawn = jnp.zeros_like(timed.drawn)
        if timed.is_cut is not None:
            sums, passed, of_drawn = self._with_interruptions(played, timed, of_log_weight, sums)
        if self._waits.count:
            has_waited = (jnp.stack(timed.path.moves) > 0)[..., None]
            of_density, of_wait = self._waits.slopes(scored, cells, timed.drawn, words_of_waits(bits, group))
            shares = of_density * of_log_weight[:, None] + of_wait * of_drawn[..., None]
            waits = _scattered(sums.waits, cells[..., None], jnp.where(has_waited, shares, 0))
            sums = sums._replace(waits=waits)
            if _moves_waits(scored):
                slopes = jnp.where(has_waited, of_wait * passed[..., None], 0)
                stretch = _stretched(stretch, slopes, cells, bits.words(SPARE + group, 1)[0])
        left = None if allowed is None else allowed - functools.reduce(operator.add, timed.path.moves)
        return _Replayed(timed.path.end, left, stretch, sums)

    def _with_stranding(
        self, played: Round, bits: RoundBits, last: Places, of_log_weight: Reals, sums: _Cotangents
    ) -> _Cotangents:
        """Add the share of the wait for a return to the start, if the `last` step led away for good."""
        targets = self.tables.targets
        end = played.advanced.place
        was_stranded = is_interrupted(end, targets) & ~is_interrupted(last, targets)
        stranded_for = jnp.where(was_stranded, next_interruption(self.tables, played.begun, bits)[0], 0)
        cell = self.tables.hopping.cell(played.begun.place)

        def surrogate(moving: Tree) -> Reals:
            hazard = self._with_rates(moving).in_cells(cell)
            return jnp.sum(of_log_weight * hazard.log_probability(stranded_for, was_stranded, end, targets))

        of_rates = jax.grad(surrogate)(self._moving_rates)
        return sums._replace(interruptions=jax.tree.map(jnp.add, sums.interruptions, of_rates))

    def _with_interruptions(
        self, played: Round, timed: TimedPath, of_log_weight: Reals, sums: _Cotangents
    ) -> tuple[_Cotangents, Reals, Reals]:
        """Add the share of the events.

        Returns the sums, the part of each wait that passed, and the cotangent that they give its length.
        As in a dwell, an interruption comes at a fixed share of its wait.
        """
        is_cut = cast(Array, timed.is_cut)
        targets = self.tables.targets
        waited = jnp.stack(timed.waited)
        drawn = jnp.where(is_cut, timed.drawn, 1)
        passed = jnp.where(is_cut, waited / drawn, 1)
        cells = cells_along(self.tables.hopping, timed.path)
        end = played.advanced.place

        def surrogate(moving: Tree, growth: Reals) -> Reals:
            rates = self._with_rates(moving)
            of_steps = rates.in_cells(cells).log_probability(waited + passed * growth, is_cut, end, targets)
            of_steps += jnp.where(is_cut, growth / drawn, 0)
            return jnp.sum(of_log_weight * of_steps.sum(axis=0))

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
        """Add the share of the visits. Returns the sums, and the gate's part in the cotangent of each leg."""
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
            assert gate is not None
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


def _since(earlier: Clock, later: Clock) -> Reals:
    return (later.high - earlier.high) + (later.low - earlier.low)


def _log_where(is_used: Flags, probability: Reals) -> Reals:
    return jnp.log(jnp.where(is_used & (stop_gradient(probability) > 0), probability, 1))


def _moves_waits(scored: Stored) -> bool:
    """Whether any parameter may be pathwise."""
    return not (isinstance(scored, np.ndarray) and scored.all())


def _copy_of_each(lanes: int, table: Reals) -> Counts:
    return jnp.arange(lanes, dtype=jnp.int32) % len(table)


def _with_shares(
    table: Float32[Array, "copies moves"], made: Int32[Array, "steps lanes"], shares: Reals
) -> Reals:
    """Add each lane's share to the moves that it made. -1 stands for none."""
    if len(table) > 1:
        made = jnp.where(made < 0, made, made + table.shape[1] * _copy_of_each(shares.size, table)[None])
    shares = jnp.broadcast_to(shares, made.shape)
    return table.ravel().at[made].add(shares, mode="drop", wrap_negative_indices=False).reshape(table.shape)


def _scattered(table: Float32[Array, "copies cells columns"], cells: Array, shares: Slopes) -> Reals:
    """Add each share to its column of the table, in the row of its cell. Shares end in (lane, column)."""
    copies, rows, columns = table.shape
    if rows == 1:
        # A plain sum is a tree, and keeps its digits.
        return table.at[0].add(shares.reshape(-1, 1, columns).sum(axis=0))
    if copies > 1:
        cells = cells + rows * _copy_of_each(shares.shape[-2], table)[:, None]
    added = table.reshape(-1, columns).at[cells, np.arange(columns, dtype=np.int32)].add(shares, mode="drop")
    return added.reshape(table.shape)


def _stretched(stretch: _Stretch, slopes: Slopes, cells: Array, word: Words) -> _Stretch:
    """Return the stretch after the waits of one more group of steps."""
    slopes = jnp.concatenate([stretch.slope[None], slopes])
    cells = jnp.concatenate([stretch.cell[None], jnp.broadcast_to(cells[..., None], slopes[1:].shape)])
    reached = jnp.cumsum(jnp.abs(slopes), axis=0)
    level = uniform(word)[:, None] * reached[-1]
    drawn = jnp.argmax(reached >= level, axis=0)[None]
    sign = jnp.sign(jnp.take_along_axis(slopes, drawn, axis=0)[0])
    return _Stretch(sign * reached[-1], jnp.take_along_axis(cells, drawn, axis=0)[0])
