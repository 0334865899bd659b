"""Saved runs. docs/files.md describes the formats."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ..base.errors import InputError
from ..base.types import Json
from ..inputs.labels import plain
from ..markov.routes import Routes
from ..results.run import Record, Run, Settings
from ..results.summary import Outcomes, Status, Summary
from ..results.traffic import Recording, Traffic
from .run_table import CHECK_COLUMN, FORMAT, check_format, write_run_table
from .source import PathLike, is_zip, naming, npy_shape, open_zip, read_npz
from .writing import atomically, check_writable

SUFFIXES = (".npz", ".csv")
_COLUMNS = ("times", "status", "reacted_at")


def save_run(run: Run, path: PathLike) -> None:
    """Write a run to a file. An old file stays whole until the new one is complete.

    Args:
        run: A run that kept its times.
        path: A name that ends in `.npz`, which `load_run` reads back whole, or in `.csv`, for a table with
            one row a walker.

    Returns:
        Nothing.

    Examples:
        >>> jg.save_run(jg.simulate(jg.Walk(jg.ring(8), start=4, target=0), None, 100), "times.csv")
        >>> jg.read_times("times.csv").times.size
        100
    """
    if not isinstance(run, Run):
        raise InputError(f"save_run needs a Run and then a path, not {type(run).__name__}.")
    check_writable(path, SUFFIXES)
    write_run(run, path)


def write_run(run: Run, path: PathLike, like: PathLike | None = None) -> None:
    with atomically(path, like) as file:
        (write_run_table if is_csv(path) else _write_npz)(run, file)


def load_run(path: PathLike) -> Run:
    """Read a run that `save_run` or `--out` wrote. One that was cut or altered is refused.

    Args:
        path: An `.npz` file. For a `.csv`, use `read_times`.

    Returns:
        The `Run`.

    Examples:
        >>> jg.save_run(jg.simulate(jg.Walk(jg.ring(8), start=4, target=0), None, 100), "run.npz")
        >>> jg.load_run("run.npz").walkers
        100
    """
    with naming(path), open(path, "rb") as file:
        return run_from(read_npz(_archive(file)))


def load_description(path: PathLike) -> Run:
    """A saved run without its walkers, of which it knows only the number."""
    with naming(path), open(path, "rb") as file, _damage_reported():
        archive = _archive(file)
        arrays = read_npz(archive, lambda name: name not in _COLUMNS and not name.startswith("under_way"))
        check_format(str(arrays["jaxgate_format"]))
        about = _about(arrays)
        summary = Summary(len(about["settings"].targets))
        member = archive.getinfo("times.npy")
        (summary.walkers,) = npy_shape(archive.open(member), member.file_size)
        return Run(
            Record(
                about["settings"],
                about["model"].copy,
                None,
                summary,
                about["complete"],
                None,
                _recording(arrays),
            )
        )


def is_csv(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".csv"


def is_run(arrays: dict[str, np.ndarray]) -> bool:
    return "jaxgate_format" in arrays


def _archive(file: IO[bytes]) -> zipfile.ZipFile:
    archive = open_zip(file) if is_zip(file.read(4)) else None
    if archive is None or "jaxgate_format.npy" not in archive.namelist():
        raise InputError("This is not a run saved as .npz. For a table of times, use read_times.")
    return archive


def _write_npz(run: Run, file: IO[bytes]) -> None:
    arrays: dict[str, np.ndarray] = dict(zip(_COLUMNS, run.record.kept()))

    def stored(prefix: str, value: Json) -> Json:
        if not isinstance(value, np.ndarray | np.generic):
            return str(value)
        if value.ndim == 0:
            return value.item()
        name = f"{prefix}_{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"array": name}

    def as_text(content: Json, prefix: str) -> np.ndarray:
        return np.frombuffer(
            json.dumps(content, default=functools.partial(stored, prefix)).encode(), np.uint8
        )

    about = {
        "settings": dataclasses.asdict(run.record.settings),
        "complete": run.complete,
        "model": run.model,
    }
    arrays["about"] = as_text(about, "model")
    if run.record.under_way:
        arrays["under_way"] = as_text(run.record.under_way, "under_way")
    if run.record.recording is not None:
        routes, traffic = run.record.recording
        is_counted = routes.labels == range(len(routes.labels))
        labels = len(routes.labels) if is_counted else list(map(plain, routes.labels))
        recording = {"routes": routes._asdict() | {"labels": labels}, "traffic": traffic._asdict()}
        arrays["recording"] = as_text(recording, "recording")
    members = {"jaxgate_format": FORMAT, CHECK_COLUMN: _checksum(arrays), **arrays}
    # On a full disk the savez of NumPy 2.0 leaves its archive open, which prints a traceback at exit.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array))


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays.keys() - {"jaxgate_format", CHECK_COLUMN}):
        digest.update(f"{name} {arrays[name].dtype.str} {arrays[name].shape}".encode())
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return "sha256:" + digest.hexdigest()


def run_from(arrays: dict[str, np.ndarray]) -> Run:
    has_checksum = check_format(str(arrays["jaxgate_format"])) > 1 or CHECK_COLUMN in arrays
    with _damage_reported():
        if has_checksum and str(arrays[CHECK_COLUMN]) != _checksum(arrays):
            raise ValueError("its checksum does not fit, so it was altered")
        about = _about(arrays)
        outcomes = Outcomes(*(arrays[name] for name in _COLUMNS))
        if not _fit_together(outcomes, len(about["settings"].targets)):
            raise ValueError("its columns do not fit together")
        under_way = _parsed(arrays, "under_way") if "under_way" in arrays else None
        return Run(
            Record(
                about["settings"],
                about["model"].copy,
                outcomes,
                None,
                about["complete"],
                under_way,
                _recording(arrays),
            )
        )


def _fit_together(outcomes: Outcomes, targets: int) -> bool:
    times, status, where = outcomes
    if not (times.ndim == 1 and times.shape == status.shape == where.shape and times.dtype == float):
        return False
    return bool(
        status.dtype.kind == where.dtype.kind == "i"
        and np.all(times >= 0)
        and np.all((status >= 0) & (status < len(Status)))
        and np.array_equal(times == np.inf, status == Status.LOST)
        and np.array_equal(where >= 0, status == Status.REACTED)
        and where.max(initial=0) < targets
    )


def _parsed(arrays: dict[str, np.ndarray], name: str) -> Json:
    def with_arrays(part: dict[str, Json]) -> Json:
        return arrays[part["array"]] if part.keys() == {"array"} else part

    return json.loads(arrays[name].tobytes(), object_hook=with_arrays)


def _as_tuples(value: Json) -> Json:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _recording(arrays: dict[str, np.ndarray]) -> Recording | None:
    if "recording" not in arrays:
        return None
    saved = _parsed(arrays, "recording")
    labels = saved["routes"]["labels"]
    routes = saved["routes"] | {"labels": range(labels) if isinstance(labels, int) else _as_tuples(labels)}
    return Recording(Routes(**routes), Traffic(**saved["traffic"]))


def _about(arrays: dict[str, np.ndarray]) -> dict[str, Json]:
    about: dict[str, Json] = _parsed(arrays, "about")
    settings = Settings(**{name: _as_tuples(value) for name, value in about["settings"].items()})
    if check_format(str(arrays["jaxgate_format"])) == 1 and settings.stream.startswith("2:folded:"):
        # That engine rounded the product chain's table in another way, which changes a few walkers.
        settings = dataclasses.replace(settings, stream=settings.stream.replace("2", "2-early", 1))
    return about | {"settings": settings}


@contextlib.contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"The saved run is damaged ({error}).") from None
