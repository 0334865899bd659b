"""What all figures share."""

from matplotlib.axes import Axes

from ..base.text import printable
from ..base.types import Label

MOST_LABELS = 60


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    return ax


def literal(text: Label) -> str:
    """Matplotlib would set what stands between dollar signs as mathematics."""
    return printable(str(text)).replace("$", r"\$")
