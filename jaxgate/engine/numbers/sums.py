"""Sums over billions of steps in float32.

A scatter adds one term after another, and a float32 swallows a term that is 2^24 times smaller than itself.
So terms are spread over copies of a table, each entry takes a limited number of them, and the copies are then
carried over into a total of two floats.
"""

import functools
import warnings
from typing import NamedTuple

import jax
import jaxlib.version

from ...base.types import Stored

# Even if all are equal, so many terms lose no more than about 1e-4 of their sum.
_TERMS_AN_ENTRY = 2**14
_MOST_ENTRIES = 2**24  # Of all copies together.
_QUICK_SCATTER = (0, 11, 1)


class Total(NamedTuple):
    high: Stored
    low: Stored

    def plus(self, term: Stored) -> "Total":
        """Add a term by Knuth's two-sum, which finds the rounding error for terms of either sign."""
        high = self.high + term
        # The compiler must not simplify the rounding away.
        high = jax.lax.optimization_barrier(high)
        taken = high - self.high
        error = (self.high - (high - taken)) + (term - taken)
        return Total(high, self.low + error)


def copies_for(terms_at_once: int, entries: int) -> int:
    """Return how many copies a table of so many `entries` needs. It is a power of two."""
    copies = min(terms_at_once // _TERMS_AN_ENTRY, _MOST_ENTRIES // max(entries, 1))
    return 1 << max(copies.bit_length() - 1, 0)


def terms_a_carry(copies: int, entries: int) -> int:
    """Return how many terms may go to so many copies of a table before they are carried over.

    A large table takes more, or to carry it would cost more than to fill it. Its terms are spread thinly.
    """
    return copies * max(_TERMS_AN_ENTRY, entries)


@functools.cache
def warn_of_slow_scatter(platform: str) -> None:
    installed = jaxlib.version.__version__
    version = tuple(int(part) for part in installed.split(".")[:3] if part.isdigit())
    if platform == "gpu" and version < _QUICK_SCATTER:
        warnings.warn(
            f"jaxlib {installed} is reported to add float32 by scatter very slowly on a GPU, and "
            "gradients of simulations and record=True do that at every hop. The results are right. For "
            "speed, use jaxlib 0.11.1 or later, which needs Python 3.12.",
            RuntimeWarning,
            stacklevel=2,
        )
