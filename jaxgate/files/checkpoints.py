"""Saving a run as it goes."""

import os
import time
import warnings
from pathlib import Path

from ..base.errors import InputError
from ..results.run import Run
from .run_table import UNFINISHED
from .runs import SUFFIXES, is_csv, load_description, load_run, write_run
from .source import PathLike
from .writing import RESUME_SUFFIX, check_writable, remove_drafts


class Checkpoints:
    """They take at most a tenth of the time, and never replace anything but an earlier checkpoint.

    They go to the run's own file if they can. Beside a finished run they go to a second file, and so they do
    beside a CSV, which holds no model.
    """

    def __init__(self, path: PathLike):
        check_writable(path, SUFFIXES)
        self._path = Path(path)
        self._beside = Path(f"{path}{RESUME_SUFFIX}")
        self._may_replace = not self._path.exists() or _is_unfinished(self._path)
        is_own = self._may_replace and not is_csv(path) and not self._beside.exists()
        self.state = self._path if is_own else self._beside
        self._latest: Run | None = None
        self._has_failed = False
        self._due = time.monotonic() + 1

    def holds_unfinished_run(self) -> bool:
        return _is_unfinished(self.state)

    def earlier(self, with_times: bool) -> Run | None:
        """The run to resume, if one was saved."""
        source = self.state if self.state.exists() else self._path
        if not source.exists():
            return None
        if is_csv(source):
            raise InputError(f"{self._path} is a CSV, which holds no model, so it cannot be resumed.")
        return load_run(source) if with_times else load_description(source)

    def offer(self, run: Run) -> None:
        self._latest = run
        begin = time.monotonic()
        if begin >= self._due:
            self.flush()
            self._due = time.monotonic() + max(1, 10 * (time.monotonic() - begin))

    def flush(self) -> bool:
        """Save the latest walkers, and say whether that was done. A failure is only a warning."""
        if self._latest is None:
            return False
        is_saved = False
        try:
            write_run(self._latest, self.state, like=self._path)
            is_saved = True
            if self._may_replace and self.state != self._path:
                write_run(self._latest, self._path)
        except InputError as error:
            if not self._has_failed:
                warnings.warn(f"A checkpoint failed, and will be tried again. {error}", RuntimeWarning, 2)
            self._has_failed = True
        else:
            self._has_failed = False
        return is_saved

    def finish(self, run: Run) -> None:
        write_run(run, self._path)
        self._beside.unlink(missing_ok=True)
        for path in (self._beside, self._path):
            remove_drafts(path)


def _is_unfinished(path: Path) -> bool:
    try:
        if not is_csv(path):
            return not load_description(path).complete
        with open(path, "rb") as file:
            file.seek(max(0, os.path.getsize(path) - 64))
            return f",{UNFINISHED}".encode() in file.read()
    except (InputError, OSError):
        return False
