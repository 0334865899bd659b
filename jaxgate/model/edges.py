"""What a matrix or a list of edges means. Files and Python's constructors all follow these rules."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base.errors import InputError, option, warn
from ..base.types import Label, Nodes, Vector
from ..inputs.headings import PROBABILITY_NAMES, RATE_NAMES, TOTAL_NAMES, Column, plain_name
from .rounding import MOST_ROUNDING, round_off, without_round_off, written_errors

GENERATOR_HINT = (" For a generator matrix, use from_rates or ", option("rates", True), ".")


@dataclasses.dataclass
class Listing:
    """Edges as they were given, between positions in `names`."""

    names: Sequence[Label]
    sources: Nodes
    targets: Nodes
    weights: np.ndarray
    # What the source states: nothing, one direction for all edges, or one for each.
    directed: bool | np.ndarray | None = None
    is_matrix: bool = False
    heading: str = ""  # That of the weights.
    other_names: dict[str, int] = dataclasses.field(default_factory=dict)
    spellings: Sequence[str] = ()  # Some of the weights, as a file writes them.

    def only(self, kept: np.ndarray) -> "Listing":
        return dataclasses.replace(
            self, sources=self.sources[kept], targets=self.targets[kept], weights=self.weights[kept]
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """What the user says of a listing, and the notes on what was assumed."""

    directed: bool | None = None
    rates: bool = False
    weight: Column = None
    transpose: bool | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    def caution(self, note: str) -> None:
        """For an assumption that may well be wrong. Few callers read the notes."""
        self.notes.append(note)
        warn(f"Check how the network was read: {note}.")


class Meaning(NamedTuple):
    names: Sequence[Label]
    weights: sp.csr_array  # [i, j] is that of the edge i -> j.
    directed: bool


def interpret(listing: Listing, reading: Reading) -> Meaning:
    if len(listing.names) == 0:
        raise InputError("The network has no nodes.")
    if np.iscomplexobj(listing.weights):
        raise InputError("The weights must be real, not complex.")
    if reading.transpose:
        listing = dataclasses.replace(listing, sources=listing.targets, targets=listing.sources)
        reading.notes.append("transposed")
    listing = _with_valid_weights(listing, reading)
    if listing.is_matrix:
        listing = _without_totals(listing, reading)
        if reading.transpose is None:
            _refuse_by_column(listing)
    directed = _direction(listing, reading)
    if isinstance(directed, np.ndarray):
        reading.notes.append("it mixes directed and undirected edges")
        mutual = _both_ways(_merged(listing.only(~directed), []), False, [])
        matrix = sp.csr_array(_merged(listing.only(directed), reading.notes) + mutual)
    elif directed:
        matrix = _merged(listing, reading.notes)
    else:
        matrix = _both_ways(_merged(listing, reading.notes), directed, reading.notes)
    matrix = _without_negative_diagonal(matrix, listing, reading)
    matrix.sort_indices()
    with np.errstate(over="ignore"):
        if not np.isfinite(matrix.data.sum()):
            raise InputError("The weights are so large that their sum overflows. Scale them down.")
    if directed is True and not reading.rates:
        _check_probabilities(matrix, listing, reading)
    if listing.is_matrix and directed is True:
        return Meaning(listing.names, matrix, not is_symmetric(matrix))
    return Meaning(listing.names, matrix, isinstance(directed, np.ndarray) or bool(directed))


def _with_valid_weights(listing: Listing, reading: Reading) -> Listing:
    weights = listing.weights
    if 0 <= weights.min(initial=0) <= weights.max(initial=0) < np.inf:
        return listing
    is_loop = listing.sources == listing.targets
    if np.isfinite(weights).all():
        weights = without_round_off(weights, ~is_loop)
        # One minus the sum of a row may fall just below 0. The diagonal of a generator is far below it.
        if 0 < -weights.min() <= round_off(weights):
            weights = np.maximum(weights, 0)
    if weights is not listing.weights:
        reading.notes.append("entries as small as the round-off below 0 are taken as 0")
    wrong = np.flatnonzero(~np.isfinite(weights) | ((weights < 0) & ~(reading.rates & is_loop)))
    if wrong.size:
        first = wrong[0]
        edge = " -> ".join(str(listing.names[end[first]]) for end in (listing.sources, listing.targets))
        raise InputError(
            f"The {'rate' if reading.rates else 'weight'} of the edge {edge} is {weights[first]:g}; "
            "it must be finite and not negative.",
            *(GENERATOR_HINT if is_loop[first] and weights[first] < 0 else ()),
        )
    return dataclasses.replace(listing, weights=weights)


def _without_totals(listing: Listing, reading: Reading) -> Listing:
    """A cross-tabulation may end in a row and a column of sums, which are no nodes."""
    size = len(listing.names)
    marked = [
        node
        for node in range(max(0, size - 2), size)
        if isinstance(listing.names[node], str) and plain_name(listing.names[node]) in TOTAL_NAMES
    ]
    is_total = np.isin(np.arange(size), marked)
    if not marked or is_total.all():
        return listing
    inner = listing.only(~is_total[listing.sources] & ~is_total[listing.targets])
    for ends, others, inner_ends in (
        (listing.sources, listing.targets, inner.targets),
        (listing.targets, listing.sources, inner.sources),
    ):
        margin = is_total[ends] & ~is_total[others]
        stated = np.bincount(others[margin], listing.weights[margin], size)
        sums = np.bincount(inner_ends, inner.weights, size)
        if margin.any() and not np.allclose(stated, sums, MOST_ROUNDING, round_off(listing.weights)):
            return listing
    reading.notes.append(f"{listing.names[marked[0]]!r} holds sums, and is left out")
    place = np.cumsum(~is_total) - 1
    names = tuple(name for name, gone in zip(listing.names, is_total) if not gone)
    return dataclasses.replace(inner, names=names, sources=place[inner.sources], targets=place[inner.targets])


def _sums_to(total: int, ends: Nodes, weights: Vector) -> bool:
    def are_near(sums: Vector) -> bool:
        return bool(np.all(np.abs(sums[sums != 0] - total) <= 0.011 * total))

    # One node settles it for most networks.
    return are_near(weights[ends == ends[:1]].sum(keepdims=True)) and are_near(np.bincount(ends, weights))


def _totals_of_probabilities(weights: Vector) -> tuple[int, ...]:
    """Whole numbers that sum to 1 are only the edges of a tree."""
    if weights.min(initial=0) < 0:
        return ()
    are_whole = all(
        np.all(part == np.round(part)) for part in np.array_split(weights, 1 + weights.size // 2**16)
    )
    return (100,) if are_whole else (1, 100)


def _refuse_by_column(listing: Listing) -> None:
    for total in _totals_of_probabilities(listing.weights):
        by_column = _sums_to(total, listing.targets, listing.weights)
        if by_column and not _sums_to(total, listing.sources, listing.weights):
            raise InputError(
                f"The columns of this matrix sum to {total}, and its rows do not, so a column may hold "
                "the hops from one node. Give ",
                option("transpose", True),
                " or ",
                option("transpose", False),
                ".",
            )


def _check_probabilities(matrix: sp.csr_array, listing: Listing, reading: Reading) -> None:
    """A row that breaks the pattern of the others is likely a typing error, or a loss."""
    entries = np.diff(matrix.indptr)
    sums = matrix @ np.ones(entries.size)
    for total in (1, 100):
        is_near = np.abs(sums - total) <= MOST_ROUNDING * total
        # A single edge of weight 1 says nothing of probabilities.
        if np.count_nonzero(is_near & (entries > 1)) <= max(1, int(np.sum(~is_near & (entries > 0)))):
            continue
        errors = sp.csr_array((written_errors(matrix.data, listing.spellings), matrix.indices, matrix.indptr))
        is_near &= np.abs(sums - total) <= errors.sum(axis=1) + 1e-4 * total
        odd = np.flatnonzero(~is_near & (entries > 0))
        if 0 < odd.size < np.count_nonzero(is_near):
            reading.caution(
                f"the weights out of {listing.names[odd[0]]!r} sum to {sums[odd[0]]:g}, and those of most "
                f"nodes to {total}; they are rescaled, so to lose walkers add a sink node"
            )


def _direction(listing: Listing, reading: Reading) -> bool | np.ndarray | None:
    """None where nobody says, and nothing shows it."""
    stated = listing.directed
    if isinstance(stated, np.ndarray) and (stated.all() or not stated.any()):
        stated = bool(stated.all())
    is_stated = stated is not None or reading.directed is not None
    heading = listing.heading
    if plain_name(heading) in RATE_NAMES and not reading.rates and reading.weight is None:
        if not is_stated:
            raise InputError(
                f"The weights are called {heading!r}. Give ",
                option("rates", True),
                " if they are rates, which are directed and set the waits, or ",
                option("weight", heading),
                " if they only say where to hop.",
            )
        reading.notes.append(f"{heading!r} only says where to hop, and does not set the waits (see --rates)")
    if listing.is_matrix and reading.directed is not False:
        rising = listing.sources < listing.targets
        if rising.size > 1 and (rising.all() or np.all(listing.sources > listing.targets)):
            reading.notes.append("only one triangle is filled, so it is directed (see --undirected)")
        return True
    if reading.directed is not None:
        if stated is not None and stated is not reading.directed:
            reading.notes.append("the direction that the file states is overridden")
        return reading.directed
    return stated if is_stated else _direction_by_kind(listing, reading)


def _direction_by_kind(listing: Listing, reading: Reading) -> bool | None:
    """Rates and probabilities have a direction."""
    name = plain_name(listing.heading)
    if name in (*RATE_NAMES, "probability") and (reading.weight is None or reading.rates):
        reading.notes.append(f"directed, since the weights are called {listing.heading!r} (see --undirected)")
        return True
    is_named = reading.rates or name in (*RATE_NAMES, *PROBABILITY_NAMES)
    are_fractions = 0 < listing.weights.min(initial=1) < 1 and listing.weights.max() <= 1
    if not (is_named or (are_fractions and _sums_to(1, listing.sources, listing.weights))):
        return None
    kind = "rates" if reading.rates or name in RATE_NAMES else "probabilities"
    apart = listing.sources != listing.targets
    ends = listing.sources[apart], listing.targets[apart]
    pattern = sp.csr_array((np.ones(ends[0].size, bool), ends), shape=(len(listing.names),) * 2)
    if pattern.multiply(pattern.T).nnz:
        reading.notes.append(f"directed, since it gives {kind} both ways for a pair (see --undirected)")
        return True
    # To name a column of rates as the weights is to say that they are mere preferences.
    if (reading.rates or name in PROBABILITY_NAMES) and apart.any():
        reading.caution(
            f"each pair is listed once, so its {kind} are taken to hold both ways; give directed=True "
            "(--directed) or directed=False (--undirected)"
        )
        return False
    return None


def _merged(listing: Listing, notes: list[str]) -> sp.csr_array:
    size = len(listing.names)
    matrix = sp.csr_array((listing.weights, (listing.sources, listing.targets)), shape=(size, size))
    repeats = listing.weights.size - matrix.nnz
    if repeats:
        notes.append(f"{repeats} repeated edges added up")
    is_loop = listing.sources == listing.targets
    loops = np.count_nonzero(np.bincount(listing.sources[is_loop], listing.weights[is_loop]) > 0)
    if loops:
        notes.append(f"{loops} self-loops")
    matrix.eliminate_zeros()
    return matrix


def _both_ways(matrix: sp.csr_array, directed: bool | None, notes: list[str]) -> sp.csr_array:
    diagonal = matrix.diagonal()
    looped = np.flatnonzero(diagonal)
    loops = looped.size
    if directed is None:
        notes.insert(0, "direction not stated, so taken as undirected")
    reverse = sp.csr_array(matrix.T)
    mirrored = np.array_equal(matrix.indptr, reverse.indptr) and np.array_equal(
        matrix.indices, reverse.indices
    )
    if mirrored and np.allclose(matrix.data, reverse.data, rtol=1e-12, atol=0):
        if matrix.nnz > loops:
            notes.append("every edge is listed in both directions and counts once")
        return matrix
    if mirrored and directed is None:
        raise InputError(
            "Every edge is listed in both directions, with different weights, and the direction is not "
            "stated. Use ",
            option("directed", True),
            " to keep them apart, or ",
            option("directed", False),
            " to add them up.",
        )
    total = sp.csr_array(matrix + reverse)
    both_ways = (2 * matrix.nnz - total.nnz - loops) // 2
    if both_ways:
        notes.append(f"{both_ways} edges listed in both directions added up")
    if loops:
        total[looped, looped] = diagonal[looped]
    return total


def check_generator(
    diagonal: Vector, by_row: Vector, by_column: Vector, tolerance: float, floor: float
) -> None:
    """A negative diagonal must balance the rates out of each state, within `tolerance` or `floor`."""

    def unbalanced(total: Vector) -> np.ndarray:
        return np.asarray(np.abs(total + diagonal) > tolerance * np.maximum(total, -diagonal) + floor)

    def misfit(total: Vector) -> float:
        excess = np.maximum(np.abs(total + diagonal) - floor, 0)
        return float(np.max(excess / np.maximum(np.maximum(total, -diagonal), 1e-300)))

    if not unbalanced(by_column).any() and misfit(by_row) > max(1e-9, 10 * misfit(by_column)):
        raise InputError(
            "The columns of this generator sum to zero, not its rows, so it is transposed. "
            "Entry [i, j] must be the rate from i to j. For a network, give ",
            option("transpose", True),
            ".",
        )
    wrong = np.flatnonzero(unbalanced(by_row))
    if wrong.size:
        raise _unbalanced(wrong[0], by_row[wrong[0]] + diagonal[wrong[0]])


def _unbalanced(row: int, total: float) -> InputError:
    hint = (
        " If walkers are lost at that rate, give it as the rate into a state of its own." if total < 0 else ""
    )
    return InputError(
        f"Each row of a generator must sum to zero, but row {row} (from 0) sums to {total:g}.{hint}"
    )


def _without_negative_diagonal(matrix: sp.csr_array, listing: Listing, reading: Reading) -> sp.csr_array:
    if matrix.data.min(initial=0) >= 0:
        return matrix
    diagonal = matrix.diagonal()
    jumps = sp.csr_array(matrix - sp.diags_array(diagonal))
    totals = jumps.sum(axis=1)
    noise = 1e-14 * np.abs(diagonal).max()
    check_generator(diagonal, totals, jumps.sum(axis=0), MOST_ROUNDING, noise)
    excess = totals + diagonal
    is_off = np.abs(excess) > 1e-6 * totals
    if is_off.any():
        errors = sp.csr_array((written_errors(matrix.data, listing.spellings), matrix.indices, matrix.indptr))
        is_unexplained = is_off & (np.abs(excess) > errors.sum(axis=1) + noise)
        # Errors of both signs are sloppy numbers, and shortfalls alone are losses.
        if is_unexplained.any() and np.all(excess[is_unexplained] < 0):
            raise _unbalanced(int(is_unexplained.argmax()), excess[is_unexplained][0])
        reading.notes.append("the diagonal of the generator is rounded, so no walker is taken to be lost")
    jumps.eliminate_zeros()
    return jumps


def is_symmetric(matrix: sp.csr_array, tolerance: float = 0.0) -> bool:
    """Up to a relative `tolerance`. No entry may be negative."""
    # A few entries settle it for most directed networks, without a transposition.
    some = np.arange(0, matrix.nnz, 1 + matrix.nnz // 64)
    if some.size:
        mirrored = matrix[matrix.indices[some], np.searchsorted(matrix.indptr, some, "right") - 1]
        if np.any(np.abs(mirrored - matrix.data[some]) > tolerance * mirrored):
            return False
    return not (abs(matrix - matrix.T) > tolerance * matrix if tolerance else matrix != matrix.T).nnz
