"""The names of nodes."""

import functools
import numbers
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence

import jax
import numpy as np

from ..base.errors import InputError, suggest
from ..base.types import Label, Nodes
from ..tracing.arrays import is_traced

_FEW_NAMES = 100


def plain(label: Label) -> Label:
    """An array scalar as the Python value that it holds."""
    is_scalar = (
        isinstance(label, np.generic | np.ndarray | jax.Array) and label.shape == () and not is_traced(label)
    )
    return label.item() if is_scalar else label


class Labels:
    """Finds nodes by label. Where several share one, "label#2" is the second of them."""

    def __init__(self, names: Sequence[Label]):
        self.names = names
        # Ids, in formats that give a node both an id and a label, or a frame's labels for numbered nodes.
        self.other_names: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or self.other_names != other.other_names:
            return False
        return self.names == other.names or tuple(self.names) == tuple(other.names)

    def __hash__(self) -> int:
        return len(self)

    def name(self, node: int) -> Label:
        return self.names[node]

    def matches(self, label: Label) -> list[int]:
        """The nodes with this label or, failing that, with one that is written the same."""
        label = plain(label)
        # True equals 1, but is far more likely a stray entry of a mask.
        if not isinstance(label, Hashable) or (isinstance(label, bool) and isinstance(self.names, range)):
            return []
        if isinstance(self.names, range):
            text = str(int(label) if isinstance(label, float) and label % 1 == 0 else label)
            whole = text.isascii() and text.isdigit() and len(text) < 19 and str(int(text)) == text
            return [self.names.index(int(text))] if whole and int(text) in self.names else []
        written = self._by_text.get(
            str(label), self._by_text.get(unicodedata.normalize("NFC", str(label)), [])
        )
        written = [written] if isinstance(written, int) else written
        return [node for node in written if self.names[node] == label] or written

    def knows(self, text: str) -> bool:
        return bool(self.matches(text) or self.matches(text.rpartition("#")[0]) or text in self.other_names)

    def candidates(self, label: Label) -> list[int]:
        """The nodes that `label` may mean: its `matches`, or else the one with this rank or other name."""
        found = self.matches(label)
        label = plain(label)
        if not found and isinstance(label, str):
            name, _, rank = label.rpartition("#")
            if rank.isdecimal() and int(rank) > 0:
                found = self.matches(name)[int(rank) - 1 : int(rank)]
        if not found and str(label) in self.other_names:
            return [self.other_names[str(label)]]
        return found

    def find(self, label: Label, role: str = "node") -> int:
        found = self.candidates(label)
        label = plain(label)
        if len(found) > 1:
            raise InputError(f"The {role} {label!r} {_ambiguous(label, len(found))}")
        if not found:
            raise InputError(f"The {role} {label!r} is not a node of the network. {self._hint(str(label))}")
        return found[0]

    def find_each(self, labels: Sequence[Label]) -> Nodes:
        """The position of each label, or -1 if it names nothing or several."""
        # A table of equal values is ten times as quick, and repays its making if most names are asked for.
        exact = dict(zip(self.names, range(len(self)))) if 2 * len(labels) > len(self) > _FEW_NAMES else {}
        exact = exact if len(exact) == len(self) else {}

        def position(label: Label) -> int:
            found = self.candidates(label)
            return found[0] if len(found) == 1 else -1

        return np.array([exact[label] if label in exact else position(label) for label in labels], int)

    def why_not(self, label: Label, role: str) -> str:
        """The end of a sentence on a label that `find_each` could not place."""
        twins = len(self.candidates(label))
        if twins:
            return f"which {_ambiguous(label, twins)}"
        return f"which is not {'an' if role[0] in 'aeiou' else 'a'} {role}. {self._hint(str(label))}"

    def has_integers(self) -> bool:
        return any(map(is_integer_label, self.names))

    def own_names(self) -> Sequence[Label]:
        """The names or, where the nodes of a frame are numbered, the labels that the frame gave them."""
        if isinstance(self.names, range) and len(self.other_names) == len(self):
            return sorted(self.other_names, key=self.other_names.__getitem__)
        return self.names

    def only(self, nodes: Sequence[int]) -> "Labels":
        """The labels of these nodes alone, with their other names."""
        chosen = Labels(tuple(map(self.distinct, nodes)))
        places = {node: place for place, node in enumerate(nodes)}
        chosen.other_names = {name: places[node] for name, node in self.other_names.items() if node in places}
        return chosen

    def distinct(self, node: int) -> Label:
        """A label that `find` resolves to this node alone."""
        label = plain(self.name(node))
        twins = self.matches(label)
        return label if len(twins) == 1 else f"{label}#{twins.index(node) + 1}"

    @functools.cached_property
    def _by_text(self) -> Mapping[str, int | list[int]]:
        table = dict(zip(map(str, self.names), range(len(self))))
        if len(table) == len(self):
            return table
        twins: dict[str, list[int]] = {}
        for node, name in enumerate(self.names):
            twins.setdefault(str(name), []).append(node)
        return twins

    def _hint(self, text: str) -> str:
        if isinstance(self.names, range) and not self.other_names:
            return f"The nearest are among its labels, {self.names[0]} to {self.names[-1]}."
        known = [*self._by_text, *self.other_names]
        if len(known) > 20_000:
            known = [name for name in known if name[:2].casefold() == text[:2].casefold()][:20_000] or known[
                :6
            ]
        return suggest(text, known)


def _ambiguous(label: Label, twins: int) -> str:
    return (
        f"is ambiguous: {twins} nodes have that label. Choose one, in the order they are listed, as "
        f"'{label}#1' to '{label}#{twins}'."
    )


def is_integer_label(label: Label) -> bool:
    """Whether it is a whole number, or is written as one."""
    return str(label).removeprefix("-").removesuffix(".0").isdecimal()


def is_mask(values: Iterable[Label]) -> bool:
    """Whether every value is true or false, or 1 or 0."""
    return all(isinstance(plain(x), numbers.Real) and x in (0, 1) for x in values)


def chosen_among(targets: Sequence[Label] | Labels, chosen: Label) -> np.ndarray:
    """1 for each of the `targets` that `chosen` names, as one label, several, or {label: flag}."""
    labels = targets if isinstance(targets, Labels) else Labels(targets)
    if isinstance(chosen, Mapping) or (hasattr(chosen, "iloc") and np.asarray(chosen).dtype == bool):
        if not is_mask(flag for _, flag in chosen.items()):
            raise InputError("This takes targets or a mask of them, and not a value for each.")
        chosen = [label for label, flag in chosen.items() if flag]
    is_one = labels.matches(chosen) or isinstance(chosen, str) or not hasattr(plain(chosen), "__iter__")
    marks = np.zeros(len(targets))
    for label in [chosen] if is_one else chosen:
        found = labels.candidates(label)
        if not found:
            hint = suggest(str(label), map(str, labels.own_names()))
            raise InputError(f"{label!r} is not a target of the walk. {hint}")
        marks[found] = 1
    if not marks.any():
        raise InputError("This needs at least one target.")
    return marks
