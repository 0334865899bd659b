"""What the processes of one job say to each other."""

import contextlib
import functools
import io
import time
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from jaxtyping import Integer

from ..._version import __version__
from ...base.errors import InputError, SolverError
from ...base.types import Json
from ...model.description import digest
from ..options import RunOptions

# Every message has this many words, since unequal ones would hang. The first says that its sender leaves.
_WORDS = 32
_PULSE = 1.0  # Seconds between messages while the processes work.


class Job:
    """The processes speak in turns, so each hears within a turn that another has stopped."""

    def __init__(self) -> None:
        self.size = jax.process_count()
        self.rank = jax.process_index()
        self._is_over = False

    def told(self, *numbers: int) -> Integer[np.ndarray, "processes numbers"]:
        """Tell all processes these numbers, each below 2^32. Returns those of every process."""
        message = np.zeros(_WORDS, np.uint32)
        message[1 : 1 + len(numbers)] = numbers
        everyone = self._exchanged(message)
        if everyone[:, 0].any():
            self._is_over = True
            raise SolverError(f"Process {everyone[:, 0].argmax()} of the job has stopped, so all stop.")
        return everyone[:, 1 : 1 + len(numbers)].astype(np.int64)

    def agree(self, facts: dict[str, Json]) -> None:
        """Stop every process unless all have the same facts."""
        everyone = self.told(*(int(digest(fact)[:8], 16) for fact in facts.values()))
        others = everyone != everyone[0]
        if others.any():
            names = ", ".join(name for name, column in zip(facts, others.T) if column.any())
            raise InputError(
                f"Process {others.any(axis=1).argmax()} was asked for another run than process 0. What "
                f"differs: {names}."
            )

    @contextlib.contextmanager
    def working(self, done: int, progress: Callable[[int], None]) -> Iterator[Callable[[int], None]]:
        """Yield a function to call often with this process's count of walkers. The exit waits for all."""
        mine = 0
        due = time.monotonic() + _PULSE

        def all_finished(finished: bool) -> bool:
            everyone = self.told(finished, *divmod(mine, 2**32))
            progress(done + int(everyone[:, 1].sum() << 32) + int(everyone[:, 2].sum()))
            return bool(everyone[:, 0].all())

        def pulse(count: int) -> None:
            nonlocal mine, due
            mine = count
            if time.monotonic() > due:
                all_finished(False)
                due = time.monotonic() + _PULSE

        yield pulse
        while not all_finished(True):
            pass

    def gathered(self, arrays: Iterable[np.ndarray | int], wanted: bool) -> list[list[np.ndarray]]:
        """Return the arrays of each process, or none if they are not `wanted` here."""
        # As bytes, since JAX would narrow 64-bit numbers.
        file = io.BytesIO()
        count = 0
        for array in arrays:
            np.save(file, array)
            count += 1
        longest = int(self.told(file.tell()).max())
        # Each size is compiled, so there are few.
        grain = 1 << max(12, longest.bit_length() - 2)
        file.write(bytes(-(-longest // grain) * grain - file.tell()))
        everyone = self._exchanged(np.frombuffer(file.getbuffer(), np.uint8))
        return [[np.load(part) for _ in range(count)] for part in map(io.BytesIO, everyone if wanted else ())]

    def leave(self) -> None:
        if not self._is_over:
            with contextlib.suppress(SolverError):
                self._exchanged(np.eye(1, _WORDS, dtype=np.uint32)[0])

    def _exchanged(self, message: np.ndarray) -> np.ndarray:
        # After an interruption in the middle of a turn, no later message would be understood.
        self._is_over = True
        try:
            everyone = _from_each_process(message)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            cause = str(error).strip().splitlines()[0][:300]
            raise SolverError(
                f"Another process of the job has died or cannot be reached ({cause})."
            ) from None
        self._is_over = False
        return everyone


def _from_each_process(message: np.ndarray) -> np.ndarray:
    """Gather the messages through one device of each process.

    JAX's `process_allgather` needs all processes to have equally many devices.
    """
    if jax.process_count() == 1:
        return message[None]
    by_process, gather = _gathering()
    own = jax.device_put(message[None], jax.local_devices()[0])
    whole = jax.make_array_from_single_device_arrays((jax.process_count(), message.size), by_process, [own])
    return np.asarray(gather(whole).addressable_data(0))


@functools.cache
def _gathering() -> tuple[jax.NamedSharding, Callable[[jax.Array], jax.Array]]:
    firsts = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = jax.sharding.Mesh(np.array(firsts), "process")
    gather = jax.jit(lambda whole: whole, out_shardings=jax.NamedSharding(mesh, jax.P()))
    return jax.NamedSharding(mesh, jax.P("process")), gather


@contextlib.contextmanager
def joined(options: RunOptions, facts: dict[str, Json]) -> Iterator[Job]:
    """Yield the job, once all its processes have been asked for the same run."""
    job = Job()
    try:
        job.agree(
            {
                "version of jaxgate or JAX": (__version__, jax.__version__),
                "device": options.devices[0].platform,
                "seed": np.asarray(options.key_words),
                "max_time": options.max_time,
                "max_hops": options.max_hops,
                **facts,
            }
        )
        yield job
    finally:
        job.leave()
