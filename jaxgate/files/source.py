"""A user's file as bytes or text: compression, encodings, and the limits that stop a bomb."""

import bz2
import codecs
import contextlib
import contextvars
import gzip
import io
import lzma
import math
import os
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import IO

import numpy as np

from ..base.errors import Argument, InputError, Part, option

PathLike = str | os.PathLike[str]
MOST_BYTES = 2**31
MOST_NODES = 2 * 10**7
MOST_ROWS = 10**8
MOST_NESTING = 64
_MOST_MEMBERS = 10**4  # Of a zip archive.
_outputs = contextvars.ContextVar[Sequence[tuple[Argument, str]]]("outputs", default=())
# A compressed file may grow to the larger of these: a size, and a multiple of its own.
_FREE_GROWTH = 2**28
_MOST_GROWTH = 100
_PACKINGS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class LineError(InputError):
    """A fault at one line or row. `naming` adds the file."""

    def __init__(self, line: int | np.integer, *cause: Part):
        super().__init__(f"line {line}: ", *cause)
        self.line = line


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name on every error in reading it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file is named by a path, not by {type(path).__name__}.")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}{',' if isinstance(error, LineError) else ':'} ", *error.parts) from None
    except (
        zipfile.BadZipFile,
        gzip.BadGzipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        NotImplementedError,
    ) as error:
        raise InputError(f"{path}: The file is truncated or damaged ({error}).") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}.") from None


@contextlib.contextmanager
def needing(what: str) -> Iterator[None]:
    """Name the package that an import in here lacks. `what` is the kind of file that needs it."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        raise InputError(
            f"{what} needs the package {package}. Run `pip install {package}`, or save the data as .csv."
        ) from None


def check_size(count: int, most: int, what: str, line: int | None = None) -> None:
    if count > most:
        cause = f"{count:,} {what} are past the limit of {most:,}."
        raise InputError(cause) if line is None else LineError(line, cause)


@contextlib.contextmanager
def reserving(outputs: Sequence[tuple[Argument, str]]) -> Iterator[None]:
    """In here, reading one of these files is an error, by whatever name or link it is reached."""
    token = _outputs.set(outputs)
    try:
        yield
    finally:
        _outputs.reset(token)


def read_bytes(path: PathLike) -> bytes:
    return unpacked(path)[1]


def unpacked(path: PathLike) -> tuple[str, bytes]:
    """The name and the bytes of what a file holds. Packing within packing shares one limit."""
    check_size(os.stat(path).st_size, MOST_BYTES, "bytes")
    for flag, output in _outputs.get():
        if os.path.exists(output) and os.path.samefile(path, output):
            raise InputError(flag, " would overwrite this file, which is an input.")
    with open(path, "rb") as file:
        name = os.path.basename(path)
        data = file.read() if os.path.isfile(path) else _read_at_most(file, MOST_BYTES)
    most = most_unpacked(len(data))
    for _ in range(3):
        opener = next((one for mark, one in _PACKINGS.items() if re.match(mark, data)), None)
        if opener:
            name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
            data = _read_at_most(opener(io.BytesIO(data)), most)
        elif is_zip(data):
            archive = open_zip(io.BytesIO(data), most)
            names = [one for one in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", one)]
            if len(names) != 1 or names[0].endswith(".npy") or names[0].startswith("xl/"):
                break
            name = names[0]
            data = _read_at_most(archive.open(names[0]), most)
    if not data or data.isspace():
        raise InputError("The file is empty.")
    return name, data


def _read_at_most(file: io.BufferedIOBase | IO[bytes], most: int) -> bytes:
    buffer = io.BytesIO()
    while piece := file.read(2**24):
        if buffer.write(piece) and buffer.tell() > most:
            raise InputError(
                f"The file holds or unpacks to more than the limit of {most:,} bytes. "
                "If it is compressed and genuine, unpack it first."
            )
    return buffer.getvalue()


def most_unpacked(packed: int) -> int:
    return min(MOST_BYTES, max(_FREE_GROWTH, _MOST_GROWTH * packed))


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def open_zip(file: IO[bytes], most: int = MOST_BYTES) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(file)
        packed = file.seek(0, os.SEEK_END)
    except ValueError as error:
        raise zipfile.BadZipFile(error) from None
    check_size(len(archive.infolist()), _MOST_MEMBERS, "files in the archive")
    size = sum(member.file_size for member in archive.infolist())
    check_size(size, max(packed, min(most, most_unpacked(packed))), "unpacked bytes")
    if any(member.header_offset < 0 for member in archive.infolist()):
        raise zipfile.BadZipFile("a member lies outside it")
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise InputError("The file is protected by a password.")
    return archive


def npy_shape(file: IO[bytes], size: int) -> tuple[int, ...]:
    """From the header, which is checked, because NumPy would allocate whatever it claims."""
    try:
        version = np.lib.format.read_magic(file)
        header = (
            np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
    except Exception as error:  # NumPy lets the errors of Python's tokeniser through.
        raise InputError(f"The array's header is damaged ({error}).") from None
    if dtype.hasobject:
        raise InputError("The array holds pickled objects, which are never loaded. Save plain numbers.")
    if not 0 <= math.prod(shape) * max(1, dtype.itemsize) <= size - file.tell():
        raise InputError(f"The file is truncated: it is too short for an array of shape {shape}.")
    return shape


def read_npy(file: IO[bytes], size: int) -> np.ndarray:
    npy_shape(file, size)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npz(archive: zipfile.ZipFile, is_wanted: Callable[[str], bool] = bool) -> dict[str, np.ndarray]:
    members = [
        member
        for member in archive.infolist()
        if member.filename.endswith(".npy") and is_wanted(member.filename[:-4])
    ]
    return {member.filename[:-4]: read_npy(archive.open(member), member.file_size) for member in members}


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Text in which every line ends with one newline."""
    stated = encoding or _evident_encoding(data)
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise InputError(f"The encoding {encoding!r} is not known.") from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        if (
            stated
            or any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d")
            or not data.decode("utf-8", "ignore").isascii()
        ):
            raise LineError(
                data.count(b"\n", 0, start) + 1,
                f"the text is not valid {stated or 'UTF-8'}. It is truncated or binary, or it needs ",
                option("encoding"),
                ".",
            ) from None
        text = data.decode("cp1252")
        notes.append("not UTF-8, so read as Windows-1252 (see --encoding)")
    if "\0" in text:
        raise InputError("This is not a text file, nor a binary format that jaxgate knows.")
    text = text.replace("\ufeff", "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # An accent may be stored apart from its letter, and is then still the same label.
    text = unicodedata.normalize("NFC", text.removesuffix("\x1a"))
    if not text or text.isspace():
        raise InputError("The file is empty.")
    check_size(text.count("\n") if len(text) > 2 * MOST_ROWS else 0, MOST_ROWS, "lines")
    return text if text.endswith("\n") else text + "\n"


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even = data[:400:2].count(0)
    odd = data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
