"""Counter-based random bits: Threefry-2x32 with 13 rounds, which passes BigCrush (Salmon et al., 2011).

JAX's own has 20 rounds, is a rolled loop on a CPU, and discards half its output.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int32, UInt32

from ...base.types import Stored, Tree, Words
from ...tracing.meshes import scan

Result = TypeVar("Result")
Word = TypeVar("Word", bound=Stored)
RawKey = UInt32[Stored, " 2"]
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_MOST_FUSED_ROWS = 8  # XLA fuses no concatenation of more.
_lacks_barriers = contextvars.ContextVar("the compiler drops barriers", default=False)


def computed_once(values: Result) -> Result:
    """Put the values behind a barrier. XLA would otherwise compute them anew in each loop that reads them."""
    if not _lacks_barriers.get():
        return cast(Result, jax.lax.optimization_barrier(values))

    def changed(carry: tuple[Array, Result]) -> tuple[Array, Result]:
        return carry[0], jax.tree.map(lambda x: ~x if x.dtype == bool else -x, carry[1])

    # Nothing is fused through a loop. This one never runs, which the compiler cannot know.
    never = jax.lax.optimization_barrier(jnp.array(False))
    return jax.lax.while_loop(lambda carry: carry[0], changed, (never, values))[1]


def in_small_kernels(function: Callable[[Tree], Result], rows: Tree) -> Result:
    """Apply a function that treats each row alike, and in a user's `jit` on a CPU take two rows at a time.

    There XLA would share a larger kernel among threads, and to hand it over takes longer than to run it.
    """
    if not _lacks_barriers.get():
        return function(rows)
    pairs = jax.tree.map(lambda x: x.reshape(-1, 2, *x.shape[1:]), rows)
    results = scan(lambda _, pair: (None, function(pair)), None, pairs)[1]
    return cast(Result, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results))


@contextlib.contextmanager
def without_compiler_options(is_cpu: bool) -> Iterator[None]:
    """Make barriers that hold in a user's `jit`. There a CPU drops XLA's own, which costs a factor of 8."""
    token = _lacks_barriers.set(is_cpu)
    try:
        yield
    finally:
        _lacks_barriers.reset(token)


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """Set the precision and the promotion rules of this thread, so that the caller's do not apply."""
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def stacked(values: Tree) -> Int32[Array, "fields lanes"]:
    """Return the leaves, which have one shape, as the rows of one array of their bits."""
    blocks = _in_blocks(values)
    return blocks[0] if len(blocks) == 1 else computed_once(jnp.concatenate(blocks))


def _in_blocks(values: Tree) -> list[Int32[Array, "_ lanes"]]:
    """Stack the leaves in blocks of one kernel each. A CPU would hand a kernel a row to other threads."""
    leaves = jax.tree.leaves(values)
    rows = [
        x.astype(jnp.int32) if x.dtype == bool else jax.lax.bitcast_convert_type(x, jnp.int32) for x in leaves
    ]
    firsts = range(0, len(rows), _MOST_FUSED_ROWS)
    return computed_once([jnp.stack(rows[first : first + _MOST_FUSED_ROWS]) for first in firsts])


def unstacked(rows: Int32[Array, "fields lanes"] | list[Int32[Array, " lanes"]], like: Result) -> Result:
    """Undo `stacked`, into a tree with the structure and the types of `like`."""
    leaves, structure = jax.tree.flatten(like)
    fields = [
        rows[k] != 0 if x.dtype == bool else jax.lax.bitcast_convert_type(rows[k], x.dtype)
        for k, x in enumerate(leaves)
    ]
    return cast(Result, jax.tree.unflatten(structure, fields))


def computed_together(values: Result) -> Result:
    """As `computed_once`, with few kernels for many leaves."""
    return unstacked([block[row] for block in _in_blocks(values) for row in range(len(block))], values)


def threefry(key: tuple[Word, Word], counter: tuple[Word, Word], rounds: int = 13) -> tuple[Word, Word]:
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x = counter[0] + keys[0]
    y = counter[1] + keys[1]
    for done in range(1, rounds + 1):
        x = x + y
        rotation = np.uint32(_ROTATIONS[(done - 1) % 8])
        y = x ^ ((y << rotation) | (y >> (np.uint32(32) - rotation)))
        if done % 4 == 0:
            x = x + keys[done // 4 % 3]
            y = y + (keys[(done // 4 + 1) % 3] + np.uint32(done // 4))
    return cast(tuple[Word, Word], (x, y))


@jax.jit
def _pairs(key: RawKey, walker: Words, round: Words, numbers: Words) -> tuple[Words, Words]:
    # This is 0, which the compiler cannot know. Or it would give a kernel to each step that is by lane alone.
    nought = numbers[:, None] >> 16
    rounds = round[None] | nought
    counter = walker[None] | nought, rounds << 16 | numbers[:, None]
    return threefry((key[0], key[1] + (rounds >> 16)), counter)


class RoundBits(NamedTuple):
    """The bits of each lane in one round. They depend on the key, the walker and its round alone."""

    key: RawKey
    walker: Words
    round: Words
    stored: bool  # Made ahead, which suits a CPU, or else where they are used.

    @property
    def unroll(self) -> int:
        """How many groups of steps one turn of a loop takes. Only an accelerator gains from several."""
        return 1 if self.stored else 4

    def pairs(
        self, first: Array | int, count: int
    ) -> tuple[UInt32[Array, "count lanes"], UInt32[Array, "count lanes"]]:
        """Return two words for each number from `first`. A round has 2^16 numbers."""
        halves = _pairs(
            self.key, self.walker, self.round, np.arange(count, dtype=np.uint32) + jnp.uint32(first)
        )
        if not self.stored:
            return cast(tuple[Array, Array], halves)
        # A loop of XLA's on a CPU has one output, so for two arrays it would run the cipher twice.
        packed = computed_once(
            jax.lax.complex(*(jax.lax.bitcast_convert_type(x, jnp.float32) for x in halves))
        )
        return jax.lax.bitcast_convert_type(packed.real, jnp.uint32), jax.lax.bitcast_convert_type(
            packed.imag, jnp.uint32
        )

    def words(self, first: Array | int, count: int) -> list[Words]:
        halves = self.pairs(first, (count + 1) // 2) if count else ()
        return [halves[word % 2][word // 2] for word in range(count)]

    def planes(self, first: Array | int, rows: int) -> Iterator[UInt32[Array, "rows lanes"]]:
        """Yield as many arrays of words as are taken. Each takes up `rows` numbers."""
        for plane in range(2**8):
            # Where only one is taken, it should not waste half of each pair.
            even, odd = self.pairs(first + plane * rows, rows // 2)
            yield jnp.where(np.array([True, False])[:, None, None], even[None], odd[None]).reshape(rows, -1)

    def barrier(self, values: Result) -> Result:
        """On a CPU, keep what comes before a gather in a vectorised loop of its own.

        An accelerator would sooner compute twice than launch another kernel.
        """
        return computed_once(values) if self.stored else values


def raw_key(words: Stored) -> RawKey:
    """Return two words that depend on all the words of a key of any kind."""
    raw = np.zeros(2, np.uint32)
    for word in np.asarray(words).tolist():
        raw = folded(raw, word)
    return raw


def folded(key: RawKey, number: int) -> np.ndarray:
    """Return an independent key for each number."""
    words = np.asarray(key)
    counter = np.array([[number & 0xFFFFFFFF], [number >> 32]], np.uint32)
    return np.concatenate(threefry((words[:1], words[1:]), (counter[0], counter[1]), 20))
