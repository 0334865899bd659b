"""From what a caller gives as states of a gate to their positions."""

from collections.abc import Sequence

import numpy as np

from ..base.errors import Argument, InputError
from ..base.types import Foreign, Label, Stored
from ..inputs.checks import as_array, non_negative, require
from ..inputs.labels import Labels, is_mask, plain
from ..inputs.matching import Keys, in_order, is_series, keys_of, positions
from .edges import Reading
from .labelled_matrices import frame_matrix, with_stated_labels

TWO_STATES = ("reactive", "non-reactive")
_ROLE = "state of the gate"


def generator_and_states(
    generator: Foreign, states: Sequence[Label] | None
) -> tuple[Stored, Sequence[Label] | None]:
    """The generator as an array, and the names of its states if they are stated or are those of a frame."""
    if hasattr(generator, "columns"):
        table = frame_matrix(generator, Reading())
        if states is not None:
            table = with_stated_labels(table, states, "states")
        return as_array(table.matrix, "The generator"), table.labels
    return as_array(generator, "The generator"), states


def reactive_states(reactive: Label, names: tuple[str, ...]) -> tuple[int, ...]:
    """The positions of one state, of several, or of those that a mask marks."""
    if keys_of(reactive) is not None and _is_mask_by_state(reactive, names):
        flags = in_order(reactive, state_labels(names), "reactive", _ROLE, missing=False, may_count=True)
        return tuple(np.flatnonzero(flags).tolist())
    is_one = isinstance(reactive, str) or not hasattr(plain(reactive), "__iter__")
    listed = [plain(state) for state in ([reactive] if is_one else reactive)]
    if len(listed) == len(names) and all(isinstance(state, bool) for state in listed):
        return tuple(np.flatnonzero(listed).tolist())
    if len(listed) == len(names) > 2 and all(state in (0, 1) for state in listed):
        raise InputError(
            Argument("reactive"), " may be a mask or a list of the states 0 and 1. Give a mask as booleans."
        )
    return tuple(sorted(set(_positions(listed, names, "reactive"))))


def initial_condition(initial: Label, names: tuple[str, ...]) -> tuple[Stored | None, int | None]:
    """A distribution, or one state, or neither at equilibrium."""
    if isinstance(initial, str) and initial == "equilibrium":
        return None, None
    initial = in_order(initial, state_labels(names), "initial", _ROLE, missing=0.0, may_count=True)
    if not isinstance(initial, list | tuple) and np.ndim(initial) == 0:
        return None, _positions([plain(initial)], names, "initial")[0]
    shares = non_negative(initial, "Each initial probability", booleans=True)
    if shares.shape != (len(names),):
        raise InputError(
            f"The initial distribution needs {len(names)} entries, but has shape {shares.shape}."
        )
    return require(shares, abs(shares.sum() - 1) < 1e-5, "The initial probabilities must sum to 1."), None


def _is_mask_by_state(reactive: Foreign, names: tuple[str, ...]) -> bool:
    """A Series may list states instead."""
    if not is_series(reactive):
        return is_mask(reactive.values())
    has_names = all(isinstance(label, str) for label in reactive.index)
    are_flags = all(isinstance(flag, bool) for flag in reactive.tolist())
    return is_mask(reactive) and (has_names or are_flags or len(reactive) == len(names) == 2)


def state_labels(names: tuple[str, ...]) -> Labels:
    """The labels of a gate's states. Those of a generator that have names answer to their numbers too."""
    labels = Labels(names)
    if not labels.has_integers() and names != TWO_STATES:
        labels.other_names = {str(place): place for place in range(len(names))}
    return labels


def _positions(states: list[Label], names: tuple[str, ...], name: str) -> list[int]:
    return list(positions(Keys(tuple(states)), state_labels(names), name, _ROLE, may_count=True).tolist())
