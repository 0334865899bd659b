"""Runs rows in other processes, so that a crash or a hang costs only the row in which it happens."""

import collections
import dataclasses
import importlib
import multiprocessing
import time
import traceback
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait


class WrongAnswer(Exception):
    pass


@dataclasses.dataclass
class Row:
    part: str  # The module whose `run(name)` gives its values.
    name: str
    status: str = "not run"  # Or right, wrong, failed or cut.
    note: str = ""
    seconds: float = 0.0
    values: dict = dataclasses.field(default_factory=dict)


def _serve(connection: Connection) -> None:
    while True:
        part, name = connection.recv()
        try:
            connection.send(("right", "", importlib.import_module(f"device_check.{part}").run(name)))
        except WrongAnswer as error:
            connection.send(("wrong", str(error), {}))
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            connection.send(("failed", " ".join(f"{type(error).__name__}: {error}".split())[:300], {}))


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()

    def begin(self, row: Row) -> None:
        self.row = row
        self.began = time.monotonic()
        self.connection.send((row.part, row.name))

    def collect(self) -> bool:
        """Fill in the row, which has ended or is to be cut. Returns whether the process can take another."""
        row = self.row
        row.seconds = time.monotonic() - self.began
        if not self.connection.poll():
            row.status, row.note = "cut", "It took too long."
            return False
        try:
            row.status, row.note, row.values = self.connection.recv()
        except (EOFError, OSError):
            row.status, row.note = "failed", "Its process died."
        # An error may leave the device unusable for this process.
        return row.status != "failed"

    def stop(self) -> None:
        self._process.kill()
        self._process.join(5)


def run_rows(rows: list[Row], workers: int, deadline: float, seconds_a_row: float) -> Iterator[Row]:
    """Yield each row as it ends. Those that have not begun by the `deadline` are left as they are."""
    waiting = collections.deque(rows)
    idle: list[_Worker] = []
    busy: list[_Worker] = []
    try:
        while True:
            while waiting and len(busy) < workers and time.monotonic() < deadline:
                busy.append(idle.pop() if idle else _Worker())
                busy[-1].begin(waiting.popleft())
            if not busy:
                return
            ready = wait([worker.connection for worker in busy], timeout=0.5)
            for worker in list(busy):
                is_late = time.monotonic() > min(deadline, worker.began + seconds_a_row)
                if worker.connection not in ready and not is_late:
                    continue
                busy.remove(worker)
                if worker.collect():
                    idle.append(worker)
                else:
                    worker.stop()
                yield worker.row
    finally:
        for worker in idle + busy:
            worker.stop()
