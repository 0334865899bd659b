"""The curves of a large chain as sums of a few exponentials, from a small model of it.

Its error is absolute, so it loses the times at which a curve is tiny. It knows that error by comparing models
of three sizes.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Inexact, Integer

from ..base.types import Matrix, Vector
from .chain import Logs, SparseChain, log, normalised_rows
from .galerkin import Shifted, ShiftedModel, pole_ratio
from .sparse import RateMatrix
from .threads import one_thread

Wanted = Bool[np.ndarray, "3 times"]
Open = Bool[np.ndarray, " times"]
Poles = Integer[np.ndarray, "_ times"]  # The powers of the poles that each time needs.

TOLERANCE = 2e-7
# Two models may agree at one time by chance, so they are compared at these multiples of it.
_NEARBY = np.array([1, 0.8, 1.25])
_STALLED = 30.0  # Models that have stopped gaining may all be this much further off than they are apart.
_SIGNAL = 1e-4  # A curve on which the models differ by more than this share may be wrong as a whole.
_POLE_OF_TIME = 14.0  # The best pole for a time t is about this over t.
# A model serves the times whose best pole lies within these multiples of its first. Its rounding grows with
# them.
_SLOWEST_SERVED = 1e-3
_FASTEST_SERVED = 1e4
_RIPPLE_MARGIN = 30.0  # A driven chain gets poles this much faster too, which show any ripple.
# A mode with no more than this share of the walkers may go unseen. To look for less would grow the model into
# its own rounding, where all its sizes can agree on a wrong value.
_UNSEEN = 1e-12
_ROUGHLY = 2e-11  # A probability that is good enough for a table of quantiles.
_NEGLIGIBLE = 1e-280
_MOST_KEPT = 8
_STATES_KEPT = 10**6  # Earlier models are kept while they have no more states than this in all.
_PATIENCE = 16  # A time is given up if so many steps, and half as many as it has had, gain little.


class Exponentials(NamedTuple):
    """The coordinates of a small model at the time t are amplitudes @ exp(-rates t)."""

    rates: Inexact[np.ndarray, " modes"]
    amplitudes: Inexact[np.ndarray, "coordinates modes"]

    @staticmethod
    def of(model: ShiftedModel, size: int, is_check: bool = False) -> "Exponentials":
        """A symmetric form is known twice, with other rounding. A model that `is_check` takes the worse
        one."""
        stiffness, mass, load, _ = model.small(size)
        anchor = model.shifted.anchor
        # The slow modes are the large eigenvalues of the inverse, and so keep their digits.
        anchored = stiffness + anchor * mass
        if model.is_symmetric:
            energies, axes = np.linalg.eigh(anchored, "U" if is_check else "L")
            whitening = axes / np.sqrt(np.abs(energies))
            times, vectors = np.linalg.eigh(anchor * whitening.T @ mass @ whitening)
            vectors = whitening @ vectors
            parts = load @ vectors
        else:
            times, vectors = np.linalg.eig(anchor * np.linalg.solve(anchored, mass))
            parts = np.linalg.solve(vectors, np.linalg.solve(anchored, load))
        # A mode that is so fast that rounding gives it no sign still carries its share of the walkers.
        times = np.where(times.real > 1e-18, times, 1e-18)
        rates = anchor * (1 / times - 1)
        rates = np.where(rates.real > 1e-18 * anchor, rates, 1e-18 * anchor)
        return Exponentials(rates, vectors * parts * anchor / times)

    def at(self, t: Vector) -> Inexact[np.ndarray, "modes times"]:
        return np.asarray(np.exp(-self.rates[:, None] * t))

    def until(self, t: Vector) -> Inexact[np.ndarray, "modes times"]:
        """Return the integral of `at` from 0."""
        return np.asarray(-np.expm1(-self.rates[:, None] * t) / self.rates[:, None])


def shifted_for(chain: SparseChain, matrix: RateMatrix, t: Vector) -> Shifted:
    """Return the poles for these times. The first serves the latest of them."""
    width = min(t.max() / t.min(), 0.99 * pole_ratio(matrix))
    return Shifted(matrix, chain.absorption, _POLE_OF_TIME / t.max() * np.sqrt(width), chain.begin)


def poles_for(shifted: Shifted, t: Matrix) -> Poles:
    """Return the pole of each time. Slower ones than these would all do the same."""
    return np.asarray(np.maximum(shifted.nearest(_POLE_OF_TIME / t), -2))


def alike(poles: Poles) -> Iterator[tuple[set[int], Open]]:
    """Yield each set of poles, with the times that have it."""
    for column in np.unique(poles, axis=1).T:
        yield set(column.tolist()), np.all(poles == column[:, None], axis=0)


def settle(models: list[ShiftedModel], poles: Poles, excess: Callable[[], Vector]) -> None:
    """Grow the `models` until the `excess` of the error at each time is at most 1, or has stopped falling."""
    is_open = np.ones(poles.shape[1], bool)
    best = np.full(is_open.size, np.inf)
    best_at = np.zeros(is_open.size)
    steps = 0
    while True:
        found = excess()
        has_gained = found < best / 3
        best = np.where(has_gained, found, best)
        best_at = np.where(has_gained | (best == np.inf) & (steps < _PATIENCE), steps, best_at)
        is_open &= (found > 1) & (steps < 1.5 * best_at + _PATIENCE)
        if not is_open.any() or any(model.subspace.is_full for model in models):
            return
        # To diagonalise a large model takes longer than a step.
        enough = steps + 1 + models[0].subspace.size // 30
        powers = set(poles[:, is_open].ravel().tolist())
        while steps < enough:
            for model in models:
                model.grow(powers, is_for_curves=True)
            steps += len(powers)


class _Estimate(NamedTuple):
    """Each part is by (curve, time)."""

    values: Matrix
    change: Matrix  # With the size of the model.
    rounding: Matrix


class _Window:
    """One small model, which serves the times within some decades of its first pole."""

    def __init__(self, chain: SparseChain, shifted: Shifted):
        self._chain = chain
        self.shifted = shifted
        reacts, lost = chain.reacts_and_lost()
        readouts = sp.vstack(
            [sp.csr_array(np.array([reacts, np.ones(chain.size), lost])), chain.exits.T[:-1]], format="csr"
        )
        dual = reacts if lost.any() else np.ones(chain.size)
        self.model = ShiftedModel(shifted, chain.begin, readouts, True, dual)
        self._exponentials = functools.lru_cache(32)(functools.partial(Exponentials.of, self.model))

    def distance(self, t: Vector) -> Vector:
        """Return the factor between its first pole and the best for each time, or inf if that is too far."""
        ratio = _POLE_OF_TIME / (t * self.shifted.anchor)
        is_served = (ratio > _SLOWEST_SERVED) & (ratio < _FASTEST_SERVED)
        return np.where(is_served, np.maximum(ratio, 1 / ratio), np.inf)

    def estimate(self, t: Vector, poles: Poles) -> _Estimate:
        values, change, rounding = np.zeros((3, 4, t.size))
        for powers, some in alike(poles):
            sizes = self.model.sizes(powers)
            if sizes is None:
                change[:, some] = np.inf
                continue
            near = np.outer(_NEARBY, t[some]).ravel()
            *earlier, (curves, terms) = (
                np.reshape(self._curves(near, size, is_check), (2, 4, _NEARBY.size, -1))
                for size, is_check in zip(sizes, (False, True, False))
            )
            values[:, some] = curves[:, 0]
            # Where a curve is steep, the change counts in proportion to its value.
            shares = np.fmin(abs(curves[:, :1] / curves), 1)
            change[:, some] = np.max([abs(one - curves) * shares for one, _ in earlier], axis=(0, 2))
            rounding[:, some] = _UNSEEN * self.distance(t[some]) * terms[:, 0] + _NEGLIGIBLE
        change = np.nan_to_num(change, nan=np.inf, posinf=np.inf)
        # The second survival is no better than the distribution function, which may be all rounding.
        is_noise = ~(change[2] < _SIGNAL * values[2])
        change[3, is_noise] = np.maximum(change[3], abs(values[2]))[is_noise]
        errors = np.maximum(change, rounding)
        # Rounding can spoil a model at one size and all later ones alike. It then loses walkers, or makes
        # some.
        leak = abs(values[1] - values[3])
        is_spoiled = leak > _STALLED * (errors[1] + errors[3]) + TOLERANCE
        change[:, is_spoiled] = errors[:, is_spoiled] = np.inf
        errors[1] = np.maximum(errors[1], leak)
        takes_last = (np.arange(3) == 1)[:, None] & (errors[3] < errors[1])
        return _Estimate(*(np.where(takes_last, part[3], part[:3]) for part in (values, change, rounding)))

    def _curves(self, t: Vector, size: int, is_check: bool) -> tuple[Matrix, Matrix]:
        """Return the three curves and the survival once more, with the sums of the sizes of their terms.

        That survival is 1 less the distribution function. It serves where a trap that is hardly ever entered
        outweighs all else at equilibrium, and so drowns the other in rounding.
        """
        modes = self._exponentials(size, is_check)
        reacts, alive, lost = self.model.small(size).readouts[:3] @ modes.amplitudes
        now = modes.at(t)
        so_far = modes.until(t)
        instant = self._chain.instant
        reacted = instant[:-1].sum() + reacts @ so_far
        values = [reacts @ now, instant[-1] + alive @ now + lost @ so_far, reacted, 1 - reacted]
        ended = abs(reacts) @ abs(so_far)
        return np.real(values), np.array([abs(reacts) @ abs(now), abs(alive) @ abs(now), ended, 1 + ended])

    def reacting(self) -> float:
        """Return about the share of the walkers that react within the window."""
        small = self.model.small(self.model.subspace.size)
        return float(abs(small.readouts[0] @ small.solved(np.array([self.shifted.anchor]))[0]))

    def shares(self, t: Vector) -> Matrix:
        size = self.model.subspace.size
        modes = self._exponentials(size, False)
        coordinates = (modes.amplitudes @ modes.at(t)).real
        return normalised_rows(np.maximum(self.model.small(size).readouts[3:] @ coordinates, 0).T)


def _units(t: Vector) -> Matrix:
    """Return what a probability of 1 is to each curve."""
    return np.array([1 / t, np.ones(t.size), np.ones(t.size)])


class ModalCurves:
    """Its cost is that of some dozens of rough solves for every few decades of time."""

    def __init__(self, chain: SparseChain, matrix: RateMatrix, can_ripple: bool):
        self._chain = chain
        self._matrix = matrix
        self._margins = np.array([1, _RIPPLE_MARGIN] if can_ripple else [1])
        self._windows = list[_Window]()

    @functools.cached_property
    def _longest_mean(self) -> float:
        """The mean time from the slowest state. No mode lasts longer."""
        return float(self._matrix.solver(self._chain.absorption, 1e-3).solve(np.ones(self._chain.size)).max())

    def _distances(self, t: Vector) -> Matrix:
        """Return them by (window, time). A window that is full can serve no new time."""
        each = [one.distance(t) + (np.inf if one.model.subspace.is_full else 0) for one in self._windows]
        return np.reshape(each, (-1, t.size))

    def _in_windows(self, t: Vector) -> Iterator[tuple[_Window, Open]]:
        """Yield each window with the times that it serves, from the latest on."""
        is_left = np.ones(t.size, bool)
        while is_left.any():
            distances = self._distances(t)
            latest = np.flatnonzero(is_left)[np.argmax(t[is_left])]
            if not np.isfinite(distances[:, latest]).any():
                self._windows = [one for one in self._windows if not one.model.subspace.is_full]
                del self._windows[min(_MOST_KEPT, _STATES_KEPT // self._chain.size) :]
                needed = np.outer(t[is_left], 1 / self._margins).ravel()
                self._windows.insert(0, _Window(self._chain, shifted_for(self._chain, self._matrix, needed)))
                distances = self._distances(t)
            nearest = np.argmin(distances, axis=0)
            window = self._windows[nearest[latest]]
            served = is_left & (nearest == nearest[latest]) & np.isfinite(distances.min(axis=0))
            yield window, served
            is_left &= ~served

    def at(self, t: Vector, wanted: Wanted, is_patient: bool) -> tuple[Logs, Logs]:
        """Unless it `is_patient`, it does not work for the digits of a tiny curve."""
        enough = _units(t) * (0.0 if is_patient else _ROUGHLY)
        value = np.zeros((3, t.size))
        error = np.zeros((3, t.size))
        for window, served in self._in_windows(t):
            found = self._settled(window, t[served], wanted[:, served], enough[:, served])
            value[:, served], error[:, served] = found
        return log(np.maximum(value, 0)), log(np.maximum(error, -value))

    def _settled(self, window: _Window, t: Vector, wanted: Wanted, enough: Matrix) -> tuple[Matrix, Matrix]:
        """Return the curves and their errors. An absolute error that is small `enough` ends the work too."""
        poles = poles_for(window.shifted, t / self._margins[:, None])

        def excess() -> Vector:
            curves, change, rounding = window.estimate(t, poles)
            allowed = np.maximum(TOLERANCE * curves, rounding + enough)
            return np.asarray(np.where(wanted, change / allowed, 0).max(axis=0))

        with np.errstate(all="ignore"), one_thread():
            settle([window.model], poles, excess)
            curves, change, rounding = window.estimate(t, poles)
            unseen = _UNSEEN * np.array([window.reacting() / t, np.ones(t.size), 0 * t])
            if np.any(wanted & (unseen > TOLERANCE * curves) & (curves[1] < 1e-3)):
                unseen *= np.exp(-t / self._longest_mean)
        has_stalled = change > rounding + enough
        change = np.where(change > TOLERANCE * curves, _STALLED * change, change)
        # Models that have stalled this far apart share their rounding, which may be all of the curve.
        is_noise = has_stalled & (change > _SIGNAL * curves)
        change = np.where(is_noise, np.maximum(change, abs(curves)), change)
        return curves, np.max([change, rounding, unseen], axis=0)

    def shares(self, t: Vector) -> Matrix:
        """Return each end's share of the density, at times that `at` has resolved."""
        shares = np.zeros((t.size, self._chain.instant.size - 1))
        for window, served in self._in_windows(t):
            self._settled(window, t[served], np.ones((3, served.sum()), bool), _ROUGHLY * _units(t[served]))
            shares[served] = window.shares(t[served])
        return shares
