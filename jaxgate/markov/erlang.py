"""The curves of a large, stiff chain, from where it is at random times.

One sparse solve takes the chain on by an exponential time, however stiff it is, and with no subtraction.
After n of them a curve is known averaged over an Erlang time, which is narrow. For a polynomial times an
exponential that average can be undone exactly, and over so narrow a range the curve is one. A ripple that is
narrower still would go unseen, so the chain must not be driven round long cycles.
"""

import functools
import math

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev
from scipy import special

from ..base.progress import advance
from ..base.types import Matrix, Vector
from .chain import Logs, SparseChain, log, normalised_rows
from .elimination import Factors

# Each rate of stepping serves times over a factor of `_SPAN`.
_SPAN = 8
_MOST = 6000
_DEGREES = (20, 16)
_GRAIN = 16  # Centres of windows, for each unit of their square root.


class _Run:
    """The averages after each step, at one rate of stepping."""

    def __init__(self, chain: SparseChain, ends: sp.csr_array, rate: float, reach: float):
        """It goes on until it can serve times of `reach / rate`."""
        factors = Factors(chain.rates, chain.absorption + rate)
        reacts, lost = chain.reacts_and_lost()
        readout = np.stack([reacts, np.ones(chain.size), lost])
        state = chain.begin
        scale = 0.0
        rows = list[Vector]()
        shares = list[Vector]()
        while len(rows) < _MOST and state.any():
            advance("Propagating", len(rows), int(max(1.3 * reach, len(rows) + 1)))
            state = rate * factors.solve(state, transposed=True)
            rows.append(log(readout @ state) + scale)
            shares.append(normalised_rows(ends @ state))
            left = max(state.sum(), 1e-300)
            state = state / left
            scale = scale + np.log(left)
            if len(rows) * left > reach + 5 * np.sqrt(len(rows)):
                break
        density, alive, losing = np.array(rows).T
        at_once = log(np.array([[chain.instant[:-1].sum()], [chain.instant[-1]]]))
        reacted, gone = np.logaddexp(
            at_once, np.logaddexp.accumulate(np.stack([density, losing]) - np.log(rate), axis=1)
        )
        self.logs = np.stack([density, np.logaddexp(alive, gone), reacted])
        self.shares = np.array(shares)


def _unblurred(logs: Vector, steps: float) -> tuple[float, float, slice, Vector]:
    """A curve after exactly `steps` mean steps, and its error, from its averages after 1, 2, ... steps.

    With them come the averages that were used, and the share of each.
    """
    centre = steps
    slope = 0.0
    for _ in range(6):
        place = int(min(max(centre, 1), logs.size - 1))
        slope = float(logs[place] - logs[place - 1])
        slope = 0.0 if math.isnan(slope) else min(max(slope, -5), 5)
        centre = math.sqrt(centre * steps * math.exp(-slope))
    # Any slope near the curve's own serves, so a few centres and their weights serve all times.
    middle = round(round(_GRAIN * math.sqrt(steps * math.exp(-slope))) ** 2 / _GRAIN**2)
    near = _window(middle)
    if near.stop > logs.size or near.stop - near.start < 1.5 * _DEGREES[0] or np.isinf(logs[near]).any():
        return -np.inf, np.inf, slice(1), np.ones(1)
    flat = logs[near] - math.log(steps / middle) * np.arange(near.start + 1, near.stop + 1)
    top = flat.max()
    terms = _weights(middle) * np.exp(flat - top)
    total, *highest = terms.sum(axis=1).tolist()
    if not total > 0:
        return -np.inf, np.inf, slice(1), np.ones(1)
    error = sum(map(abs, highest)) + 1e-10 * total
    scale = top + steps - middle
    return math.log(total) + scale, math.log(error) + scale, near, terms[0] / total


def _window(centre: int) -> slice:
    return slice(max(0, int(centre - 3.5 * math.sqrt(centre))), int(centre + 3.5 * math.sqrt(centre)))


@functools.cache
def _weights(centre: int) -> Matrix:
    """Of each average in the window: in the whole sum, and then in each of its highest degrees."""
    offsets = np.arange(_window(centre).start, _window(centre).stop) + 1.0 - centre
    width = np.abs(offsets).max()
    orthogonal, triangle = np.linalg.qr(chebyshev.chebvander(offsets / width, _DEGREES[0]))
    terms = (orthogonal * np.linalg.solve(triangle.T, _moments(centre, width))).T
    return np.vstack([terms.sum(axis=0), terms[_DEGREES[1] + 1 :]])


def _moments(centre: float, width: float) -> Vector:
    """Of the Chebyshev polynomials in (n - centre) / width, under the weights that undo the average.

    The mean of t^m over n steps is a rising factorial of n, so -n acts as a Poisson count of mean -centre.
    """
    orders = np.arange(_DEGREES[0] + 1)
    cumulants = -centre * (-1 / width) ** orders * (orders > 1)
    powers = np.ones(orders.size)
    for order in orders[1:]:
        powers[order] = _pascal()[order - 1, :order] * cumulants[1 : order + 1] @ powers[:order][::-1]
    return np.asarray(_as_powers() @ powers)


@functools.cache
def _pascal() -> Matrix:
    return np.asarray(special.comb(*np.ogrid[: _DEGREES[0], : _DEGREES[0]]))


@functools.cache
def _as_powers() -> Matrix:
    size = _DEGREES[0] + 1
    return np.array([np.pad(chebyshev.cheb2poly(row), (0, size))[:size] for row in np.eye(size)])


class ErlangSteps:
    """Its cost is in proportion to the number of decades of time that are asked for."""

    def __init__(self, chain: SparseChain, ends: sp.csr_array, fewest: int):
        """The shares of `ends` are kept. A time is at least `fewest` steps; more resolve sharper curves."""
        self._chain = chain
        self._ends = ends
        self._fewest = fewest
        self._runs = dict[int, _Run]()

    def cost(self, t: Vector) -> float:
        """About in nanoseconds."""
        return len(set(_decades(t).tolist()) - set(self._runs)) * self._cost_of_a_run() + 1e5 * t.size

    def spent(self) -> float:
        return len(self._runs) * self._cost_of_a_run()

    def _cost_of_a_run(self) -> float:
        """If a tenth of the states are left to a dense block."""
        core = self._chain.size / 10
        entries = int(self._chain.rates.nnz)
        step = 6e5 + 10 * entries + core**2
        return 1.25 * _SPAN * self._fewest * step + 3000 * entries + core**3 / 15

    def _run(self, time: float) -> tuple[_Run, float]:
        decade = int(_decades(np.array(time)))
        rate = self._fewest / float(_SPAN) ** decade
        if decade not in self._runs:
            self._runs[decade] = _Run(self._chain, self._ends, rate, _SPAN * self._fewest)
        return self._runs[decade], rate * time

    def at(self, t: Vector) -> tuple[Logs, Logs]:
        with np.errstate(invalid="ignore"):
            found = [[_unblurred(logs, steps)[:2] for logs in run.logs] for run, steps in map(self._run, t)]
        value, error = np.reshape(found, (t.size, 3, 2)).T
        return value, error

    def shares(self, t: Vector) -> Matrix:
        with np.errstate(invalid="ignore"):
            found = [(run, *_unblurred(run.logs[0], steps)[2:]) for run, steps in map(self._run, t)]
        return np.array([np.maximum(parts @ run.shares[near], 0) for run, near, parts in found])


def _decades(t: Vector) -> np.ndarray:
    return np.asarray(np.floor(np.log(t) / np.log(_SPAN)), int)
