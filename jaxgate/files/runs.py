"""Saved runs. docs/files.md describes the formats."""

import dataclasses
import json
import time
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from .._errors import InputError
from .._types import Json
from ..results.run import Record, Run, Settings
from ..results.summary import Outcomes, Status
from .source import PathLike, is_zip, naming, open_zip, read_npz
from .writing import CSV_FORMAT_COLUMN, atomically, check_writable, csv_cell, remove_drafts

FORMAT = 1
SUFFIXES = (".npz", ".csv")
_COLUMNS = ("times", "status", "reacted_at")


def save_run(run: Run, path: PathLike) -> None:
    """Write `.npz`, which `load_run` reads back whole, or `.csv`, with one row a walker."""
    if not isinstance(run, Run):
        raise InputError(f"save_run needs a Run and then a path, not {type(run).__name__}.")
    check_writable(path, SUFFIXES)
    with atomically(path) as file:
        (_write_csv if _is_csv(path) else _write_npz)(run, file)


def load_run(path: PathLike) -> Run:
    """Read a run that `save_run` or `--out` wrote as `.npz`."""
    with naming(path), open(path, "rb") as file:
        if not is_zip(file.read(4)) or not is_run(arrays := read_npz(open_zip(file))):
            raise InputError("This is not a run saved as .npz. For a table of times, use read_times.")
        return run_from(arrays)


def _is_csv(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".csv"


def _write_npz(run: Run, file: IO[bytes]) -> None:
    arrays: dict[str, Json] = dict(zip(_COLUMNS, run.record.kept()))

    def stored(value: Json) -> Json:
        if not isinstance(value, np.ndarray | np.generic):
            return str(value)
        if value.ndim == 0:
            return value.item()
        arrays[name := f"model_{len(arrays)}"] = value
        return {"array": name}

    about = {
        "settings": dataclasses.asdict(run.record.settings),
        "complete": run.complete,
        "model": run.model,
    }
    text = json.dumps(about, default=stored)
    members = {"jaxgate_format": FORMAT, "about": np.frombuffer(text.encode(), np.uint8), **arrays}
    # On a full disk the savez of NumPy 2.0 leaves its archive open, which prints a traceback at exit.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array))


def _write_csv(run: Run, file: IO[bytes]) -> None:
    # The format is a column, because a comment line would trip most readers of CSV.
    file.write(f"time,status,target,{CSV_FORMAT_COLUMN}\n".encode())
    endings = [f",reacted,{csv_cell(str(label))},{FORMAT}\n" for label in run.targets]
    endings += [f",{status.name.lower()},,{FORMAT}\n" for status in (Status.LOST, Status.CENSORED)]
    for begin in range(0, run.walkers, 2**16):
        times, status, targets = run.record.kept().part(begin, begin + 2**16)
        kinds = np.where(status == Status.REACTED, targets, -status).tolist()
        file.write("".join([repr(t) + endings[kind] for t, kind in zip(times.tolist(), kinds)]).encode())


def is_run(arrays: dict[str, np.ndarray]) -> bool:
    return "jaxgate_format" in arrays


def check_format(version: str) -> None:
    if version != str(FORMAT):
        raise InputError(f"The run has format {version}, and this jaxgate reads format {FORMAT}. Upgrade it.")


def run_from(arrays: dict[str, np.ndarray]) -> Run:
    check_format(str(arrays["jaxgate_format"]))

    def as_tuples(value: Json) -> Json:
        return tuple(map(as_tuples, value)) if isinstance(value, list) else value

    try:
        about = json.loads(
            arrays["about"].tobytes(),
            object_hook=lambda part: arrays[part["array"]] if part.keys() == {"array"} else part,
        )
        settings = Settings(**{name: as_tuples(value) for name, value in about["settings"].items()})
        outcomes = Outcomes(*(arrays[name] for name in _COLUMNS))
        if (
            len({column.shape for column in outcomes}) > 1
            or outcomes.times.dtype != float
            or not np.all(outcomes.times >= 0)
        ):
            raise ValueError("its columns do not fit together")
        model = about["model"]
        return Run(Record(settings, lambda: model, outcomes, complete=about["complete"]))
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"The saved run is damaged ({error}).") from None


class Checkpoints:
    """Saves a run as it goes, taking at most a tenth of the time. A CSV holds no model, so an `.npz`
    stands beside it until the run is complete."""

    def __init__(self, path: PathLike):
        check_writable(path, SUFFIXES)
        self._path, self._state = Path(path), Path(f"{path}.resume.npz" if _is_csv(path) else path)
        self._latest: Run | None = None
        self._due = time.monotonic() + 1

    def earlier(self) -> Run | None:
        """The run to resume, if one was saved."""
        if self._path.exists() and not self._state.exists():
            raise InputError(f"{self._path} is complete, and a CSV holds no model, so it cannot be resumed.")
        return load_run(self._state) if self._state.exists() else None

    def holds_unfinished_run(self) -> bool:
        try:
            return not load_run(self._state).complete
        except InputError:
            return False

    def offer(self, run: Run) -> None:
        self._latest = run
        if (begin := time.monotonic()) >= self._due:
            self.flush()
            self._due = time.monotonic() + max(1, 10 * (time.monotonic() - begin))

    def flush(self) -> bool:
        """Save the latest walkers, and say whether there were any."""
        for path in dict.fromkeys((self._state, self._path)) if self._latest else ():
            assert self._latest is not None
            save_run(self._latest, path)
        return self._latest is not None

    def finish(self, run: Run) -> None:
        save_run(run, self._path)
        if self._state != self._path:
            self._state.unlink(missing_ok=True)
        for path in (self._state, self._path):
            remove_drafts(path)
