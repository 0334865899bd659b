"""Counter-based random bits: Threefry-2x32 with 20 rounds, as in JAX, but unrolled.

JAX's own is a rolled loop on a CPU and discards half its output.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def once(values: Any) -> Any:
    """Compute these once. XLA would copy their whole computation into each loop that reads them."""
    return jax.lax.optimization_barrier(values)


def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            x += y
            y = x ^ ((y << rotation) | (y >> (32 - rotation)))
        x += keys[(group + 1) % 3]
        y += keys[(group + 2) % 3] + np.uint32(group + 1)
    return x, y


class Stream(NamedTuple):
    """The bits of each lane in one round. They depend on the key, the walker and its round alone."""

    key: Array
    walker: Array
    round: Array

    def pairs(self, numbers: Array) -> tuple[Array, Array]:
        """Two words for each (number, lane)."""
        return threefry((self.key[0], self.key[1] + numbers[:, None]), (self.walker[None], self.round[None]))

    def packed(self, numbers: Array) -> Array:
        """`pairs` as the halves of complex numbers. A loop of XLA's on a CPU has one output, so for two
        arrays it would run the cipher twice."""
        halves = (jax.lax.bitcast_convert_type(half, jnp.float32) for half in self.pairs(numbers))
        return once(jax.lax.complex(*halves))

    def words(self, first: int, count: int, stored: bool) -> list[Array]:
        """`count` words a lane, from the pairs that begin at number `first`."""
        numbers = jnp.arange((count + 1) // 2, dtype=jnp.uint32) + first
        pairs = unpacked(self.packed(numbers)) if stored else self.pairs(numbers)
        return once([pairs[word % 2][word // 2] for word in range(count)])


def unpacked(pairs: Array) -> tuple[Array, Array]:
    first, second = (jax.lax.bitcast_convert_type(half, jnp.uint32) for half in (pairs.real, pairs.imag))
    return first, second


def base_key(key: Array) -> np.ndarray:
    return np.asarray(jax.random.bits(key, (2,), jnp.uint32))


def folded(key: np.ndarray, number: int) -> np.ndarray:
    """An independent key for each number."""
    counter = np.array([[number & 0xFFFFFFFF], [number >> 32]], np.uint32)
    return np.concatenate(threefry((key[:1], key[1:]), (counter[0], counter[1])))  # type: ignore[arg-type]
