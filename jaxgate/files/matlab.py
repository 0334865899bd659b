"""The arrays of numbers in a MATLAB file.

SciPy follows cells and structures to any depth, and unpacks them without a limit. So the file is taken apart
here, and SciPy is given one plain array at a time.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.types import Foreign
from .source import MOST_NODES, check_size, most_unpacked

_HEADER = 128
_MOST_VARIABLES = 10**4
# Types of element, and classes of array, in MathWorks's "MAT-File Format".
_MATRIX = 14
_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_STRUCTURE = 2
_SPARSE = 5
_NUMBER_CLASSES = range(5, 16)


class _Element(NamedTuple):
    kind: int
    content: memoryview


def read_matlab(data: bytes) -> dict[str, Foreign]:
    """By name, with the fields of a structure as Problem.A. Cells and deeper structures are skipped."""
    try:
        # The sizes in a damaged file may overflow in SciPy, before it refuses them.
        with np.errstate(all="ignore"):
            found = _Version5(data).arrays() if data.startswith(b"MATLAB") else _version_4(data)
    except InputError:
        raise
    except Exception as error:  # SciPy passes on whatever its parser raises.
        raise InputError(f"The MATLAB file is truncated or damaged ({error}).") from None
    return {name: x for name, x in found.items() if hasattr(x, "dtype") and x.dtype.kind in "biufc"}


def _version_4(data: bytes) -> dict[str, Foreign]:
    """It has no nesting and no compression."""
    import scipy.io

    for _, shape, kind in scipy.io.whosmat(io.BytesIO(data)):
        check_size(
            max(shape, default=0) if kind == "sparse" else math.prod(shape),
            most_unpacked(len(data)),
            "entries",
        )
    return dict(scipy.io.loadmat(io.BytesIO(data), spmatrix=False))


class _Version5:
    def __init__(self, data: bytes):
        self._data = data
        self._order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
        self._most = most_unpacked(len(data))
        self._unpacked = 0
        self._found: dict[str, Foreign] = {}

    def arrays(self) -> dict[str, Foreign]:
        for element in self._elements(memoryview(self._data)[_HEADER:]):
            if element.kind == _COMPRESSED:
                element = next(self._elements(self._decompressed(element.content)))
            self._take(element, None)
        return self._found

    def _elements(self, buffer: memoryview) -> Iterator[_Element]:
        place = 0
        for _ in range(_MOST_VARIABLES):
            if place >= len(buffer):
                return
            kind, size = struct.unpack_from(f"{self._order}II", buffer, place)
            if kind >> 16:  # A small element is packed with its tag.
                yield _Element(kind & 0xFFFF, buffer[place + 4 : place + 4 + (kind >> 16)])
                place += 8
                continue
            if place + 8 + size > len(buffer):
                raise ValueError("it ends within an array")
            yield _Element(kind, buffer[place + 8 : place + 8 + size])
            place += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        check_size(_MOST_VARIABLES + 1, _MOST_VARIABLES, "variables or fields")

    def _decompressed(self, content: memoryview) -> memoryview:
        unpacked = zlib.decompressobj().decompress(content, self._most - self._unpacked + 1)
        self._unpacked += len(unpacked)
        check_size(self._unpacked, self._most, "or more unpacked bytes")
        return memoryview(unpacked)

    def _take(self, element: _Element, field: str | None) -> None:
        """`field` is its name, if it is a field of a structure."""
        if element.kind != _MATRIX or not element.content:
            return
        parts = self._elements(element.content)
        flags = next(parts)
        array_class = struct.unpack_from(f"{self._order}I", flags.content)[0] & 0xFF
        if array_class not in _NUMBER_CLASSES and (array_class != _STRUCTURE or field):
            return
        dimensions = next(parts)
        shape = struct.unpack(f"{self._order}{min(len(dimensions.content) // 4, 32)}i", dimensions.content)
        own_name = bytes(next(parts).content).decode("latin-1")
        name = field or own_name
        if array_class == _SPARSE:
            check_size(max(shape), MOST_NODES, "nodes")
        if array_class in _NUMBER_CLASSES and name:
            check_size(len(self._found) + 1, _MOST_VARIABLES, "variables or fields")
            self._found[name] = self._loaded(flags, dimensions, list(parts))
        elif array_class == _STRUCTURE and math.prod(shape) == 1:
            (width,) = struct.unpack(f"{self._order}i", next(parts).content)
            names = next(parts).content
            for first, value in zip(range(0, len(names), width), parts):
                key = bytes(names[first : first + width]).partition(b"\0")[0].decode("latin-1")
                self._take(value, f"{name}.{key}")

    def _loaded(self, flags: _Element, dimensions: _Element, numbers: list[_Element]) -> Foreign:
        import scipy.io

        if not all(part.kind in _NUMBER_TYPES for part in numbers):
            raise ValueError("an array of numbers holds something else")
        parts = flags, dimensions, _Element(1, memoryview(b"x")), *numbers
        array = self._packed(_Element(_MATRIX, memoryview(b"".join(map(self._packed, parts)))))
        return scipy.io.loadmat(io.BytesIO(self._data[:_HEADER] + array), spmatrix=False)["x"]

    def _packed(self, element: _Element) -> bytes:
        size = len(element.content)
        return b"".join(
            [struct.pack(f"{self._order}II", element.kind, size), element.content, bytes(-size % 8)]
        )
