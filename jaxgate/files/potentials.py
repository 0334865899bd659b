"""Read an array of energies."""

import numpy as np

from ..base.errors import Argument, InputError, option
from .listing import ListingOptions
from .recognise import open_content
from .source import PathLike


def read_energies(path: PathLike, options: ListingOptions) -> np.ndarray:
    """Return the one array of a .npy, .npz or .mat file."""
    given = vars(options) | vars(options.spelling)
    for name in ("weight", "transpose", "header", "row_names", "delimiter", "decimal", "encoding"):
        if given[name] is not None:
            raise InputError(Argument(name), " does not apply to a potential.")
    if options.directed is False:
        raise InputError("The rates in a potential are directed.")
    arrays = open_content(path, options.spelling, "energy", options.notes).data
    if not isinstance(arrays, dict):
        raise InputError(
            "A potential must be an array in a .npy, .npz or .mat file. Save it with numpy.save."
        )
    if len(arrays) > 1:
        raise InputError(
            f"It holds the arrays {list(arrays)[:8]}. Name the energies with ", option("sheet"), "."
        )
    (energies,) = arrays.values()
    if not isinstance(energies, np.ndarray) or energies.dtype.kind not in "iuf":
        raise InputError("A potential must be a dense array of real numbers.")
    return energies
