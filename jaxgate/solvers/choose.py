"""The one place that chooses among the solvers. Every threshold of that choice stands here.

`method="chain"` and `method="renewal"` keep to the solvers of that name. What is traced decides where a
result is computed: the host's solvers need values. Each curve carries its own error, so a solver that falls
short is followed by the next, and after the last by a warning.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..base.errors import Argument, InputError
from ..laws.base import Law
from ..laws.heavy import MittagLeffler, Pareto
from ..laws.parametric import Deterministic, Exponential, Gamma
from ..laws.transform import Atoms
from ..markov.conjugate import Preconditioned
from ..markov.propagation import PATIENT
from ..markov.sparse import SMALL
from ..markov.stabilised import Stabilised
from ..model.chain import why_no_chain
from ..model.events import REACTED, START
from ..model.legs import Legs
from ..model.network import Network, has_detailed_balance
from ..model.unbounded import Line, Unbounded
from ..model.walk import Layout, Walk
from ..tracing.arrays import float64, is_eager, is_traced, known_value
from .base import Solver
from .chain.called_back import CalledBackChain
from .chain.dense import DenseChain
from .chain.host import HostChain
from .chain.series import SeriesChain
from .discrete.base import DiscreteSolver
from .discrete.on_lattice import OnLattice
from .discrete.on_network import Squared, Stepped
from .legs.direct import Direct, Placement, direct_legs
from .legs.elimination import Elimination
from .legs.lattice import lattice_legs
from .legs.line import line_legs
from .legs.reduction import reduced_legs
from .problem import Problem
from .renewal.equations import Equations
from .renewal.hop_by_hop import HopByHop
from .renewal.many_states import ManyStates
from .renewal.two_states import TwoStates
from .renewal.whole_network import WholeNetwork
from .two_solves.called_back import CalledBackRenewal
from .two_solves.on_host import HostRenewal

METHODS = ("auto", "chain", "renewal")
# From the fewest unknowns to the most.
_EQUATIONS: tuple[type[Equations], ...] = (TwoStates, ManyStates, HopByHop, WholeNetwork)

# Past this many states, the reduced legs give moments sooner than the chain, and serve other gates too.
LARGEST_QUICK_CHAIN = 3000
# Past this many nodes, a reduction for all gates and times takes as long as dozens of solves of one chain.
_MOST_NODES_REDUCED_FIRST = 10_000
# In nanoseconds. The host propagates a chain for this long before inversion is tried, which has to compile.
_QUICK_BUDGET = 2e9
# Up to this many states, dense products are as quick as the inversion of reduced legs.
_LARGEST_SMALL_CHAIN = 200
# Past this many states, dense products take longer than a call to the host.
_LARGEST_DENSE_CHAIN = 1200
# The series has the chain's transitions as constants, and past this many states they slow compilation.
_LARGEST_SERIES_CHAIN = 100_000

# In discrete time, a squaring takes as long as thousands of sparse steps past the first of these numbers of
# states, and a second past the last. In between, it is left the times beyond so many steps.
_LARGEST_SQUARED_AT_ONCE = 300
_LARGEST_SQUARED = 4000
_STEPS_BEFORE_SQUARING = 2**12
# Without squaring, sparse steps stop at this number, or after a minute's work on so many entries in all.
_MOST_STEPS = 2**18
_MOST_STEPPED_ENTRIES = 2e10

# A reduction needs a few vectors for each target, and has room for 400.
_MOST_REDUCED_TARGETS = 16
# A law that is sharper than this many exponential steps takes the transform to points at which a reduction is
# not checked.
_SHARPEST_REDUCED = 16
# Past this many nodes a solve at each point costs too much, so even a sharp law gets the reduced legs.
_MOST_NODES_IF_SHARP = 2000
# The equations on the legs hold a dense matrix over the pairs of targets.
_MOST_TARGETS_ON_LEGS = 160

# Up to this many nodes, the device always eliminates. Past it, the derivative of an elimination with traced
# weights takes far longer to compile than the host takes to solve.
_MOST_NODES_ON_DEVICE = 1000
# With known weights the device takes more nodes, if they leave a dense core and a fill-in as small as these.
_LARGEST_QUICK_CORE = 600
_MOST_FILL_IN = 2e6
# The dense core has a row for each of its nodes and gate states. Past this many, the host is quicker.
_LARGEST_CORE = 2000


def check_method(layout: Layout, method: str) -> None:
    """Raise an `InputError` if there is no such method, or if it does not suit the walk."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(Argument("method"), f' must be "auto", "chain" or "renewal", not {method!r}.')
    reason = why_no_chain(layout) if method == "chain" else None
    if method == "renewal" and layout.state_rates is not None:
        reason = "the motion depends on the gate, so there is no ungated passage"
    if reason is not None:
        other = "renewal" if method == "chain" else "chain"
        raise InputError(
            Argument("method"), f' "{method}" does not suit this model: {reason}. Use "{other}".'
        )


