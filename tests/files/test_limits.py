"""A file past a limit is refused by name, and users' text stays text."""

import gzip
import io
import os
import re
import struct
import xml.dom.minidom
import zipfile
import zlib
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io

import jaxgate as jg
from jaxgate import cli
from jaxgate.cli.cache import prune

pytestmark = pytest.mark.first


def read(content):
    Path("network").write_bytes(content)
    return jg.read_network("network")


def workbook(more):
    """Two edges, and then this XML in the sheet."""
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in (["source", "target"], ["a", "b"], ["b", "c"]):
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", more + b"</sheetData>"))
    return changed.getvalue()


def matlab(**variables):
    file = io.BytesIO()
    scipy.io.savemat(file, variables)
    return file.getvalue()


def nested_cells(depth):
    heads = struct.pack("<4I", 6, 8, 1, 0) + struct.pack("<4I", 5, 8, 1, 1) + struct.pack("<2I", 1, 0)
    levels = [struct.pack("<2I", 14, 48 * (depth - level)) + heads for level in range(depth)]
    return b"".join(levels) + struct.pack("<2I", 14, 0)


def compressed(element):
    packed = zlib.compress(element, 1)
    return struct.pack("<2I", 15, len(packed)) + packed


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: gzip.compress(b"graph [\n" + b"a[" * 10**6), "levels of nesting"),
        (lambda: b"<graphml>" + b"<a>" * 10**6, "levels of nesting"),
        (lambda: workbook(b"<a>" * 10**5 + b"</a>" * 10**5), "levels of nesting"),
        (lambda: workbook(b'<row r="2000000000"><c r="A2000000000"><v>1</v></c></row>'), "rows are past"),
        (lambda: matlab(A=np.ones((4, 4))) + compressed(bytes(2**27)) * 3, "unpacked bytes"),
        (lambda: matlab(A=np.ones((4, 4)))[:128] + compressed(nested_cells(10**5)), "no array of numbers"),
        (lambda: b"a,b\n" + b"c," * 2**21 + b"\n", "characters in a line"),
    ],
)
def test_a_file_past_a_limit_is_refused(content, cause):
    with pytest.raises(jg.InputError, match=cause):
        read(content())


@pytest.mark.parametrize(
    "content",
    [
        lambda: b"source,target\na,b\n" + (b"," * 16_383 + b"\n") * 2000 + b"b,c\n",
        lambda: workbook(b"".join(b'<row r="%d"><c r="XFD%d" s="0"/></row>' % (k, k) for k in range(4, 200))),
        lambda: matlab(A=np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0.0]])) + nested_cells(10**5),
    ],
)
def test_what_is_empty_or_unused_is_passed_over(content):
    assert read(content()).edges == 2


def test_a_label_forges_no_row_and_breaks_no_figure(capsys):
    label = "x\nmean  1\x1b[2J\x01"
    Path("net.csv").write_text(f'source,target\na,"{label}"\na,b\n')
    assert cli.run(["solve", "net.csv", "--start=a", "--target=b", f"--target={label}"]) == 0
    assert cli.run(["info", "net.csv", "--plot=net.svg"]) == 0
    printed = capsys.readouterr().out
    assert (len(re.findall("^mean  ", printed, re.M)), "\x1b" in printed) == (1, False)
    assert r"x\nmean  1\x1b[2J\x01" in printed
    assert xml.dom.minidom.parse("net.svg").documentElement.tagName == "svg"


def test_the_cache_keeps_its_newest_entries_and_nothing_else_is_deleted():
    folder = Path("0123456789ab")
    folder.mkdir()
    for age, name in enumerate(["new-cache", "old-cache", "notes.txt"]):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (1000 - age, 1000 - age))
    prune(Path(), 150)
    assert sorted(os.listdir(folder)) == ["new-cache", "notes.txt"]
