"""Random models that cross every feature, and the same models as jaxgate takes them.

Members of one family have the same shapes, and so share compiled code.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies
from random_models.reference import Model, Wait

import jaxgate as jg

SMOOTH = ("exponential", "erlang", "mixture", "gamma", "mittag-leffler")
KINDS = (*SMOOTH, "uniform", "fixed", "empirical", "pareto")
SHAPES = {"mixture": (2, 30), "gamma": (0.3, 9), "pareto": (2.2, 5), "mittag-leffler": (0.4, 0.95)}


class Mixture(jg.Law):
    """A user's law, known by its formula alone."""

    scale: np.ndarray
    ratio: np.ndarray

    def laplace(self, s):
        return 0.7 / (1 + s * self.scale) + 0.3 / (1 + s * self.scale * self.ratio)

    def sample(self, key, shape=()):
        which, wait = jax.random.uniform(key, (2, *shape))
        return -jnp.log1p(-wait) * self.scale * jnp.where(which < 0.7, 1, self.ratio)


class Uniform(jg.Law):
    """Another, with a guard at 0."""

    width: np.ndarray

    def laplace(self, s):
        x = jnp.where(s == 0, 1.0, s * self.width)
        return jnp.where(s == 0, 1.0, -jnp.expm1(-x) / x)

    def sample(self, key, shape=()):
        return jax.random.uniform(key, shape) * self.width


@dataclasses.dataclass(frozen=True)
class Family:
    seed: int
    nodes: int
    edges: str  # "undirected", "symmetric" (with equal weights), "directed" or "driven".
    has_sink: bool
    has_loops: bool
    starts: int
    targets: int
    waits: str  # "rates", "shared", "by node" or "mixed".
    kind: str
    states: int
    flips: str  # "random", "equal", "cycle", "chain" or "absorbing".

    def is_smooth(self):
        return self.waits == "rates" or self.kind in SMOOTH

    def member(self, number):
        """A model, and whether it is stiff."""
        shape, random = np.random.default_rng(self.seed), np.random.default_rng([self.seed, number])
        is_stiff, unit = (
            random.random() < 0.3,
            10 ** random.uniform(-15, 15) if random.random() < 0.6 else 1.0,
        )
        weights = self._weights(shape, random, 5 if is_stiff and random.random() < 0.6 else 0.7)
        order = shape.permutation(self.nodes - self.has_sink)
        start = np.zeros(self.nodes)
        start[np.roll(order, -shape.choice([0, 1, 1, 2]))[: self.starts]] = random.dirichlet(
            np.ones(self.starts)
        )
        stuck = self.edges == "directed" and self.targets == 1 and shape.random() < 0.3
        weights[order[0]] *= not stuck
        waits = None if self.waits == "rates" else self._waits(shape, random, unit, 4 if is_stiff else 0.5)
        flips, reactive, initial = self._gate(shape, random, 6 if is_stiff else 0.7)
        targets = tuple(order[: self.targets].tolist())
        return Model(
            weights / (1 if waits else unit), waits, start, targets, flips / unit, reactive, initial
        ), is_stiff

    def _weights(self, shape, random, decades):
        nodes, ring = self.nodes, np.roll(np.eye(self.nodes), 1, axis=1)
        extra = (shape.random((nodes, nodes)) < 0.25) * (1 - np.eye(nodes))
        weights = 10 ** random.uniform(-decades, decades, (nodes, nodes))
        if self.edges == "driven":
            weights = ring * 10 ** random.uniform(-0.1, 0.1, (nodes, 1)) + 1e-3 * ring.T * (
                shape.random() < 0.5
            )
        elif self.edges == "directed":
            weights *= (ring + extra) > 0
        else:
            weights = np.triu(
                (ring + ring.T + extra > 0) * (weights if self.edges == "undirected" else 1.0), 1
            )
            weights += weights.T
        weights += np.diag(self.has_loops * (shape.random(nodes) < 0.5) * weights.max(axis=1))
        if self.has_sink:
            weights[-1], weights[-2, 0] = 0, weights[-2].max()
        return weights

    def _waits(self, shape, random, unit, decades):
        stages = float(shape.integers(2, 5))

        def wait(kind, spread):
            number = random.uniform(*SHAPES[kind]) if kind in SHAPES else stages
            return Wait(kind, unit * 10 ** random.uniform(-spread, spread), number)

        if self.waits == "shared":
            return (wait(self.kind, 0.5),) * self.nodes
        if self.waits == "by node" and self.kind not in ("mixture", "uniform", "empirical"):
            return tuple(wait(self.kind, decades) for _ in range(self.nodes))
        both = wait(self.kind, decades), wait("exponential", decades)
        return tuple(both[(node + self.seed) % 2] for node in range(self.nodes))

    def _gate(self, shape, random, decades):
        states = self.states
        if states == 1:
            return np.zeros((1, 1)), (0,), np.ones(1)
        cycle, speed = np.roll(np.eye(states), 1, axis=1), 10 ** random.uniform(-1, 0.5)
        rates = speed * 10 ** random.uniform(-decades, decades, (states, states))
        reactive = (0, 2) if states > 3 and shape.random() < 0.3 else (0,)
        flips = {
            "random": rates * ((shape.random((states, states)) < 0.5) + cycle > 0),
            "equal": np.full((states, states), speed),
            "cycle": cycle * speed * states,
            "chain": rates * (np.eye(states, k=1) + np.eye(states, k=-1)),
            "absorbing": cycle * speed * states * ~np.isin(np.arange(states), reactive)[:, None],
        }[self.flips] * (1 - np.eye(states))
        begins = shape.choice(["equilibrium", "closed", "mixed"][self.flips == "absorbing" :])
        initial = {
            "equilibrium": None,
            "closed": np.eye(states)[1],
            "mixed": random.dirichlet(np.ones(states)),
        }[begins]
        return flips, reactive, initial


