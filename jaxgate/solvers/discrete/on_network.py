"""Discrete time on a finite network, by powers of the matrix of one step. No term is negative."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Integer

from ...base.types import Flags, Reals, Stored
from ...laws.transform import LogCurve
from ...markov import squaring
from ...tracing.arrays import einsum, epsilon, floats, safe_log, scan_while, stop_gradient
from ..renewal.whole_network import WholeNetwork
from .base import Asked, DiscreteSolver, OnTargets

_NEGLIGIBLE_SCALE = -40.0  # Below this logarithm, the walkers under way are kept apart from those that ended.


class OneStep(NamedTuple):
    """From the arrival on a node in a gate state to the next arrival, or to an end."""

    rows: Integer[Stored, " edges"]
    columns: Integer[Stored, " edges"]
    blocks: Float[Array, "edges states states"]
    ends: Float[Array, "nodes states 2"]  # A reaction that counts, and any other end.
    begin: Float[Array, "nodes states"]
    lost_at_once: Reals


class Reached(NamedTuple):
    """Where the walkers are after some steps, by time. Those under way count exp(scale) times."""

    on_targets: OnTargets
    elsewhere: Reals
    ended: Float[Array, "times 2"]
    scale: Reals
    error: Reals  # Relative. It is infinite if the steps were too many.


class OnNetwork(DiscreteSolver):
    used: tuple[int, ...] = eqx.field(static=True)  # The states of the gate that a walker can enter.

    @abc.abstractmethod
    def reached(self, one: OneStep, steps: Reals) -> Reached: ...

    def summed(self, asked: Asked) -> LogCurve:
        used = np.array(self.used)
        found = self.reached(self._one_step(asked), asked.steps)
        under_way = einsum("tka,tka->t", found.on_targets, asked.weights[..., used])
        under_way += jnp.where(asked.counts_rest, found.elsewhere, 0)
        ended = jnp.select([asked.counts_reacted, asked.counts_rest], list(found.ended.T), 0)
        # Where none has ended the logarithm needs no exponential, which could underflow.
        scale = jnp.where((ended == 0) & (found.scale < _NEGLIGIBLE_SCALE), found.scale, 0)
        value = safe_log(under_way * jnp.exp(found.scale - scale) + ended) + scale
        # A search for a quantile must turn back from the times that are out of reach.
        is_reached = found.error < jnp.inf
        value = jnp.where(is_reached, value, jnp.where(asked.counts_reacted, 0, -jnp.inf))
        return LogCurve(value, jnp.where(is_reached, value + jnp.log(found.error), jnp.inf))

    def _one_step(self, asked: Asked) -> OneStep:
        equations = self.equations
        assert isinstance(equations, WholeNetwork)
        graph = equations.network.graph
        gate = equations.gate
        transit = equations.network.waiting.size
        used = np.array(self.used)
        stays = equations.nodes.at_zero()[0]
        counted = equations.reactions_on(stays, self.chosen())
        ends = jnp.stack([counted, stays.fails + equations.reactions_on(stays, 1 - self.chosen())], axis=-1)
        begin = floats(graph.begin)
        if self.problem.leg:
            leaving = transit + self.problem.leg - 1
            shares = jnp.where(graph.rows == leaving, floats(graph.probabilities), 0)
            begin = jnp.append(
                jax.ops.segment_sum(shares, graph.columns, len(ends)), floats(graph.lost)[leaving]
            )
        initial = gate.by_node(gate.initial(), graph.nodes)[:, used]
        blocks = graph.blocks(stays.hops, gate)[:, used[:, None], used[None]]
        return OneStep(
            graph.rows, graph.columns, blocks, ends[:, used], begin[:-1, None] * initial, begin[-1]
        )

    def _parted(self, walkers: Float[Array, "times nodes states"]) -> tuple[OnTargets, Reals]:
        """Return the walkers on the targets, and the sum of the others."""
        elsewhere, on_targets = jnp.split(
            walkers, [walkers.shape[1] - len(self.problem.ungated.targets)], axis=1
        )
        return on_targets, elsewhere.sum(axis=(1, 2))


class Squared(OnNetwork):
    """Any number of steps, from the binary digits of that number."""

    def description(self) -> str:
        return "squaring of the matrix of one step in discrete time"

    def reached(self, one: OneStep, steps: Reals) -> Reached:
        nodes, states = one.begin.shape
        table = jnp.zeros((nodes, nodes, states, states)).at[one.rows, one.columns].add(one.blocks)
        matrix = jnp.hstack([jnp.swapaxes(table, 1, 2).reshape(one.begin.size, -1), one.ends.reshape(-1, 2)])
        initial = jnp.concatenate([one.begin.ravel(), jnp.zeros(1), one.lost_at_once[None]])
        walkers, is_done = squaring.after_steps(matrix, initial, steps)
        parts = self._parted(walkers.under_way.reshape(-1, nodes, states))
        return Reached(*parts, walkers.ended, walkers.scale, jnp.where(is_done, 64 * epsilon(), jnp.inf))


class _Stepping(NamedTuple):
    walkers: Float[Array, "nodes states"]
    ended: Float[Array, " 2"]
    scale: Reals
    taken: Reals
    found: Reached


class Stepped(OnNetwork):
    """One sparse product for each step, up to `most_steps`."""

    most_steps: int = eqx.field(static=True)

    def description(self) -> str:
        return "sparse products with the matrix of one step in discrete time"

    def reached(self, one: OneStep, steps: Reals) -> Reached:
        last = jnp.max(jnp.where(steps < self.most_steps, steps, -1))

        def here(walkers: Reals, ended: Reals, scale: Reals) -> Reached:
            on_targets, elsewhere = self._parted(walkers[None])
            return Reached(on_targets, elsewhere, ended[None], scale[None], jnp.ones(1))

        def advance(now: _Stepping, _: Array) -> _Stepping:
            is_wanted = steps == now.taken
            found = Reached(
                *(
                    jnp.where(is_wanted.reshape(-1, *[1] * (old.ndim - 1)), new, old)
                    for new, old in zip(here(*now[:3]), now.found)
                )
            )
            ended = now.ended + einsum("na,nae->e", now.walkers, one.ends) * jnp.exp(now.scale)
            moved = jnp.sum(now.walkers[one.rows][:, :, None] * one.blocks, axis=1)
            walkers = jax.ops.segment_sum(moved, one.columns, len(now.walkers))
            # Only a small total is scaled up, since each change of the scale is rounded.
            total = stop_gradient(walkers.sum())
            unit = jnp.where((total > 0) & (total < 1e-6), total, 1)
            return _Stepping(walkers / unit, ended, now.scale + jnp.log(unit), now.taken + 1, found)

        def unfinished(now: _Stepping, _: Array) -> Flags:
            return now.taken <= last

        # Two loops keep the memory of a gradient to the square root of the steps.
        turns = jnp.arange(int(np.ceil(np.sqrt(self.most_steps))))
        first = one.begin, jnp.stack([0.0, one.lost_at_once]), jnp.zeros(())
        nothing = Reached(*(jnp.zeros((steps.size, *part.shape[1:])) for part in here(*first)))
        begun = _Stepping(*first, jnp.zeros(()), nothing)
        found = scan_while(
            unfinished, lambda now, _: scan_while(unfinished, advance, now, turns), begun, turns
        ).found
        return found._replace(error=jnp.where(found.error > 0, (16 + steps) * epsilon(), jnp.inf))
