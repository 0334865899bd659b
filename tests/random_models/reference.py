"""Right answers for any model, with no subtraction or in mpmath. It uses nothing from jaxgate."""

import dataclasses
import functools

import mpmath
import numpy as np


@dataclasses.dataclass(frozen=True)
class Wait:
    """A family, its scale of time, and a number for its shape."""

    kind: str
    scale: float
    shape: float = 1.0

    def phases(self):
        """The chance of beginning in each phase, the rates between phases, and those of ending; or None."""
        if self.kind == "exponential":
            return np.ones(1), np.zeros((1, 1)), np.array([1 / self.scale])
        if self.kind == "erlang":
            stages = int(self.shape)
            return (
                np.eye(stages)[0],
                np.eye(stages, k=1) * stages / self.scale,
                np.eye(stages)[-1] * stages / self.scale,
            )
        if self.kind == "mixture":
            return np.array([0.7, 0.3]), np.zeros((2, 2)), np.array([1, 1 / self.shape]) / self.scale
        return None

    def laplace(self, s):
        x, shape = s * self.scale, mpmath.mpf(self.shape)
        return {
            "exponential": lambda: 1 / (1 + x),
            "erlang": lambda: (1 + x / shape) ** -shape,
            "gamma": lambda: (1 + x / shape) ** -shape,
            "mixture": lambda: (7 / (1 + x) + 3 / (1 + shape * x)) / 10,
            "uniform": lambda: -mpmath.expm1(-x) / x,
            "fixed": lambda: mpmath.exp(-x),
            "empirical": lambda: sum(mpmath.exp(-x * k) for k in (0.25, 1, 3)) / 3,
            "pareto": lambda: (
                shape * mpmath.expint(1 + shape, x) if abs(x) > 1e-30 else 1 - x * shape / (shape - 1)
            ),
            "mittag-leffler": lambda: 1 / (1 + x**shape),
        }[self.kind]()

    def mean(self):
        if self.kind == "mittag-leffler":
            return np.inf
        with mpmath.workdps(80):
            return float((1 - self.laplace(mpmath.mpf(1e-40) / self.scale)) * self.scale * mpmath.mpf(1e40))


@dataclasses.dataclass(frozen=True)
class Model:
    weights: np.ndarray
    waits: tuple[Wait, ...] | None  # None where the weights are rates.
    start: np.ndarray
    targets: tuple[int, ...]
    flips: np.ndarray
    reactive: tuple[int, ...]
    initial: np.ndarray | None

    def laws(self):
        totals = self.weights.sum(axis=1)
        return self.waits or tuple(Wait("exponential", 1 / (total or totals.max())) for total in totals)

    def gate_start(self):
        if self.initial is not None:
            return self.initial
        return propagator(self.flips, 1e12 / self.flips[self.flips > 0].min())[0]


def propagator(rates, t):
    """exp(Q t), from a series and squarings of positive terms."""
    totals = rates.sum(axis=1)
    squarings = max(0, int(np.log2(totals.max() * t)) + 10)
    step, power = (rates + np.diag(totals.max() - totals)) * t / 2.0**squarings, np.eye(len(rates))
    for order in range(12, 0, -1):
        power = np.eye(len(rates)) + step @ power / order
    for _ in range(squarings):
        power /= power.sum(axis=1, keepdims=True)
        power = power @ power
    return power / power.sum(axis=1, keepdims=True)


def absorbed(moves, ends, sides):
    """x = sides + moves x, where each row's own weight is what its moves and `ends` leave."""
    size = len(moves)
    table = np.column_stack([moves, ends, sides])
    for state in range(size):
        table[state, state] = 0
        row, into = table[state] / table[state, : size + 1].sum(), table[:, state].copy()
        table[:, state] = 0
        table += np.outer(into, row)
        table[state] = row
    return table[:, size + 1 :]