def _family(random, kinds):
    edges = random.choice(["undirected", "symmetric", "directed", "directed", "driven"])
    kind = random.choice(kinds)
    return Family(
        seed=random.randrange(2**31),
        nodes=random.randint(4, 7) * (4 if edges == "driven" else 1),
        edges=edges,
        has_sink=random.random() < 0.25,
        has_loops=random.random() < 0.4,
        starts=random.choice([1, 1, 2, 3]),
        targets=random.choice([1, 1, 2, 3]),
        waits=random.choice(
            ["shared", "by node", "mixed"] if kind != "exponential" else ["shared", "by node", "rates"]
        ),
        kind=kind,
        states=random.choice([1, 2, 2, 2, 3, 3, 4, 5, 6, 7, 8][: 7 if edges == "driven" else None]),
        flips=random.choice(["random", "equal", "cycle", "chain", "absorbing"]),
    )


def families(kinds=("exponential", "exponential", "exponential", "erlang", *KINDS)):
    return strategies.builds(_family, strategies.randoms(use_true_random=True), strategies.just(kinds))


def law_of(wait):
    scale, shape = wait.scale, wait.shape
    return {
        "exponential": lambda: jg.Exponential(1 / wait.scale),
        "erlang": lambda: jg.Gamma(shape, scale),
        "gamma": lambda: jg.Gamma(shape, scale),
        "mixture": lambda: Mixture(np.array(wait.scale), np.array(shape)),
        "uniform": lambda: Uniform(np.array(wait.scale)),
        "fixed": lambda: jg.Deterministic(scale),
        "empirical": lambda: jg.Empirical(np.array([0.25, 1, 3]) * wait.scale),
        "pareto": lambda: jg.Pareto(shape, scale),
        "mittag-leffler": lambda: jg.MittagLeffler(shape, scale),
    }[wait.kind]()


def walk_of(model):
    if model.waits is None:
        return jg.Walk(jg.Network.from_rates(model.weights), model.start, model.targets)
    laws = {wait: law_of(wait) for wait in model.waits}
    return jg.Walk(
        jg.Network.from_adjacency(model.weights),
        model.start,
        model.targets,
        [laws[wait] for wait in model.waits],
    )


def gate_of(model, flips=None):
    """`flips` may be traced."""
    flips, initial = (
        model.flips if flips is None else flips,
        "equilibrium" if model.initial is None else model.initial,
    )
    if len(model.flips) == 1:
        return None
    if len(model.flips) == 2:
        return jg.Gate(flips[0, 1], flips[1, 0], initial)
    return jg.Gate.from_rates(
        flips - flips.sum(axis=1)[:, None] * np.eye(len(flips)), model.reactive, initial
    )
