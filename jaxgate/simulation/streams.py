"""A run's stream names what fixes its walkers beside the key and the model, so that it can be resumed."""

import dataclasses

from ..base.errors import InputError, warn
from ..base.types import Json
from ..engine.choose import Choice
from ..model.description import differences
from ..results.run import Run, Settings
from .request import Request

# Raised whenever a change to the engine gives other walkers for the same key and `Choice`.
_STREAM_VERSION = "2"
_EARLY_STREAM = "2-early"  # `files/runs.py` gives this name to the product chains of format 1.
EXACT_STREAM = "exact:1"
# The settings that a resumed run must keep, and the arguments that set them.
_KEPT_SETTINGS = {"key": "seed", "max_time": "max_time", "max_hops": "max_hops", "device": "device"}


def stream_of(choice: Choice) -> str:
    """Return the stream of a run that the engine steps."""
    return f"{_STREAM_VERSION}:{choice.text()}"


def resumed_choice(request: Request, settings: Settings, model: dict[str, Json]) -> str | None:
    """Check that the request can go on from its saved run. Returns the text of that run's `Choice`.

    That is None if the run has no choice that this version of the engine can follow.
    """
    earlier = request.resume
    assert earlier is not None
    _check_same_run(earlier, request, settings, model)
    stream = earlier.record.settings.stream
    version, _, choice = stream.partition(":")
    goes_on = earlier.walkers < request.walkers
    if goes_on and version == _EARLY_STREAM:
        warn(
            "The saved run was made by an engine that rounded its table in another way. Its walkers are "
            "kept. The rest are exact in distribution, but a few of their times are not those of an "
            "unbroken run."
        )
    if version in (_STREAM_VERSION, _EARLY_STREAM):
        return choice
    if goes_on and stream != EXACT_STREAM:
        warn(
            f"The saved run was made by another version of the engine. Its {earlier.walkers} walkers are "
            "kept, and the rest are drawn independently of them, so the times are not those of an unbroken "
            "run."
        )
    return None


def _check_same_run(earlier: Run, request: Request, settings: Settings, model: dict[str, Json]) -> None:
    before = dataclasses.asdict(earlier.record.settings)
    now = dataclasses.asdict(settings)
    changed = differences(model, earlier.model)
    changed += [argument for name, argument in _KEPT_SETTINGS.items() if before[name] != now[name]]
    if earlier.method != request.method:
        changed.append("method")
    if (earlier.record.recording is not None) != request.record:
        changed.append("record")
    if changed:
        raise InputError(
            f"The saved run cannot be resumed: it is of another model. What differs: {', '.join(changed)}."
        )
    if before["stream"].endswith(":given"):
        raise InputError("A run that holds only the walkers of some targets cannot be resumed.")
    if earlier.walkers > request.walkers:
        raise InputError(
            f"The saved run already has {earlier.walkers} walkers, more than the {request.walkers} asked for."
        )
