"""The density, survival and distribution function of a chain, in the time domain.

Early times are reached by uniformisation (Jensen, 1953), and late ones by scaling and squaring.

In those no term is negative, so each keeps its relative precision from the first moments to the far tail,
however stiff, driven or peaked the chain is. Results are logarithms, by (curve, time), with their absolute
errors.

A large chain first tries a small model of itself, and needs the others only where a curve is tiny.
"""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy import special

from ..base.errors import SolverError
from ..base.progress import advance
from ..base.types import Matrix, Vector
from .chain import Logs, SparseChain, log, normalised_rows
from .elimination import TooMuchFillIn
from .erlang import ErlangSteps
from .modal import ModalCurves, Wanted
from .powers import Spread, exponential_series, followed, squared
from .sparse import RateMatrix

_SMALLEST = 1e-290
_ACCURACY = np.log(1e-8)
# Up to this many steps of the fastest state, the series serves. Scaling and squaring is exact from there on.
_EARLY = 256.0
LARGEST_SQUARED = 6000
# In nanoseconds: the budget where no other method is left.
PATIENT = 1.2e11
_SMALLEST_MODELLED = 1000  # Up to this many states, squaring takes no more than seconds.
# In nanoseconds, for each decade of time.
_MODELLING_A_DECADE = 4e8
_MODELLING_A_TRANSITION = 1000.0
_DEEPEST_MODELLED_IF_DRIVEN = 500  # Round a longer cycle, a ripple may be too narrow for it to see.


class _Steps:
    """The chain uniformised: each tick is a hop or a stay."""

    def __init__(self, chain: SparseChain, by_end: bool):
        self.ends = sp.csr_array(chain.exits[:, : -1 if by_end else 0].T)  # Those whose shares are kept.
        total = chain.absorption + chain.rates.sum(axis=1)
        self.clock = float(total.max())
        self.matrix = sp.csr_array((chain.rates + sp.diags_array(self.clock - total)) / self.clock)
        self.exits = np.column_stack(chain.reacts_and_lost()) / self.clock
        self.begin = chain.begin
        self.instant = np.array([chain.instant[:-1].sum(), chain.instant[-1]])


class _Series:
    """A Poisson mixture over the number of ticks. Its cost is in proportion to the time."""

    def __init__(self, steps: _Steps):
        self._steps = steps
        self._forward = sp.csr_array(steps.matrix.T)
        self._readout = np.vstack([steps.exits.T, np.ones(steps.begin.size)])
        self._state = steps.begin
        self._log_scale = 0.0
        self._shares = list[Vector]()
        self._raw = np.zeros((3, 0))
        self._logs = np.zeros((3, 0))

    def cost(self, ticks: Vector) -> Vector:
        """About in nanoseconds, to reach each."""
        more = np.clip(ticks - self._raw.shape[1], 0, 1e200)
        return np.asarray(more * (1.5 * self._forward.nnz + 8000.0))

    def _extend(self, ticks: int) -> None:
        rows = np.zeros((ticks - self._raw.shape[1], 4))
        state = self._state
        log_scale = self._log_scale
        for tick, row in enumerate(rows):
            if tick % 1024 == 0:
                advance("Propagating", tick, len(rows))
            row[:3] = self._readout @ state
            row[3] = log_scale
            if self._steps.ends.shape[0]:
                self._shares.append(normalised_rows(self._steps.ends @ state))
            if 0 < row[2] < 1e-20:
                state = state / row[2]
                log_scale = log_scale + np.log(row[2])
            state = self._forward @ state
        self._state = state
        self._log_scale = log_scale
        self._raw = np.hstack([self._raw, log(rows[:, :3].T) + rows[:, 3]])
        reacted, lost = np.logaddexp.accumulate(
            np.column_stack([log(self._steps.instant), self._raw[:2, :-1]]), axis=1
        )
        self._logs = np.stack(
            [self._raw[0] + np.log(self._steps.clock), np.logaddexp(self._raw[2], lost), reacted]
        )
        self._log_factorials = special.gammaln(np.arange(ticks) + 1)

    def _poisson(self, mean: float, first: int, last: int) -> Vector:
        return np.asarray(np.arange(first, last) * np.log(mean) - mean - self._log_factorials[first:last])

    def shares(self, t: Vector) -> Matrix:
        """At times that `at` has reached."""
        table = np.array(self._shares)
        rows = []
        for mean in t * self._steps.clock:
            terms = np.maximum(self._logs[0] + self._poisson(mean, 0, len(table)), -1e300)
            near = np.flatnonzero(terms > terms.max() - 30)
            rows.append(np.exp(terms[near] - terms.max()) @ table[near])
        return np.array(rows).reshape(t.size, self._steps.ends.shape[0])

    def at(self, t: Vector, budget: float) -> tuple[Logs, Logs]:
        value = np.full((3, t.size), -np.inf)
        error = np.full((3, t.size), np.inf)
        for place in np.argsort(-t):
            mean = t[place] * self._steps.clock
            margin = 8 * np.sqrt(mean) + 32
            while (cost := self.cost(np.array([mean + margin])).item()) <= budget:
                first = int(max(0, mean - 40 * np.sqrt(mean)))
                last = int(mean + margin)
                if last > self._raw.shape[1]:
                    budget -= cost
                    self._extend(last)
                poisson = self._poisson(mean, first, last)
                terms = self._logs[:, first:last] + poisson
                top = np.maximum(terms.max(axis=1), -1e300)
                value[:, place] = top + log(np.exp(terms - top[:, None]).sum(axis=1))
                # The terms that are left out, with the most that each curve can be there.
                most = np.array([np.log(self._steps.clock), 0, 0])
                later = (
                    poisson[-1]
                    + np.log(mean / (last - mean))
                    + most
                    + [self._raw[2, last - 1], self._logs[1, last - 1], 0]
                )
                error[:, place] = np.maximum(later, most - 780 if first else -np.inf)
                if np.all(later < np.maximum(value[:, place] + _ACCURACY, -800)):
                    break
                margin *= 2
        # A front that has underflowed may have carried this much.
        floor = np.where(np.isfinite(value), -np.inf, np.log(_SMALLEST) - 100)
        return value, np.maximum(np.maximum(error, floor), value + np.log(1e-9))


