"""Where the walkers go, exactly: their time on each node, and their hops along each edge."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..base.errors import InputError
from ..base.types import Parameter, Reals, Stored, Vector
from ..laws.base import doubted
from ..laws.censoring import checked_total
from ..markov.solution import Solution
from ..model.events import LOST, START
from ..model.kinetics import Kinetics
from ..model.moves import edges_in_use, moves_of, places_of, rates_by_state, routes_of
from ..model.walk import Layout
from ..solvers import choose
from ..solvers.problem import Problem
from ..solvers.renewal.stays import Stays
from ..solvers.renewal.whole_network import WholeNetwork
from ..tracing.arrays import einsum, epsilon, float64, floats, summed_by
from ..tracing.compiling import precise
from ..tracing.signals import cautioned
from .committor import ByState, committor_by_chain, committor_by_renewal, fate_by_state

Result = TypeVar("Result")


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

    def __init__(self, problem: Problem):
        ungated = problem.ungated
        gate = problem.gate
        chosen = problem.chosen
        walk = ungated.walk()
        if walk is None:
            raise InputError(
                "Occupancy and flux need the network, which this passage does not hold. Use "
                "solve(walk, gate), or simulate with record=True."
            )
        if gate.is_sweep:
            raise InputError("This needs one alpha and one beta, not arrays. Use jax.vmap, or a loop.")
        checked_total(
            0.0, ungated.traits().censored, "the occupancy and the flux are not known", "Some waits"
        )
        self._layout = layout = walk.layout
        self.routes = routes_of(layout)
        self._ungated = ungated
        self._gate = gate
        self._chosen = chosen
        self.is_known = choose.is_known(problem)
        self._xp = np if self.is_known else jnp
        chain = choose.on_host(problem)
        self._has_chain = chain is not None
        if chain is not None:
            self._passes = _by_chain(chain.whole_solution(), layout, gate, chosen)
        else:
            self._passes = self._by_equations(lambda equations: _by_renewal(equations, chosen))

    def _by_equations(self, solve: Callable[[WholeNetwork], Result]) -> Result:
        """Run `solve` on the renewal equations of the whole network."""
        legs = choose.whole_network(self._layout)
        equations = WholeNetwork(self._ungated.with_legs(legs), self._gate)
        if not self.is_known:
            return solve(equations)
        with float64():
            return cast(Result, jax.tree.map(np.asarray, solve(equations)))

    def _committor(self) -> ByState:
        layout = self._layout
        chosen = np.ones(len(layout.targets)) if self._chosen is None else self._chosen
        if self._has_chain:
            return committor_by_chain(layout, self._gate, np.asarray(chosen))
        return self._by_equations(lambda equations: committor_by_renewal(equations, layout, chosen))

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
            found = self._xp.where((fate > 0) | (time < np.inf), time, 0) * fate
        else:
            raise InputError("Given the target, the occupancy by state is known only for exponential waits.")
        return doubted(self._on_network(found / self._total), self._layout.waiting, 1)

    def flux(self, reactive: bool = False) -> Parameter:
        """The mean number of hops along each of the `routes`: all, or those on a `reactive` path."""
        layout = self._layout
        moves = moves_of(layout)
        edges = edges_in_use(layout)
        if layout.state_rates is None:
            rates = moves.probabilities[: edges.size, None]
        else:
            rates = rates_by_state(layout, moves)[
                : edges.size, layout.state_rates.named.columns(self._gate.states)
            ]
        hops = self._passes.departures[np.asarray(moves.rows)[: edges.size]] * rates
        fate = self._committor() if reactive else self._passes.fate
        over_hop = self._gate.over_hop()
        if over_hop is not None:
            hops = (hops[:, :, None] * over_hop[None]).sum(axis=1)
        if fate is not None:
            hops *= self._on_network(fate)[self.routes.destinations[edges]]
        return summed_by(edges, hops.sum(axis=1) / self._total, self.routes.sources.size)

    def net_flux(self, reactive: bool = False) -> Parameter:
        flux = self.flux(reactive)
        if self.is_known:
            flux = np.asarray(flux)
            supply = self._reactive_supply(flux) if reactive else self._supply()
            return self.routes.net_with_digits(flux, supply)
        message = (
            "Walkers go to and fro so often that the net flux is mostly rounding. Outside jit and grad it "
            "keeps its digits."
        )
        return cautioned(self.routes.net(flux), flux * epsilon() > 1e-3, message)

    def _reactive_supply(self, flux: Vector) -> Vector:
        """By node, the reactive paths that begin there, less those that end there."""
        routes = self.routes
        supply = -np.bincount(routes.targets, self.reactions(), len(routes.labels))
        # A path has one hop from a start at most, so this difference keeps its digits.
        supply[routes.starts] = routes.outflow(flux)[routes.starts]
        return supply

    def _supply(self) -> Vector:
        """By node, the walkers that begin there, less those that end there. A reset does both."""
        layout = self._layout
        events = layout.events
        time = np.nan_to_num(np.asarray(self._on_network(self._passes.time)), posinf=0)
        fate = np.ones(time.shape) if self._passes.fate is None else self._on_network(self._passes.fate)
        initial = self._gate.by_node(self._gate.initial_on_host(), np.arange(len(time)))
        restarts = time * events.rates_to(START, 1)
        begins = np.bincount(layout.places.starts, np.asarray(layout.shares), len(time))[:, None] * fate
        supply = np.sum(begins * initial, axis=1)
        if events.redraws_gate:
            supply = supply * (1 + restarts.sum()) - restarts.sum(axis=1) * supply.sum()
        else:
            supply += begins @ restarts.sum(axis=0) - restarts @ begins.sum(axis=0)
        if self._chosen is None:
            supply -= time.sum(axis=1) * self._on_network(events.rates_to(LOST, layout.nodes.size))
        return np.asarray(
            supply / self._total - np.bincount(self.routes.targets, self.reactions(), len(time))
        )


def _by_chain(solution: Solution, layout: Layout, gate: Kinetics, chosen: Parameter | None) -> Passes:
    assert solution.chain.names is not None
    states = len(gate.states)
    time = summed_by(solution.chain.names, solution.occupancy, layout.nodes.size * states).reshape(-1, states)
    leaving = np.asarray(layout.everywhere().rates())[:, None] if layout.state_rates is None else 1.0
    passes = Passes(time, time * leaving, solution.ends[:-1])
    if chosen is None:
        return passes
    fate = fate_by_state(solution, layout, gate, np.asarray(chosen))
    return passes._replace(fate=fate, chosen_time=np.sum(time * fate, axis=1))


@precise
def _by_renewal(equations: WholeNetwork, chosen: Parameter | None) -> Passes:
    equations = cast(WholeNetwork, equations.prepared())
    nodes = equations.nodes
    stays, _ = nodes.at_zero()
    arrivals = equations.arrivals(stays)
    lasts_long = nodes.lacks_moment(1) & (arrivals > 0)
    is_endless = lasts_long.any(axis=1)
    # Only a gate that flips at the hops keeps its state throughout a long wait.
    in_state = is_endless[:, None] if equations.gate.over_hop() is None else lasts_long
    time = jnp.where(in_state, jnp.inf, einsum("na,nab->nb", arrivals, nodes.time_in_states()))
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
    if stays.restarts is None:
        return total
    return total + einsum("nab,b->na", stays.restarts, equations.after_restart(fate[..., None])[:, 0])
