"""Every public call that gives a number, as a function of one parameter x. Each is invalid at a negative x.

A name that is added to the interface must be added here: as a call, or among those that give no number.
"""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
from oracle import random_generator, random_weights

import jaxgate as jg
from jaxgate.theory.located import GivenTarget

POINT = 1.3
WALKERS = 4000
WEIGHTS = random_weights(0, 5)
NETWORK = jg.Network.from_adjacency(WEIGHTS)
GATE = jg.Gate(2.0, 0.7, "non-reactive")
TIMES = np.array([0.7, 2.0, 9.0])
EDGES = [(0, 1), (1, 2), (2, 0), (1, 0)]


def scaled(values, x):
    """With every third entry times x."""
    return values * jnp.where(np.arange(len(values)) % 3 == 0, x, 1)


def walk(x=1.0, targets=0, waiting=None, **rates):
    network = NETWORK if isinstance(x, float) and x == 1 else NETWORK.with_weights(scaled(NETWORK.weights, x))
    return jg.Walk(network, 3, targets, waiting, **rates)


@functools.cache
def solved():
    return jg.solve_passage(walk())


@functools.cache
def sampled():
    return jg.sample_passage(walk(), WALKERS)


@functools.cache
def measured():
    return jg.simulate(walk(), GATE, 300).times


def of_laws(x):
    return jg.Passage(excursion=jg.Gamma(2.0, 3 * x), dwell=jg.Exponential(x), first=jg.Exponential(0.5))


def lossy(x):
    return walk(x, [0, 1], decay=0.1 * x, reset=0.2 * x, reaction_rate=3 * x)


# The objects whose methods are called.
SUBJECTS = {
    "Exponential": jg.Exponential,
    "Gamma": lambda x: jg.Gamma(2 * x, x),
    "Deterministic": jg.Deterministic,
    "Pareto": lambda x: jg.Pareto(3 * x, x),
    "MittagLeffler": lambda x: jg.MittagLeffler(x / 2, x),
    "Empirical": lambda x: jg.Empirical(measured() * x),
    "Fastest": lambda x: jg.Fastest(jg.Gamma(2.0, x), 3),
    "ReactionTime of a chain": lambda x: jg.solve(walk(x), jg.Gate(2.0, x)),
    "ReactionTime with losses": lambda x: jg.solve(lossy(x), GATE),
    "ReactionTime by inversion": lambda x: jg.solve(walk(x, waiting=jg.Gamma(2 * x)), GATE),
    "ReactionTime of a sample": lambda x: jg.ReactionTime(sampled(), jg.Gate(2.0, x)),
    "ReactionTime given a target": lambda x: jg.solve(walk(x, [0, 1]), GATE).given(1),
    "Gate": lambda x: jg.Gate.from_rates(x * random_generator(0), [0], jnp.array([x, 1, 2]) / (x + 3)),
    "Network": lambda x: NETWORK.with_weights(scaled(NETWORK.weights, x)),
}
LAW_METHODS = {
    "mean": (),
    "variance": (),
    "moment": (3,),
    "tail": (),
    **dict.fromkeys(["pdf", "cdf", "survival", "log_pdf", "log_cdf", "log_survival"], (2.0,)),
    **dict.fromkeys(["laplace", "complement", "laplace_bounds", "quantile"], (0.4,)),
    "sample": (0,),
}
# By method, its arguments.
METHODS = LAW_METHODS | {
    **dict.fromkeys(["stderr", "reaction_probability", "mean_if_reacted", "stderr_if_reacted"], ()),
    **dict.fromkeys(["splitting", "occupancy", "flux", "lower_bound", "small_lambda_mean", "pathways"], ()),
    **dict.fromkeys(["occupancy_stderr", "flux_stderr", "histogram", "times", "reacted", "lost"], ()),
    **dict.fromkeys(["generator", "equilibrium", "initial", "stationary", "adjacency"], ()),
    "propagator": (0.4,),
}


def number(result):
    """One number that depends on every finite entry of a result."""
    if hasattr(result, "toarray"):
        result = result.toarray()
    if isinstance(result, list):  # Pathways.
        result = [share for _, share in result]
    entries = jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in jax.tree.leaves(result)])
    return jnp.sum(jnp.where(jnp.isinf(entries), 0, entries) / jnp.arange(1, entries.size + 1))


def result_of(subject, method):
    found = getattr(subject, method)
    return found(*METHODS[method]) if callable(found) else found


def _mean(passage):
    return jg.ReactionTime(passage, GATE).mean()


def _in_mean(network):
    return jg.solve(jg.Walk(network, 2, 0), GATE).mean()


def _fitted(x):
    return jg.fit(lambda rate: jg.Exponential(rate), measured() * x, guess={"rate": 1.0}).log_likelihood