def why_not_the_chain(problem: Problem) -> str | None:
    """Return what rules out the solvers of the chain, or None if nothing does."""
    if problem.ungated.method == "renewal":
        return "the method was asked for"
    if problem.gate.is_sweep:
        return "one ungated passage serves all the gates of a sweep"
    return HostChain(problem).refusal()


def is_known(problem: Problem) -> bool:
    """Return whether nothing is traced, so that the problem is solved now, and in float64."""
    return is_eager(problem)


def on_host(problem: Problem) -> HostChain | None:
    """Return the host's solver of the chain, if it takes the problem and nothing is traced."""
    return HostChain(problem) if is_known(problem) and why_not_the_chain(problem) is None else None


def for_moments(problem: Problem) -> HostChain | None:
    """Return the host's solver, if it is the quickest way to moments and probabilities.

    With None they come from the `equations`.
    """
    chain = on_host(problem)
    if chain is None or chain.cost() <= LARGEST_QUICK_CHAIN or not _is_reduced_first(chain):
        return chain
    return None


def _is_reduced_first(chain: HostChain) -> bool:
    is_small = chain.process().layout.nodes.size <= _MOST_NODES_REDUCED_FIRST
    return is_small and not chain.problem.ungated.keeps_network()


def for_mean(problem: Problem) -> HostRenewal | None:
    """Return the host's renewal equations, if they are a quicker way to the mean than `for_moments`."""
    solver = HostRenewal(problem)
    if not is_known(problem) or problem.ungated.method == "chain" or solver.refusal() is not None:
        return None
    if not (problem.gate.is_sweep or problem.gate.can_close()) or 2 * solver.cost() <= LARGEST_QUICK_CHAIN:
        return None
    has_one_target = len(problem.ungated.targets) == 1
    is_large = solver.cost() > _MOST_NODES_REDUCED_FIRST
    return solver if has_one_target or is_large or problem.ungated.keeps_network() else None


def for_traced_mean(problem: Problem) -> CalledBackRenewal | CalledBackChain | None:
    """Return a solver of the mean that calls the host, if it is quicker than the `equations`.

    On a large network those take more solves, and with several targets they lose its detailed balance.
    """
    chain = CalledBackChain(problem, equations)
    if is_known(problem) or problem.gate.is_sweep or chain.refusal() is not None:
        return None
    layout = chain.process().layout
    assert layout.reach is not None
    if layout.nodes.size <= _MOST_NODES_REDUCED_FIRST or not layout.is_plain or layout.reach.can_lose:
        return None
    solvers = CalledBackRenewal(problem), chain
    allowed = (
        one for one in solvers if problem.ungated.method in ("auto", one.name) and one.refusal() is None
    )
    return next(allowed, None) if problem.ungated.keeps_network() else None


def least_probability(problem: Problem) -> float:
    """Return the probability below which the `equations` may give no correct digit, or 0 if they always do.

    They cannot tell which method the host will iterate by. So unless the chain is sure to be in detailed
    balance, the less accurate one counts.
    """
    process = problem.process()
    if process is None or process.layout.reach is None or not problem.ungated.keeps_network():
        return 0.0
    layout = process.layout
    states = len(problem.gate.states)
    if layout.nodes.size * states <= SMALL or not problem.ungated.legs.calls_host(states):
        return 0.0
    assert isinstance(layout.network, Network)
    is_plain = states == 2 and problem.gate.is_independent and not process.moves_depend_on_gate
    is_balanced = not layout.network.directed or has_detailed_balance(layout.network)
    is_balanced &= is_plain and not layout.events.lead_to(START)
    return (Preconditioned if is_balanced else Stabilised).least_share


