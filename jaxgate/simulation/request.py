"""The arguments of a `simulate` outside `jit`, checked."""

import dataclasses
from collections.abc import Callable

from ..base.errors import Argument, InputError
from ..base.types import Json, Progress
from ..engine.choose import AUTO, check_scheme
from ..engine.options import DEFAULT_WALKERS, RunOptions
from ..inputs.checks import checked, of_type, one_number, switch, whole_number
from ..model.gate import Gate
from ..model.walk import Walk
from ..results.run import Run

_MOST_WALKERS = 2**62  # Their numbers must fit an int64.
# A run with `rtol` is planned as if the spread of its times equalled their mean, within these bounds.
_FEWEST_PLANNED = 4096
_MOST_PLANNED = 1e9


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What the user asked for. The fields are those of `simulate`, and `options` holds the rest."""

    walk: Walk
    gate: Gate
    options: RunOptions
    walkers: int  # With `rtol`, the most.
    rtol: float | None
    keep_times: bool
    distributed: bool
    progress: Progress | None
    checkpoint: Callable[[Run], None] | None
    resume: Run | None
    method: str
    scheme: str
    record: bool

    def __post_init__(self) -> None:
        switch(self.distributed, "distributed")
        if not switch(self.keep_times, "keep_times") and self.checkpoint is not None:
            raise InputError("A checkpoint holds the times, so it needs keep_times=True.")
        if self.resume is not None:
            of_type(self.resume, Run, "resume")

    @property
    def planned(self) -> int:
        """About how many walkers the run will have."""
        if self.rtol is None:
            return self.walkers
        return int(min(self.walkers, max(_FEWEST_PLANNED, self.rtol**-2), _MOST_PLANNED))

    def facts(self) -> dict[str, Json]:
        """Return what all the processes of a job must agree on, beside the model and the `options`."""
        resume = self.resume
        return {
            "walkers": self.walkers,
            "rtol": self.rtol,
            "method": self.method,
            "scheme": self.scheme,
            "record": self.record,
            "resumed run": None if resume is None else (resume.walkers, resume.record.settings.stream),
        }


def check_method(method: str, scheme: str, max_hops: float | None, record: bool) -> None:
    """Raise unless these arguments of `simulate` are valid, and suit each other."""
    if method not in ("hops", "exact"):
        raise InputError(Argument("method"), f' must be "hops" or "exact", not {method!r}.')
    check_scheme(scheme)
    switch(record, "record")
    if method != "exact":
        return
    if max_hops is not None:
        raise InputError("The exact method takes no hops, so ", Argument("max_hops"), " does not apply.")
    if record:
        raise InputError(
            "The exact method takes no hops to ", Argument("record"), ". solve gives their means."
        )
    if scheme != AUTO:
        raise InputError("The exact method takes no steps, so ", Argument("scheme"), " does not apply.")


def checked_walkers(walkers: int | None, rtol: float | None) -> int:
    """Return the number of walkers, or their cap in a run with `rtol`."""
    if walkers is None:
        return DEFAULT_WALKERS if rtol is None else _MOST_WALKERS
    return min(whole_number(walkers, "walkers"), _MOST_WALKERS)


def checked_rtol(rtol: float | None) -> float | None:
    if rtol is None:
        return None
    return one_number(checked(rtol, "rtol", "between 0 and 1", lambda v: (v > 0) & (v < 1)), "rtol")
