"""What `Run.explain` can say of a run that was read from a file."""

from ..base.explanation import Explanation


def explain_saved(stream: str, device: str) -> Explanation:
    """Describe a run by the stream and the device that its file names."""
    return Explanation(stream, "The saved run names it.", device, "Exact in distribution.")