def equations(problem: Problem) -> Equations:
    """Return the cheapest equations for the transform of the reaction time. They can be traced."""
    forms = (WholeNetwork,) if problem.ungated.method == "chain" else _EQUATIONS
    solvers = [form(problem.ungated, problem.gate) for form in forms]
    return next(solver for solver in solvers if solver.refusal() is None)


def for_curves(problem: Problem, are_known: bool) -> Iterator[Solver]:
    """Yield the solvers of a density or a distribution, from the cheapest up. `Equations` are inverted.

    Unless the problem and the times are known (`are_known`), all of them can be traced. A solver is chosen
    only when it is wanted, because to learn whether the legs can be reduced is to reduce them.
    """
    if why_not_the_chain(problem) is not None:
        exact = _in_discrete_time(problem)
        yield from exact
        if are_known or not exact:
            yield equations(problem)
    elif are_known:
        yield from _known_curves(problem)
    else:
        yield from _traced_curves(problem)


def atoms(problem: Problem) -> Atoms | None:
    """Return the step of a walk whose waits all take one fixed time, if its curves can be solved exactly.

    An event that leads to START comes between the steps, and so spoils them.
    """
    ungated = problem.ungated
    walk = ungated.walk()
    laws: tuple[Law, ...]
    if walk is None:
        law = ungated.one_law()
        laws = () if law is None or not (ungated.legs.counts_hops or ungated.keeps_network()) else (law,)
    elif any(type(law) is Deterministic for law in walk.setup.waiting.laws):
        laws = walk.layout.everywhere().laws
    else:
        return None
    times = [law.time for law in laws if type(law) is Deterministic]
    if not times or len(times) < len(laws) or ungated.events.lead_to(START):
        return None
    if is_traced(times):
        is_one_time = len(times) == 1 and times[0].ndim == 0
    else:
        known = np.concatenate([np.ravel(time) for time in times])
        is_one_time = 0 < known.min() == known.max()
    return Atoms(times[0].ravel()[0], not ungated.events.lead_to(REACTED)) if is_one_time else None


def _in_discrete_time(problem: Problem) -> list[DiscreteSolver]:
    """Return the exact solvers of the curves of a problem that has `atoms`, from the cheapest up."""
    found = atoms(problem)
    if found is None:
        return []
    ungated = problem.ungated
    gate = problem.gate
    walk = ungated.walk()
    if walk is not None and isinstance(walk.network, Network):
        ungated = ungated.with_legs(whole_network(walk.layout))
        problem = dataclasses.replace(problem, ungated=ungated)
    if not ungated.keeps_network():
        return [on_lattice(problem, found)]

    on_network = WholeNetwork(ungated, gate)
    graph = on_network.network.graph
    used = tuple(gate.reachable().states.tolist())
    arguments = problem, on_network, found.step, used
    states = len(graph.nodes) * len(used)
    if states <= _LARGEST_SQUARED_AT_ONCE:
        return [Squared(*arguments)]
    if states <= _LARGEST_SQUARED:
        return [Stepped(*arguments, _STEPS_BEFORE_SQUARING), Squared(*arguments)]
    entries = len(graph.rows) * len(used) ** 2
    return [Stepped(*arguments, int(min(_MOST_STEPS, _MOST_STEPPED_ENTRIES / entries)))]


def on_lattice(problem: Problem, found: Atoms) -> DiscreteSolver:
    """Return the solver in discrete time that needs only the legs, for a walk with the atoms `found`."""
    form = ManyStates if problem.gate.is_independent else HopByHop
    return OnLattice(problem, form(problem.ungated, problem.gate), found.step)


def _known_curves(problem: Problem) -> Iterator[Solver]:
    yield HostChain(problem, _QUICK_BUDGET)
    patient = HostChain(problem, PATIENT)
    if _is_reduced_first(patient):
        yield equations(problem)
        yield patient
        return
    yield patient
    if patient.process().layout.nodes.size <= _MOST_NODES_REDUCED_FIRST:
        yield equations(problem)