class Reference:
    def __init__(self, model):
        self.model, self._laws = model, model.laws()
        weights, nodes = model.weights.copy(), len(model.weights)
        for target in model.targets:
            weights[target, target] += not weights[target].any()
        self._jumps = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        paths = np.linalg.matrix_power((weights > 0) | np.eye(nodes, dtype=bool), nodes)
        self._alive = paths[:, list(model.targets)].any(axis=1)
        self._open = np.isin(np.arange(len(model.flips)), model.reactive)
        self.has_phases = all(law.phases() for law in self._laws)

    def _over_wait(self, law, s, closed_only):
        """psi(s - Q) and (1 - psi(s - Q)) / (s - Q)."""
        kept = np.flatnonzero(~self._open if closed_only else np.ones_like(self._open))
        flips = self.model.flips[kept][:, kept]
        opening = self.model.flips[kept][:, self._open].sum(axis=1) * closed_only
        if kept.size == 0:
            return flips, flips
        if (phases := law.phases()) is not None:
            begin, between, ending = phases
            one, other = np.eye(kept.size), np.ones((begin.size, 1))
            moves, leaving = (
                np.kron(between, one) + np.kron(np.eye(begin.size), flips),
                np.kron(ending[:, None], one),
            )
            leak = leaving.sum(axis=1) + np.tile(opening, begin.size) + s
            return np.split(
                np.kron(begin, one) @ absorbed(moves, leak, np.hstack([leaving, np.kron(other, one)])),
                2,
                axis=1,
            )
        with mpmath.workdps(100 + 17 * kept.size):  # Each repeated eigenvalue costs 16 digits.
            values, right, left = _modes(flips.tobytes(), opening.tobytes())
            points = [value + s for value in values]
            psi = [law.laplace(point) for point in points]
            both = (
                right * mpmath.diag(part) * left for part in (psi, [(1 - p) / z for p, z in zip(psi, points)])
            )
            return [
                np.maximum(np.array(part.apply(mpmath.re).tolist(), float), 0) * _paths(flips)
                for part in both
            ]

    def _solve(self, s):
        """From the start: the chance of each target and of failing, the time, and the number of hops."""
        nodes, states, targets = len(self._laws), self._open.size, self.model.targets
        moves, sides = np.zeros((nodes, states, nodes, states)), np.zeros((nodes, states, len(targets) + 3))
        over_wait = functools.cache(self._over_wait)
        for node in np.flatnonzero(self._alive):
            kept = np.flatnonzero(~self._open if node in targets else np.ones(states, bool))
            leaves, spent = over_wait(self._laws[node], s, node in targets)
            moves[np.ix_([node], kept, range(nodes), kept)] = (
                leaves[None, :, None] * self._jumps[node][None, None, :, None]
            )
            lasts = (
                spent.sum(axis=1)
                if node in targets or s
                else np.full(states, min(self._laws[node].mean(), 1e200))
            )
            sides[node, kept, -3:] = np.column_stack([s * lasts, lasts, np.ones(kept.size)])
            if node in targets:
                sides[node, self._open, targets.index(node)] = 1
                sides[node, kept, targets.index(node)] = spent @ self.model.flips[kept][:, self._open].sum(
                    axis=1
                )
        sides[~self._alive, :, -3] = 1
        sides = sides.reshape(nodes * states, -1)
        solved = absorbed(moves.reshape(nodes * states, -1), sides[:, :-2].sum(axis=1), sides)
        return np.kron(self.model.start, self.model.gate_start()) @ solved

    @functools.cached_property
    def _at_zero(self):
        return self._solve(0.0)

    def splitting(self):
        return self._at_zero[:-3]

    def lost(self):
        return self._at_zero[-3]

    def lifetime(self):
        """The mean time until it reacts or is lost."""
        return self._at_zero[-2] if self._at_zero[-2] < 1e100 else np.inf

    def mean(self):
        return np.inf if self.lost() else self.lifetime()

    def hops(self):
        return self._at_zero[-1]

    def laplace(self, s):
        return self._solve(s)[:-3].sum()

    @functools.cached_property
    def _chain(self):
        """Over (node, phase, gate state), with the targets and "lost" as its last states."""
        phases, states, targets = [law.phases() for law in self._laws], self._open.size, self.model.targets
        node = np.repeat(np.arange(len(phases)), [begin.size for begin, _, _ in phases])
        begin, ending = (np.concatenate([one[part] for one in phases]) for part in (0, 2))
        walk = np.outer(ending, begin) * self._jumps[node][:, node]
        for one, (_, between, _) in enumerate(phases):
            walk[np.ix_(node == one, node == one)] += between
        rates = np.kron(walk, np.eye(states)) + np.kron(np.eye(node.size), self.model.flips)
        np.fill_diagonal(rates, 0)
        ends = np.column_stack(
            [*(np.kron(node == one, self._open) for one in targets), np.repeat(~self._alive[node], states)]
        )
        live, shares = ~ends.any(axis=1), np.kron(self.model.start[node] * begin, self.model.gate_start())
        rates = np.hstack([rates[live][:, live], rates[live] @ ends])
        return np.pad(rates, ((0, ends.shape[1]), (0, 0))), np.append(shares[live], shares @ ends), live.sum()

    def state(self, t):
        """The density, the chance of being under way, and those of having ended on each target or as lost."""
        rates, begin, live = self._chain
        shares = begin @ propagator(rates, t) if rates.any() else begin
        return shares @ rates[:, live:-1].sum(axis=1), shares[:live].sum(), shares[live:]

    def curves(self, times):
        """The density, the survival and the distribution function."""
        return np.transpose(
            [(pdf, alive + ended[-1], ended[:-1].sum()) for pdf, alive, ended in map(self.state, times)]
        )

    def partial_moments(self):
        """E[T; it reacts] and E[T^2; it reacts]."""
        rates, begin, live = self._chain
        moves, leak, x = (
            rates[:live, :live],
            rates[:live, live:].sum(axis=1),
            rates[:live, live:-1].sum(axis=1),
        )
        first = absorbed(moves, leak, absorbed(moves, leak, x))
        second = absorbed(moves, leak, first)
        return begin[:live] @ first[:, 0], 2 * begin[:live] @ second[:, 0]


def _paths(flips):
    return np.linalg.matrix_power((flips > 0) | np.eye(len(flips), dtype=bool), len(flips))


@functools.lru_cache(8)
def _modes(flips, opening):
    """A change far below the digits that count makes any generator diagonalisable."""
    size, random = np.frombuffer(opening).size, np.random.default_rng(0)
    matrix = -mpmath.matrix(np.frombuffer(flips).reshape(size, size).tolist())
    scale = max(np.frombuffer(flips).max(), np.frombuffer(opening).max(), 1e-30)
    for i in range(size):
        matrix[i, :] *= 1 + mpmath.mpf(1e-15) * random.random()
        matrix[i, i] = np.frombuffer(opening)[i] * (1 + mpmath.mpf(1e-15) * random.random()) - sum(
            matrix[i, :]
        )
        matrix[i, i] += mpmath.mpf(1e-70) * scale * (1 + random.random())
    values, right = mpmath.eig(matrix)
    return values, right, right**-1