# Functions, constructors, and the arguments of methods. Each name begins with the public name that it covers.
OTHERS = {
    "Network.from_adjacency": lambda x: _in_mean(
        jg.Network.from_adjacency(WEIGHTS * scaled(np.ones(5), x)[None])
    ),
    "Network.from_rates": lambda x: _in_mean(jg.Network.from_rates(WEIGHTS * x * (1 - np.eye(5)))),
    "Network.from_edges": lambda x: _in_mean(
        jg.Network.from_edges(EDGES, scaled(np.ones(4), x), directed=True)
    ),
    "Network.with_weights by edge": lambda x: _in_mean(
        NETWORK.with_weights(scaled(NETWORK.weights, x)[::-1], edges=NETWORK.edge_labels()[::-1])
    ),
    "Network.stationary as a start": lambda x: jg.solve(
        jg.Walk(NETWORK, walk(x).network.stationary(), 0), GATE
    ).mean(),
    "Network.from_potential": lambda x: _in_mean(
        jg.Network.from_potential(x * np.cos(np.arange(5.0)), 0.5, x)
    ),
    "Network.on_grid": lambda x: jg.lattice(4).on_grid(
        jg.solve(jg.Walk(jg.lattice(4), 3, 0), jg.Gate(2.0, x)).occupancy()
    ),
    "Line": lambda x: jg.solve(jg.Walk(jg.Line(-0.9 * x**-1.5), 2, 0), GATE).mean(),
    "Walk with starts": lambda x: jg.solve(jg.Walk(NETWORK, {2: x, 3: 1.0}, 0), GATE).mean(),
    "Walk with mobility": lambda x: jg.solve(walk(mobility={"reactive": x}), GATE).mean(),
    "Walk with rates by node": lambda x: jg.solve(walk(waiting=jg.Exponential(scaled(np.ones(5), x)))).mean(),
    "Gate.alpha": lambda x: jg.Gate(x, 1.0).alpha,
    "Gate.beta": lambda x: jg.Gate(1.0, x).beta,
    "Gate.per_target": lambda x: jg.solve(walk(1.0, [0, 1]), jg.Gate.per_target([x, 1.0], 2.0)).mean(),
    "Gate.discrete": lambda x: jg.solve(walk(), jg.Gate.discrete(x / 2, 0.3)).mean(),
    "Gate.discrete in discrete time": lambda x: jg.solve(
        walk(waiting=jg.Deterministic(1.0)), jg.Gate.discrete(x / 2, 0.3)
    ).cdf(4.0),
    "Gate.by_node": lambda x: jg.solve(walk(), jg.Gate.by_node(scaled(np.ones(5), x), 2.0)).mean(),
    "Plane": lambda x: jg.solve(jg.Walk(jg.Plane(), (2, 1), (0, 0)), jg.Gate(2.0, x)).laplace(0.1),
    "Space": lambda x: jg.solve(
        jg.Walk(jg.Space(), (1, 1, 0), (0, 0, 0)), jg.Gate(2.0, x)
    ).reaction_probability(),
    "rate_coefficient": lambda x: jg.rate_coefficient(jg.Space(), (0, 0, 0), jg.Gate(2.0, x)),
    "Gate.from_rates": lambda x: jg.solve(walk(), SUBJECTS["Gate"](x)).mean(),
    "Gate.propagator in t": lambda x: GATE.propagator(x),
    "Passage": lambda x: _mean(of_laws(x)),
    "Passage.first": lambda x: jg.solve_passage(walk(x)).first.variance(),
    "Passage.excursion": lambda x: jg.solve_passage(walk(x)).excursion.laplace(0.4),
    "Passage.dwell": lambda x: of_laws(x).dwell.mean(),
    "Passage.with_dwell": lambda x: _mean(solved().with_dwell(jg.Gamma(2.0, x))),
    "Passage.with_waiting": lambda x: _mean(sampled().with_waiting(jg.Gamma(2.0, x))),
    "Passage.with_reset": lambda x: _mean(solved().with_reset(x)),
    "Passage.with_decay": lambda x: jg.ReactionTime(solved().with_decay(x), GATE).reaction_probability(),
    "Passage.with_reaction_rate": lambda x: _mean(solved().with_reaction_rate(x)),
    "ReactionTime.quantile in q": lambda x: jg.ReactionTime(solved(), GATE).quantile(x / 2),
    "ReactionTime.given": lambda x: jg.solve(lossy(x), GATE).given(0).mean(),
    "ReactionTime.flux that reacts": lambda x: jg.solve(lossy(x), GATE).flux(reactive=True),
    "Measurements": lambda x: jg.log_likelihood(jg.Gamma(2.0, x), jg.Measurements(TIMES, dead_time=0.5)),
    "solve": lambda x: jg.solve(walk(x), GATE).mean(),
    "solve_passage": lambda x: _mean(jg.solve_passage(walk(x))),
    "solve_nodes": lambda x: jg.solve_nodes(walk(x), GATE).mean,
    "log_likelihood": lambda x: jg.log_likelihood(jg.solve(walk(x), jg.Gate(2.0, x)), TIMES),
    "log_likelihood by inversion": lambda x: jg.log_likelihood(jg.ReactionTime(of_laws(x), GATE), TIMES),
    "lambda_star": lambda x: jg.lambda_star(jg.solve_passage(walk(x))),
    "optimal_reset": lambda x: jg.optimal_reset(jg.solve_passage(jg.Walk(jg.Line(), 2, 0)), jg.Gate(2.0, x)),
    "ungate": lambda x: jg.ungate(
        *(jg.solve(jg.Walk(walk(x).network, start, 0), jg.Gate(2.0, 0.7)) for start in (3, 0))
    ).mean(),
    "trajectories": lambda x: jg.trajectories(walk(x), GATE, 2)[0].time,
    "fit": _fitted,
    "fit_means": lambda x: (
        jg.fit_means(lambda rate: jg.Exponential(rate), [x], [0.1], guess={"rate": 1.0}).aic
    ),
    "with_doubt": lambda x: jg.with_doubt(lambda x: jg.solve(walk(x), GATE).cdf(2.0))(x)[0],
}
# These arguments may be negative.
ARGUMENTS = {
    "Gamma.cdf in t": lambda x: jg.Gamma(2.0).cdf(x),
    "ReactionTime.pdf in t": lambda x: jg.ReactionTime(solved(), GATE).pdf(x),
    "ReactionTime.cdf in t, by inversion": lambda x: jg.ReactionTime(of_laws(1.0), GATE).cdf(x),
    "ReactionTime.laplace in s": lambda x: jg.ReactionTime(solved(), GATE).laplace(x),
    "Empirical.laplace in s": lambda x: jg.Empirical(measured()).laplace(x),
    "log_likelihood in the times": lambda x: jg.log_likelihood(
        jg.solve(walk(), GATE), jnp.asarray(TIMES) * x
    ),
}