def _traced_curves(problem: Problem) -> Iterator[Solver]:
    dense = DenseChain(problem, equations)
    states = dense.cost()
    is_reduced = states > _LARGEST_SMALL_CHAIN and not problem.ungated.keeps_network()
    if states <= _LARGEST_DENSE_CHAIN and not is_reduced:
        yield dense
        return
    yield equations(problem) if is_reduced else CalledBackChain(problem, equations)
    # Both of those invert a transform, which loses the early times.
    if states <= _LARGEST_SERIES_CHAIN:
        yield SeriesChain(problem, equations)


def solves_legs_at_once(walk: Walk) -> bool:
    """Return whether `solve_passage` should solve the legs now, so that a refusal comes at once.

    Only a large network can be refused, and there the moments of any gate come from its legs. On one that is
    larger still, the host may do without them.
    """
    if not isinstance(walk.network, Network) or is_traced(walk):
        return False
    return LARGEST_QUICK_CHAIN < 2 * walk.network.nodes <= 2 * _MOST_NODES_REDUCED_FIRST


def legs(layout: Layout, method: str) -> Legs:
    """Return the legs of the ungated walk, in the cheapest form that is accurate."""
    if isinstance(layout.network, Unbounded):
        return line_legs(layout) if isinstance(layout.network, Line) else lattice_legs(layout)
    return reduced(layout, method) or direct(layout, method)


def reduced(layout: Layout, method: str) -> Legs | None:
    """Return the legs as a few modes, or None where those would not be accurate.

    Their error is absolute, and events call for tiny values of the transform.
    """
    if method == "chain" or not layout.is_plain or len(layout.targets) > _MOST_REDUCED_TARGETS:
        return None
    assert isinstance(layout.network, Network)
    waiting = layout.waits()
    shared = waiting.shared()
    rates = waiting.rates() if shared is None else np.ones(waiting.size)
    if waiting.size == 0 or rates is None or is_traced((layout.hopping(), rates)):
        return None
    if shared is not None and waiting.size <= _MOST_NODES_IF_SHARP:
        is_sharp = layout.network.topology.memo("sharp", shared, lambda: _is_sharp(shared))
        if is_sharp:
            return None
    return reduced_legs(layout, np.asarray(rates, float))


def _is_sharp(law: Law) -> bool:
    if type(law) in (Exponential, MittagLeffler, Pareto):
        return False
    with float64():
        stages = known_value(law.shape if isinstance(law, Gamma) else law.erlang_stages())
    return stages is not None and bool(stages > _SHARPEST_REDUCED)


def direct(layout: Layout, method: str) -> Direct:
    """Return the legs as a linear solve on the whole network at each point."""
    if solves_by_target(layout, method):
        return direct_legs(layout.without_events(), _placement, by_target=True)
    return direct_legs(layout, _placement, is_solved=layout.is_plain and method != "chain")


def solves_by_target(layout: Layout, method: str) -> bool:
    """Return whether the `direct` legs are solved for each target apart, as the equations on legs need.

    That is slower than one solve with the gate on every node, so it is done only on request. A loss that
    differs by node is no function of the legs at all.
    """
    is_possible = layout.events.local_rate() is None and len(layout.targets) <= _MOST_TARGETS_ON_LEGS
    return method == "renewal" and is_possible


def whole_network(layout: Layout) -> Direct:
    """Return the network alone, for results by node. Nothing is solved yet."""
    return direct_legs(layout, _placement, is_solved=False)


def _placement(rows: np.ndarray, columns: np.ndarray, nodes: int, has_traced_weights: bool) -> Placement:
    """Choose between an elimination on the device and the host's sparse solves, for these edges."""
    plan = None
    if nodes <= _MOST_NODES_ON_DEVICE or not has_traced_weights:
        plan = Elimination.plan(rows, columns, nodes, _LARGEST_QUICK_CORE, _MOST_FILL_IN)
    if plan is None and nodes <= _MOST_NODES_ON_DEVICE:
        plan = Elimination.plan(rows, columns, nodes, _MOST_NODES_ON_DEVICE, np.inf)
    return Placement(plan, _LARGEST_CORE)
