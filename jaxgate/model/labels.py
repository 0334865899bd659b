"""The names of nodes."""

import functools
import numbers
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from .._errors import InputError, suggest


def plain(label: Any) -> Any:
    """An array scalar as the Python value that it holds."""
    is_scalar = isinstance(label, np.generic | np.ndarray | jax.Array) and label.shape == ()
    return label.item() if is_scalar else label


class Labels:
    """Finds nodes by label. Where several share one, "label#2" is the second of them."""

    def __init__(self, names: Sequence[Any]):
        self.names = names
        # Ids, in formats that give a node both an id and a label.
        self.other_names: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self.names)

    def matches(self, label: Any) -> list[int]:
        """The nodes with this label or, failing that, with one that is written the same."""
        label = plain(label)
        if not isinstance(label, Hashable):
            return []
        if isinstance(self.names, range):
            text = str(int(label) if isinstance(label, numbers.Real) and label % 1 == 0 else label)  # type: ignore[call-overload]
            whole = text.isascii() and text.isdigit() and len(text) < 19 and str(int(text)) == text
            return [self.names.index(int(text))] if whole and int(text) in self.names else []
        written = self._by_text.get(
            str(label), self._by_text.get(unicodedata.normalize("NFC", str(label)), [])
        )
        written = [written] if isinstance(written, int) else written
        return [node for node in written if self.names[node] == label] or written

    def find(self, label: Any, role: str = "node") -> int:
        found, label = self.matches(label), plain(label)
        if not found and isinstance(label, str):
            name, _, rank = label.rpartition("#")
            if rank.isdecimal() and int(rank) > 0:
                found = self.matches(name)[int(rank) - 1 : int(rank)]
        if not found and str(label) in self.other_names:
            return self.other_names[str(label)]
        if len(found) > 1:
            raise InputError(
                f"The {role} {label!r} is ambiguous: {len(found)} nodes have that label. Choose one, in "
                f"the order they are listed, as '{label}#1' to '{label}#{len(found)}'."
            )
        if not found:
            raise InputError(f"The {role} {label!r} is not a node of the network. {self._hint(str(label))}")
        return found[0]

    def distinct(self, node: int) -> Any:
        """A label that `find` resolves to this node alone."""
        label = plain(self.names[node])
        twins = self.matches(label)
        return label if len(twins) == 1 else f"{label}#{twins.index(node) + 1}"

    @functools.cached_property
    def _by_text(self) -> dict[str, int | list[int]]:
        table: dict[str, Any] = dict(zip(map(str, self.names), range(len(self))))
        if len(table) < len(self):
            table = {}
            for node, name in enumerate(self.names):
                table.setdefault(str(name), []).append(node)
        return table

    def _hint(self, text: str) -> str:
        if isinstance(self.names, range):
            return f"The nearest are among its labels, {self.names[0]} to {self.names[-1]}."
        known = list(self._by_text)
        if len(known) > 20_000:
            known = [name for name in known if name[:2].casefold() == text[:2].casefold()][:20_000] or known[
                :6
            ]
        return suggest(text, known)