class _Squaring:
    """The propagator, squared again and again. Each squaring adds an octave of evenly spaced times to a
    table, which is interpolated. Its cost is in proportion to the logarithm of the time."""

    def __init__(self, steps: _Steps, points: int):
        self._steps = steps
        self._points = points
        self._span = 0.25 / steps.clock
        self._ended = False
        self._times = np.zeros(0)
        self._logs = np.zeros((3, 0))
        self._shares = list[Matrix]()

    def cost(self, t: Vector) -> float:
        """About in nanoseconds."""
        size = self._steps.begin.size
        squarings = np.ceil(np.log2(1.05 * t.max()) - np.log2(self._span))
        squarings = 0 if self._ended else max(0, squarings) + 4 * (self._times.size == 0)
        each = (size / 20 + self._points / 40 + 5) * size**2 + 1e5
        return float(squarings * each) if size <= LARGEST_SQUARED else np.inf

    def _begin(self) -> None:
        steps = self._steps
        points = self._points
        size = self._steps.begin.size
        orders = np.arange(20)
        # The two ends are states too, which are never left.
        tick = sp.block_array(
            [[steps.matrix, sp.csr_array(steps.exits)], [None, sp.eye_array(2)]], format="csr"
        )
        propagator = exponential_series(np.eye(size + 2), tick.dot, 0.25, orders.size - 1) * np.exp(-0.25)
        self._propagator = Spread.of(propagator[:size], size)
        self._flux = steps.exits[:, 0] * steps.clock
        states = [np.append(steps.begin, steps.instant)]
        ticks = np.arange(1, points + 1)[:, None] / (4 * points)
        for _ in orders[1:]:
            states.append(states[-1] @ tick)
        table = (np.exp(-ticks) * ticks**orders / special.factorial(orders)) @ np.array(states)
        self._states = Spread.of(table, size)

    def _square(self) -> None:
        if self._times.size == 0:
            self._begin()
        else:
            self._propagator = squared(self._propagator, conserve=True)
        # Subnormal numbers would slow the products down.
        self._propagator.waiting[self._propagator.waiting < 1e-305] = 0
        earlier = self._states.rows(slice(1, None, 2))
        later = followed(earlier, self._propagator)
        self._states = Spread(*map(np.concatenate, zip(earlier, later)))
        waiting = later.waiting * np.exp(later.scale)[:, None]
        reacted, lost = later.ended.T
        alive = waiting.sum(axis=1)
        logs = log(np.stack([waiting @ self._flux, alive + lost, reacted]))
        self._times = np.append(self._times, self._span * (1 + np.arange(1, alive.size + 1) / alive.size))
        self._logs = np.hstack([self._logs, logs])
        self._span = 2 * self._span
        self._shares.append(normalised_rows((self._steps.ends @ waiting.T).T))
        self._ended = bool(alive[-1] < _SMALLEST)
        self._log_floor = np.log(_SMALLEST) + log(np.array([self._flux.max(), 1, 1]))

    def at(self, t: Vector) -> tuple[Logs, Logs]:
        while self._span < min(1.05 * t.max(), 1e307) and not self._ended:
            advance(
                "Propagating",
                self._times.size,
                self._times.size + self._points // 2 * int(np.log2(t.max() / self._span) + 2),
            )
            self._square()
        within = np.minimum(t, self._times[-1])
        fine, coarse = (self._interpolated(within, count) for count in (10, 8))
        with np.errstate(invalid="ignore"):
            error = fine + log(np.abs(fine - coarse) + 1e-10)
        nearest = self._logs[:, np.searchsorted(self._times, within)]
        # Entries below the smallest float were dropped.
        lost = ~(np.minimum(nearest, fine) > self._log_floor[:, None]) | ~np.isfinite(fine)
        bound = np.where(
            nearest > self._log_floor[:, None], np.inf, self._log_floor[:, None] - 100 * (t > within)
        )
        return np.where(lost, -np.inf, fine), np.where(lost, bound, error)

    def shares(self, t: Vector) -> Matrix:
        table = np.vstack(self._shares)
        position = np.interp(t, self._times, np.arange(len(table)))
        below = np.minimum(position.astype(int), len(table) - 2)
        return np.asarray(table[below] + (position - below)[:, None] * (table[below + 1] - table[below]))

    def _interpolated(self, t: Vector, count: int) -> Logs:
        first = np.clip(np.searchsorted(self._times, t) - count // 2, 0, self._times.size - count)
        near = first[:, None] + np.arange(count)
        x = self._times[near] / t[:, None] - 1
        table = self._logs[:, near]
        with np.errstate(invalid="ignore"):
            for gap in range(1, count):
                table = (x[:, gap:] * table[..., :-1] - x[:, :-gap] * table[..., 1:]) / (
                    x[:, gap:] - x[:, :-gap]
                )
        return table[..., 0]


_Late = _Squaring | ErlangSteps


class Propagation:
    """Tries the cheapest method first, and keeps what it has worked out, so that further calls are quick."""

    def __init__(self, chain: SparseChain, matrix: RateMatrix, can_ripple: bool, by_end: bool):
        """`matrix` holds the rates of the chain. With `by_end` it also keeps what `shares` needs."""
        # The methods grow their tables in place, so threads take turns.
        self._lock = threading.Lock()
        self._chain = chain
        self._matrix = matrix
        self._is_large = chain.size > _SMALLEST_MODELLED
        self._can_ripple = can_ripple and not (self._is_large and matrix.equilibrium() is not None)
        self._steps = _Steps(chain, by_end)
        self._begin()

    def _begin(self) -> None:
        self._series = _Series(self._steps)
        # Each is coarse and then fine.
        self._squarings: list[_Late] = [_Squaring(self._steps, points) for points in (128, 2048)]
        # Each of Erlang's runs eliminates the chain, which in three dimensions takes too long.
        can_step = not self._can_ripple and not (self._chain.size > LARGEST_SQUARED and self._matrix.is_solid)
        self._erlang = [ErlangSteps(self._chain, self._steps.ends, n) for n in (64, 256) if can_step]
        self._modal = None
        if self._is_large and not (self._can_ripple and self._matrix.depth > _DEEPEST_MODELLED_IF_DRIVEN):
            self._modal = ModalCurves(self._chain, self._matrix, self._can_ripple)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """An interruption, such as Ctrl-C, may leave a table half grown. Then all are dropped."""
        with self._lock:
            try:
                yield
            except BaseException:
                self._begin()
                raise

    def _for_late_times(self, t: Vector, late: np.ndarray, budget: float) -> Iterator[_Late]:
        """The cheapest for the times that are still `late`, until that is the series.

        It takes from `late` the times that the series can reach at little cost.
        """
        ticks = t * self._steps.clock
        squarings = self._squarings.copy()
        erlang = list[_Late](self._erlang)

        def cost(family: list[_Late]) -> float:
            return family[0].cost(t[late]) if family else np.inf

        while late.any():
            reaching = self._series.cost(ticks)
            summing = 400 * np.sqrt(ticks)
            late &= reaching + summing > min(cost(squarings), cost(erlang), budget) / 32
            if not late.any():
                return
            series = reaching[late].max() + summing[late].sum()
            # A caller may ask for a few more decades again and again, and squaring serves them all at once.
            spent = sum(method.spent() for method in self._erlang if method in erlang[:1])
            if cost(squarings) <= min(cost(erlang) + spent, series, max(budget, spent)):
                yield squarings.pop(0)
                continue
            family = min(squarings, erlang, key=cost)
            if min(cost(family), series) > budget >= PATIENT and erlang:
                family = erlang
            elif cost(family) > min(series, budget):
                return
            yield family.pop(0)

    def _is_modelled(self, t: Vector) -> bool:
        """Whether a small model is worth a try. It may fail at some times, and squaring never does."""
        decades = 1 + np.log10(t.max() / t.min())
        modelling = decades * (_MODELLING_A_DECADE + _MODELLING_A_TRANSITION * self._chain.rates.nnz)
        return bool(4 * modelling < self._squarings[0].cost(t))

    def _solved(
        self, t: Vector, budget: float, wanted: Wanted
    ) -> tuple[Logs, Logs, list[_Series | _Late | ModalCurves]]:
        """With the method that gave each density."""
        value = np.full((3, t.size), -np.inf)
        error = np.full((3, t.size), np.inf)
        t = np.minimum(t, 1e300 / max(self._steps.clock, 1))
        methods = np.full(t.size, self._series)

        def improve(method: object, chosen: np.ndarray, found: tuple[Logs, Logs]) -> None:
            better = found[1] < error[:, chosen]
            methods[np.flatnonzero(chosen)[better[0]]] = method
            for kept, new in zip((value, error), found):
                kept[:, chosen] = np.where(better, new, kept[:, chosen])

        def is_rough() -> np.ndarray:
            is_poor = (error > value + np.log(2e-7)) & (error > np.log(_SMALLEST) + 80)
            return np.asarray(np.any(wanted & is_poor, axis=0))

        late = t * self._steps.clock > _EARLY
        if self._modal is not None and late.any() and self._is_modelled(t[late]):
            with contextlib.suppress(SolverError, np.linalg.LinAlgError):
                improve(self._modal, late, self._modal.at(t[late], wanted[:, late], budget >= PATIENT))
            late &= is_rough()
        for method in self._for_late_times(t, late, budget):
            with contextlib.suppress(TooMuchFillIn):
                improve(method, late, method.at(t[late]))
            late &= is_rough()
        rough = is_rough()
        if budget < PATIENT and np.any(self._series.cost(t[late] * self._steps.clock) > budget):
            # Another method must follow in any case, and it takes the nearer late times at little cost.
            rough &= ~late
        improve(self._series, rough, self._series.at(t[rough], budget))
        return value, error, methods.tolist()

    def at(self, t: Vector, budget: float, wanted: Wanted) -> tuple[Logs, Logs]:
        """At finite t > 0. The error is large where that would take more than `budget` nanoseconds.

        It may be large too for the curves that are not `wanted`.
        """
        with self._turn():
            return self._solved(t, budget, wanted)[:2]

    def shares(self, t: Vector, budget: float) -> Matrix | None:
        """By (time, end), in proportion to the density there. None if that is past the budget."""
        with self._turn():
            _, error, methods = self._solved(t, budget, np.ones((3, t.size), bool))
            if np.any(error[0] == np.inf):
                return None
            shares = np.zeros((t.size, self._steps.ends.shape[0]))
            for method in set(methods):
                chosen = np.array([one is method for one in methods])
                shares[chosen] = method.shares(t[chosen])
            return shares
