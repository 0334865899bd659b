"""Where the walkers go, exactly: their time on each node, and their hops along each edge."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._arrays import einsum, epsilon, float64, floats, is_eager, precise, summed_by
from .._errors import InputError
from .._signals import cautioned
from .._types import Parameter, Reals, Stored, Vector
from ..laws.base import doubted
from ..model.gate import Kinetics
from ..model.moves import edges_in_use, moves_of, places_of, rates_by_state, routes_of
from ..model.ungated import Ungated
from ..model.walk import Layout
from .exact.solve import on_whole_network
from .renewal import Stays
from .whole_network import WholeNetwork

ByState = Float[Stored, "nodes states"]


class Passes(NamedTuple):
    """Means over all walkers, by row of `Moves`."""

    time: ByState
    departures: ByState  # If the motion depends on the gate, to be multiplied by the rate of each hop.
    splitting: Float[Stored, " targets"]
    # Where some targets are chosen: the probability of reacting on them, and the time of those that do.
    fate: ByState | None = None
    chosen_time: Float[Stored, " nodes"] | None = None


class Flows:
    """Of all walkers, or of those that react on the `chosen` targets. Outside `jit` it works in float64."""

    def __init__(self, ungated: Ungated, gate: Kinetics, chosen: Parameter | None = None):
        walk = ungated.walk()
        if walk is None:
            raise InputError(
                "Occupancy and flux need the network, which this passage does not hold. Use "
                "solve(walk, gate), or simulate with record=True."
            )
        if gate.is_sweep:
            raise InputError("This needs one alpha and one beta, not arrays. Use jax.vmap, or a loop.")
        self._layout = layout = walk.layout
        self.routes = routes_of(layout)
        self._gate = gate
        self._chosen = chosen
        self.is_known = is_eager((ungated, gate, chosen))
        if not self.is_known:
            self._passes = _by_renewal(WholeNetwork(on_whole_network(layout), gate), chosen)
        elif ungated.chain_size(gate) is not None:
            self._passes = _by_chain(ungated, layout, gate, chosen)
        else:
            with float64():
                passes = _by_renewal(WholeNetwork(on_whole_network(layout), gate), chosen)
                self._passes = jax.tree.map(np.asarray, passes)
        self._xp = np if self.is_known else jnp

    @property
    def _total(self) -> Parameter | float:
        return 1.0 if self._chosen is None else self._xp.sum(self._passes.splitting * self._chosen)

    def reactions(self) -> Parameter:
        """By target."""
        return self._passes.splitting * (1.0 if self._chosen is None else self._chosen / self._total)

    def _on_network(self, values: Parameter) -> Parameter:
        padded = self._xp.concatenate([values, self._xp.zeros_like(values[:1])])
        return cast(Parameter, padded[places_of(self._layout)])

    def occupancy(self, by_state: bool) -> Parameter:
        time, _, _, fate, chosen_time = self._passes
        if fate is None or chosen_time is None:
            found = time if by_state else time.sum(axis=1)
        elif not by_state:
            found = chosen_time
        elif self._layout.everywhere().rates() is not None:
            found = self._xp.where(fate > 0, time, 0) * fate
        else:
            raise InputError("Given the target, the occupancy by state is known only for exponential waits.")
        return doubted(self._on_network(found / self._total), self._layout.waiting, 1)

    def flux(self) -> Parameter:
        """Along each of the `routes`."""
        layout = self._layout
        moves = moves_of(layout)
        edges = edges_in_use(layout)
        if layout.motion is None:
            rates = moves.probabilities[: edges.size, None]
        else:
            rates = rates_by_state(layout, moves)[
                : edges.size, layout.motion.named.columns(self._gate.states)
            ]
        hops = self._passes.departures[np.asarray(moves.rows)[: edges.size]] * rates
        if self._passes.fate is not None:
            hops *= self._on_network(self._passes.fate)[self.routes.destinations[edges]]
        return summed_by(edges, hops.sum(axis=1) / self._total, self.routes.sources.size)

    def net_flux(self) -> Parameter:
        flux = self.flux()
        if self.is_known:
            return self.routes.net_with_digits(np.asarray(flux), self._supply())
        message = (
            "Walkers go to and fro so often that the net flux is mostly rounding. Outside jit and grad it "
            "keeps its digits."
        )
        return cautioned(self.routes.net(flux), flux * epsilon() > 1e-3, message)

    def _supply(self) -> Vector:
        """By node, the walkers that begin there, less those that end there. A reset does both."""
        layout = self._layout
        hazards = layout.hazards
        time = np.nan_to_num(np.asarray(self._on_network(self._passes.time)), posinf=0)
        fate = np.ones(time.shape) if self._passes.fate is None else self._on_network(self._passes.fate)
        initial = self._gate.initial_on_host()
        resets = time * (0.0 if hazards.reset is None else hazards.reset)
        resets = np.outer(resets.sum(axis=1), initial) if hazards.reset_gate else resets
        begins = np.bincount(layout.places.starts, np.asarray(layout.shares), len(time))[:, None] * fate
        supply = begins @ (initial + resets.sum(axis=0)) - resets @ begins.sum(axis=0)
        if self._chosen is None:
            supply -= time.sum(axis=1) * hazards.decay_on(np.arange(len(time)))
        return np.asarray(
            supply / self._total - np.bincount(self.routes.targets, self.reactions(), len(time))
        )


def _by_chain(ungated: Ungated, layout: Layout, gate: Kinetics, chosen: Parameter | None) -> Passes:
    solution = ungated.solution(gate)
    shape = layout.nodes.size, len(gate.states)

    def by_state(values: Vector) -> ByState:
        assert solution.chain.names is not None
        return summed_by(solution.chain.names, values, shape[0] * shape[1]).reshape(shape)

    time = by_state(solution.occupancy)
    leaving = np.asarray(layout.everywhere().rates())[:, None] if layout.motion is None else 1.0
    passes = Passes(time, time * leaving, solution.ends[:-1])
    if chosen is None:
        return passes
    fate = by_state(solution.fate(np.append(chosen, 0)))
    if layout.hazards.reaction_rate is None:
        fate[layout.transit.size :] += chosen[:, None] * gate.reactive_on()
    return passes._replace(fate=fate, chosen_time=np.sum(time * fate, axis=1))


@precise
def _by_renewal(equations: WholeNetwork, chosen: Parameter | None) -> Passes:
    equations = cast(WholeNetwork, equations.prepared())
    nodes = equations.nodes
    stays, _ = nodes.at_zero()
    arrivals = equations.arrivals(stays)
    is_endless = nodes.lacks_moment(1) & (arrivals.sum(axis=1) > 0)
    time = jnp.where(is_endless[:, None], jnp.inf, einsum("na,nab->nb", arrivals, nodes.time_in_states()))
    splitting = jnp.sum(arrivals * stays.reacts, axis=1)[nodes.waiting.size :]
    passes = Passes(time, einsum("na,nab->nb", arrivals, stays.hops), splitting)
    if chosen is None:
        return passes
    marks = floats(chosen)
    fate = equations.accrued(stays, jnp.stack([stays.fails, equations.reactions_on(stays, marks)], -1))[
        ..., 1
    ]

    def still_to_react(s: Reals) -> Reals:
        """With only the time of this one stay discounted."""
        return jnp.sum(arrivals * _after_stay(equations, nodes.at(s).single(), marks, fate), axis=1)

    slope = jax.jvp(still_to_react, (jnp.zeros(1),), (jnp.ones(1),))[1]
    chosen_time = jnp.where(is_endless, jnp.where(fate.sum(axis=1) > 0, jnp.inf, 0), -slope)
    return passes._replace(fate=fate, chosen_time=chosen_time)


def _after_stay(
    equations: WholeNetwork, stays: Stays, chosen: Reals, fate: Float[Array, "nodes states"]
) -> Float[Array, "nodes states"]:
    graph = equations.network.graph
    onward = einsum("eab,eb->ea", graph.blocks(stays.hops, equations.gate), fate[graph.columns])
    total = equations.reactions_on(stays, chosen) + jax.ops.segment_sum(onward, graph.rows, len(fate))
    if stays.resets is None:
        return total
    return total + einsum("nab,b->na", stays.resets, equations.at_start(fate[..., None])[:, 0])