def _method_calls():
    calls = {}
    for name, make in SUBJECTS.items():
        kind = GivenTarget if "given" in name else getattr(jg, name.split()[0])
        for method in METHODS:
            if hasattr(kind, method):
                calls[f"{name}.{method}"] = lambda x, make=make, method=method: result_of(make(x), method)
    return calls


CALLS = _method_calls() | OTHERS | ARGUMENTS


def _model(x):
    return walk(x, [0, 1], jg.Gamma(2 * x)), jg.Gate(2.0, x)


def _stderr(time):
    return jnp.sqrt(time.variance() / WALKERS)


# A function of x and a key, and the exact function that it estimates.
SAMPLED = {
    f"Run.{method}": (
        lambda x, key, method=method: result_of(jg.simulate(*_model(x), WALKERS, key), method),
        lambda x, method=method: (_stderr if "stderr" in method else lambda time: result_of(time, method))(
            jg.solve(*_model(x))
        ),
    )
    for method in METHODS
    if hasattr(jg.Run, method)
} | {
    "Run.given": (
        lambda x, key: jg.simulate(*_model(x), WALKERS, key).given(1).mean(),
        lambda x: jg.solve(*_model(x)).given(1).mean(),
    ),
    "Run.empirical": (
        lambda x, key: jg.simulate(*_model(x), WALKERS, key).empirical().mean(),
        lambda x: jg.solve(*_model(x)).mean(),
    ),
    "simulate": (
        lambda x, key: jg.simulate(lossy(x), GATE, WALKERS, key).reaction_probability(),
        lambda x: jg.solve(lossy(x), GATE).reaction_probability(),
    ),
    "sample_passage": (
        lambda x, key: _mean(jg.sample_passage(walk(x), WALKERS, key)),
        lambda x: jg.solve(walk(x), GATE).mean(),
    ),
}

NO_NUMBER = """
    AccuracyWarning InputError SolverError Fit Law Status Tail Trajectory __version__ chain ring lattice
    compare checks_on_every_device load_run save_run read_gate read_network read_times
    Network.directed Network.edge_labels Network.edges Network.index Network.labels Network.nodes
    Network.notes Network.from_frame Network.from_igraph Network.from_networkx Line.index
    Plane.index Space.index Walk.targets
    Passage.targets Gate.reactive Gate.states Measurements.empirical Measurements.name Measurements.unit
    Measurements.target_positions Run.censored Run.complete Run.device Run.method Run.model Run.reacted_at
    Run.seed Run.status Run.targets Run.version Run.walkers Run.explain ReactionTime.explain
""".split()  # noqa: SIM905
# What a law of the user's may define, and what jaxgate keeps for itself.
HOOKS = """
    draw_one draw_sum erlang_stages laplace_converges parameters_by_node smooth_at_zero scored time_powers
    log_curve as_transform problem flows has_gates_on_targets layout ranks record recording
    dimension name sites labels_of
""".split()  # noqa: SIM905


def uncovered():
    """The public names that are not in any table here."""
    covered = set(NO_NUMBER)
    for name in (*CALLS, *SAMPLED):
        first = name.split()[0]
        covered |= {first, first.split(".")[0], f"{first.split('.')[0]}.{name.rpartition('.')[2]}"}
    wanted = set(jg.__all__)
    for name in wanted - set(NO_NUMBER):
        if inspect.isclass(getattr(jg, name)):
            members = [
                member for member in dir(getattr(jg, name)) if member[0] != "_" and member not in HOOKS
            ]
            wanted |= {f"{name}.{member}" for member in members}
    return wanted - covered
