"""Exact laws that also tell where their walkers go, and the law of those that react on some targets."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError
from ..base.text import shown
from ..base.types import Numeric, Parameter, Reals
from ..inputs.checks import non_negative, switch
from ..laws.base import transform_pair
from ..laws.transform import Transform
from ..markov.openings import Statistic
from ..markov.routes import Enough, Pairs, Pathway
from ..model.events import START
from ..model.gate_kinds import TargetGates
from ..model.zero_rates import MEAN_OF_SOME, Model, OfRates
from ..solvers import choose
from ..solvers.problem import Problem
from ..solvers.renewal.equations import Equations
from ..solvers.renewal.targets import OnTargets
from ..solvers.transform import SolvedTransform
from ..tracing.arrays import floats, rounded
from ..tracing.compiling import precise
from ..tracing.meshes import on_any_mesh
from .flows import Flows


class Located(OfRates):
    @abc.abstractmethod
    def flows(self) -> Flows:
        """For jaxgate's own use."""

    def occupancy(self, by_state: bool = False) -> Reals:
        """Return the mean time that a walker spends on each node before it reacts or is lost.

        Args:
            by_state: Whether to give a column for each state of the gate.

        Returns:
            An array in the order of the network's `labels`. If all walkers react, it sums to the mean.

        Examples:
            >>> time = jg.solve(jg.Walk(jg.chain(3), start=2, target=0))
            >>> time.occupancy().round(3).tolist()
            [0.0, 2.0, 2.0]
        """
        by_state = switch(by_state, "by_state")

        def occupancy(flows: Flows) -> Parameter:
            return flows.occupancy(by_state)

        return self._at_zero(self._from_flows(occupancy), MEAN_OF_SOME)

    def flux(self, net: bool = False, *, edges: Pairs | None = None, reactive: bool = False) -> Reals:
        """Return the mean number of hops along each edge. A reset is no hop.

        Args:
            net: Whether to subtract the hops back, so that one direction of each edge is negative.
            edges: Pairs of labels, such as those of a network in `network_in`.
            reactive: Whether to count only the hops of walkers that react, after they last left the starts or
                were last reset. That is the reactive flux of transition path theory.

        Returns:
            An array in the order of `edges`, which are by default the network's `edge_labels()`.
        """
        reactive = switch(reactive, "reactive")
        net = switch(net, "net")

        def listed(flows: Flows) -> Parameter:
            return flows.routes.listed(flows.net_flux(reactive) if net else flows.flux(reactive), edges)

        return self._at_zero(self._from_flows(listed), Statistic(0, from_starts=reactive))

    def _from_flows(self, quantity: Callable[[Flows], Parameter]) -> Reals:
        def of(law: Located) -> Reals:
            flows = law.flows()
            values = quantity(flows)
            return rounded(values) if flows.is_known else floats(values)

        return on_any_mesh(of, self)

    def pathways(self, n: int = 1, *, fraction: float | None = None) -> list[Pathway]:
        """Return the paths that carry most of the net reactive flux. The model must not be traced.

        Args:
            n: How many paths to give. There may be fewer.
            fraction: In place of `n`, give paths until their shares add up to this, such as 0.95.

        Returns:
            A list of (nodes, share), from the widest down. A share is a part of the reactions, so those of
            all paths sum to 1.

        Examples:
            >>> time = jg.solve(jg.Walk(jg.ring(5), start=2, target=0))
            >>> [(nodes, round(share, 3)) for nodes, share in time.pathways(fraction=0.95)]
            [((2, 1, 0), 0.6), ((2, 3, 4, 0), 0.4)]
        """
        enough = Enough.of(n, fraction)
        flows = self.flows()
        if not flows.is_known:
            raise InputError("pathways cannot run under jit, vmap or grad. flux can.")
        net = np.asarray(flows.net_flux(reactive=True))
        return flows.routes.pathways(net, np.asarray(flows.reactions()), enough)


@precise
def censored_share(equations: Equations) -> Reals:
    """Bound the probability that a walker is on a sampled leg or dwell when that is censored."""
    ungated = equations.ungated
    equations = equations.prepared()
    if not ungated.events.lead_to(START):
        return equations.pair(jnp.zeros(())).complement
    # A reset takes such a walker back, so the total no longer shows it.
    taken = equations.totals().taken
    if taken is None or ungated.dwells.traits().censored:
        return jnp.ones(())
    uninterrupted = jnp.exp(-floats(ungated.events.uniform_rate()) * floats(equations.scales().horizon))
    return jnp.minimum(jnp.sum(taken * ungated.legs.unfinished()) * uninterrupted, 1)


class GivenTarget(Located):
    """The `Law` of the time of the walkers that react on some of the targets."""

    _problem: Problem

    def as_transform(self) -> Transform:
        return SolvedTransform(self._problem)

    def has_gates_on_targets(self) -> bool:
        return isinstance(self._problem.gate, TargetGates)

    def flows(self) -> Flows:
        return Flows(self._problem)

    def laplace_bounds(self, s: Numeric) -> tuple[Reals, Reals]:
        problem = self._problem
        if not problem.traits().censored:
            return super().laplace_bounds(s)
        s = non_negative(s, "s")
        whole = choose.equations(problem)
        assert problem.chosen is not None
        on_targets = OnTargets(whole, problem.chosen)
        part = transform_pair(on_targets, s).value
        total = transform_pair(on_targets, 0.0).value
        # A censored walker may yet react on these targets. After a restart it may also have counted wrongly.
        gained = censored_share(whole)
        lost = gained if problem.ungated.events.lead_to(START) else 0.0
        discount = jnp.exp(-floats(s) * floats(whole.scales().horizon))
        low = jnp.maximum(part - lost * discount, 0) / (total + gained)
        high = (part + gained * discount) / jnp.maximum(total - lost, 0)
        return low, jnp.minimum(high, 1)

    def _model(self) -> Model:
        return self._problem.ungated.with_gate(self._problem.gate)

    def _moment_statistic(self, order: int) -> Statistic:
        return Statistic(order)

    def __repr__(self) -> str:
        marks = self._problem.chosen
        chosen: object = "some targets"
        if isinstance(marks, np.ndarray):
            chosen = [label for label, mark in zip(self._problem.ungated.targets, marks) if mark]
        return f"<the reaction time given {shown(chosen)}>"
