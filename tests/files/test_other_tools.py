"""Files and objects as other tools write them."""

import bz2
import gzip
import io
import itertools
import lzma
import zipfile
from pathlib import Path

import igraph
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import jaxgate as jg
from jaxgate.files import cells

pytestmark = pytest.mark.first

CYCLE = {("a", "b"): 2, ("b", "c"): 1, ("c", "a"): 4}
NUMBERED = {("1", "2"): 2.5, ("2", "3"): 1, ("3", "4"): 4}
PLAIN = b"a b 2\nb c 1\nc a 4\n"


def saved(content, name="file"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def edges_of(network):
    return {(str(a), str(b)): weight for (a, b), weight in zip(network.edge_labels(), network.weights)}


def both(edges):
    return edges | {(b, a): weight for (a, b), weight in edges.items()}


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


GRAPHML = '<graphml><graph edgedefault="directed"><node id="a"/><node id="b"/><edge source="a" target="b"/>'
SQUARE = {("1", "2"): 2, ("2", "3"): 3, ("3", "1"): 1}


@pytest.mark.parametrize(
    ("content", "options", "expected", "noted"),
    [
        ("a pp b c\nb pd c\nd\n", {"format": "sif"}, both(dict.fromkeys(CYCLE, 1)), "pd, pp"),
        ("1\tpp\t2\n2\tpp\t3\n", {}, both({("1", "2"): 1, ("2", "3"): 1}), "SIF"),
        (
            '<graph directed="1" xmlns="http://www.cs.rpi.edu/XGMML"><node id="1" label="a"/><node id="2"/>'
            '<edge source="1" target="2"><att name="weight" value="3"/></edge></graph>',
            {},
            {("a", "2"): 3},
            "XGMML",
        ),
        ('*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n*Arcs\n1: 1 2 2\n10: 2 3\n2: 3 1 4\n', {}, CYCLE, "relations"),
        (
            'graph [ directed 1 node [ id 0 ID 1 label "a" ] node [ ID 0 id 1 label "b" ]'
            " edge [ source 0 target 1 ] ]",
            {},
            {("a", "b"): 1},
            "GML",
        ),
        (
            '<!DOCTYPE graphml SYSTEM "broken.dtd">' + GRAPHML + "</graph></graphml>",
            {},
            {("a", "b"): 1},
            "GraphML",
        ),
        ('"from" "to" "weight"\n"2" 1 2 2.5\n"5" 2 3 1\n"7" 3 4 4\n', {}, both(NUMBERED), "row names"),
        ('"a" "b" "c"\n"2" 1 2 2.5\n"5" 2 3 1\n"7" 3 4 4\n"8" 4 5 0\n', {}, both(NUMBERED), "row names"),
        ("from to weight\n2 1 2 2.5\n5 2 3 1\n7 3 4 4\n", {"row_names": True}, both(NUMBERED), "row names"),
        ('"","V1","V2","V3"\n"1",0,2,0\n"2",0,0,3\n"3",1,0,0\n', {}, SQUARE, "no labels of their own"),
        ('"V1" "V2" "V3"\n"1" 0 2 0\n"2" 0 0 3\n"3" 1 0 0\n', {}, SQUARE, "no labels of their own"),
        (",a,b\n0,1,2\n1,2,3\n2,3,4\n", {}, both(dict.fromkeys(NUMBERED, 1)), "row names"),
        (",0,1\n0,1,2\n1,2,3\n2,3,4\n", {}, both(dict.fromkeys(NUMBERED, 1)), "row names"),
        ("1,2.0,2.5\n2,3.0,1\n3,4.0,4\n4,5.0,0\n", {}, both(NUMBERED), "whole numbers"),
        (
            "99999 1e+05\n100000 3\n3 4\n",
            {"directed": True},
            dict.fromkeys([("99999", "100000"), ("100000", "3"), ("3", "4")], 1),
            "1e+05",
        ),
        (",a,b,c\na,-,2,0\nb,0,NA,1\nc,4,0,\u2014\n", {}, CYCLE, "diagonal"),
        ("NaN 2 0\n0 NaN 3\n1 0 NaN\n", {}, {("0", "1"): 2, ("1", "2"): 3, ("2", "0"): 1}, "diagonal"),
        ('"York, UK" "York, US" 2\n', {}, both({("York, UK", "York, US"): 2}), "column 3"),
        ("from,to,rate\na,b,2\nb,c,1\nc,a,4\n", {"rates": True}, CYCLE, "directed, since"),
        ("from,to,rate\na,b,2\nb,c,1\nc,a,4\n", {"weight": "rate"}, both(CYCLE), "undirected"),
        (
            "0.5 0.2\n0.5 0.8\n",
            {"transpose": True},
            {("0", "0"): 0.5, ("0", "1"): 0.5, ("1", "0"): 0.2, ("1", "1"): 0.8},
            "transposed",
        ),
        (
            "-0.0667 0.0167 0.0501\n1 -1 0\n0 2 -2\n",
            {"rates": True},
            {("0", "1"): 0.0167, ("0", "2"): 0.0501, ("1", "0"): 1, ("2", "1"): 2},
            "rounded",
        ),
        (
            "%%MatrixMarket matrix array real symmetric\n3 3\n-3\n2\n1\n-2\n0\n-1\n",
            {"rates": True},
            both({("1", "2"): 2, ("1", "3"): 1}),
            "Market",
        ),
        (
            "% sym dynamic\n1 2 +1 5\n2 3 +1 6\n2 1 -1 7\n3 4 +1 8\n",
            {"weight": "none"},
            both({("2", "3"): 1, ("3", "4"): 1}),
            "add and remove",
        ),
        ("source,target,weight,year\na,b,2,1999\n", {}, both({("a", "b"): 2}), "'year' not used"),
        (bz2.compress(PLAIN), {}, both(CYCLE), "edge list"),
        (lzma.compress(PLAIN), {}, both(CYCLE), "edge list"),
        (
            zipped(**{"edges.gz": gzip.compress(PLAIN, mtime=0), "__MACOSX/._edges": ""}),
            {},
            both(CYCLE),
            "edge list",
        ),
    ],
    ids=itertools.count(),
)
def test_each_is_read_and_its_guesses_are_noted(content, options, expected, noted):
    saved("<!ELEMENT", "broken.dtd")
    network = jg.read_network(saved(content), **options)
    assert edges_of(network) == expected
    assert noted in "; ".join(network.notes)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("nodedef>name VARCHAR\na\nb\nedgedef>node1 VARCHAR,node2 VARCHAR\na,b\n", "GDF"),
        ("1 a\n2 b\n3 c\n#\n1 2\n2 3\n", "TGF"),
        ("/* a graph */\ndigraph G\n{\na -> b\n}\n", "DOT"),
        ("DL n=3\nformat=edgelist1\ndata:\n1 2\n", "UCINET"),
        ("c a graph\np edge 3 2\ne 1 2\ne 2 3\n", "DIMACS"),
        ('<?xml version="1.0"?>\n<gxl><graph id="a"/></gxl>', "XML"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (zipped(a=PLAIN, b=PLAIN), "archive of 2 files: a, b"),
        (lambda: bz2.compress(bytes(2**24)) * 17, "limit"),
        (lambda: lzma.compress(bytes(2**24), preset=0) * 17, "limit"),
        (lambda: zipped(a=gzip.compress(bytes(2**24)) * 17), "limit"),
        (lzma.compress(PLAIN)[:-20], "truncated"),
        ("5 2 1\n1 7 3\n2 1 9\n", "--format edges.*--format matrix"),
        (",0,1,2\n0,5,2,1\n1,1,7,3\n2,2,1,9\n", "--format edges.*--format matrix"),
        ("from,to,rate\na,b,2\n", "--rates"),
        ("0.5 0.2\n0.5 0.8\n", "--transpose.*--no-transpose"),
        ("from to weight\n2 1 2 2.5\n5 2 3 1\n", "--row-names"),
        ("id,a,b\n1,5,6\n2,6,7\n3,7,8\n4,8,9\n", "--row-names"),
        (",a,b\na,0,NA\nb,1,0\n", "line 2.*'NA'"),
    ],
    ids=itertools.count(),
)
def test_the_rest_is_refused_by_name(content, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.read_network(saved(content() if callable(content) else content))


def writers(graph, matrix):
    """Each with the name of its file, the label of node 0, and whether it keeps the weights."""
    frame, rows = nx.to_pandas_edgelist(graph), np.array(list(graph.edges(data="weight")))
    for name in ("gml", "graphml", "gexf", "pajek", "adjlist", "multiline_adjlist", "network_text"):
        yield name, lambda path, name=name: getattr(nx, f"write_{name}")(graph, path), 0, True
    for name in ("graph6", "sparse6"):
        yield name, lambda path, name=name: getattr(nx, f"write_{name}")(nx.Graph(graph), path), 0, True
    for mark, data in itertools.product(" ,\t;", (True, False, ["weight"])):
        yield (
            "edges",
            lambda path, m=mark, d=data: nx.write_edgelist(graph, path, delimiter=m, data=d),
            0,
            bool(data),
        )
    for mark, index, table in itertools.product(
        " ,\t;", (True, False), (frame, nx.to_pandas_adjacency(graph))
    ):
        yield "frame", lambda path, m=mark, i=index, t=table: t.to_csv(path, sep=m, index=i), 0, True
    for index, table in itertools.product(
        (True, False), (pd.DataFrame(rows), frame.set_axis(list("abc"), axis=1))
    ):
        yield "unnamed", lambda path, i=index, t=table: t.to_csv(path, index=i), 0, True
    yield "book.xlsx", frame.to_excel, 0, True
    yield "book.xlsx", nx.to_pandas_adjacency(graph).to_excel, 0, True
    for name in ("json", "parquet", "feather", "pickle", "html"):
        yield name, getattr(frame, f"to_{name}"), 0, True
    for array, mark, style in itertools.product((matrix, rows), " ,", ("%.18e", "%g")):
        yield "savetxt", lambda path, a=array, m=mark, s=style: np.savetxt(path, a, s, m), 0, True
    for array in (matrix, rows):
        yield "array.npy", lambda path, a=array: np.save(path, a), 0, True
        yield "array.npz", lambda path, a=array: np.savez_compressed(path, a), 0, True
    for kind in ("csr", "csc", "coo", "bsr", "dia"):
        yield "sparse.npz", lambda path, k=kind: sp.save_npz(path, sp.csr_array(matrix).asformat(k)), 0, True
    for array in (matrix, sp.coo_array(matrix)):
        yield "market.mtx", lambda path, a=array: scipy.io.mmwrite(path, a), 1, True
        for options in ({}, {"do_compression": True}, {"format": "4"}):
            yield (
                "matlab.mat",
                lambda path, a=array, o=options: scipy.io.savemat(path, {"A": a}, **o),
                1,
                True,
            )
    yield "hb", lambda path: scipy.io.hb_write(path, sp.csc_array(matrix)), 1, True


@pytest.mark.parametrize("seed", range(24))
def test_what_libraries_write_comes_back_equal_or_is_refused(seed):
    random, size, is_directed = np.random.default_rng(seed), 2 + seed % 6, seed % 4 < 3
    matrix = random.integers(1, 9, (size, size)) / (1, 4)[seed // 12] * (random.random((size, size)) < 0.3)
    matrix = matrix * (1 - np.eye(size)) + 2 * np.eye(size, k=1)
    matrix = matrix if is_directed else matrix + matrix.T
    graph, outcomes = nx.from_numpy_array(matrix, create_using=nx.DiGraph if is_directed else nx.Graph), []
    for number, (name, write, first, is_weighted) in enumerate(writers(graph, matrix)):
        write(path := f"{number}-{name}")
        try:
            network = jg.read_network(path, directed=is_directed)
        except jg.InputError:
            outcomes.append(False)
            continue
        entries = zip(*np.nonzero(matrix))
        expected = {(str(i + first), str(j + first)): matrix[i, j] if is_weighted else 1 for i, j in entries}
        assert edges_of(network) == expected, Path(path).read_bytes()[:300]
        outcomes.append(True)
    assert np.mean(outcomes) > (0.7 if size > 3 else 0.45)


@pytest.mark.parametrize("mark", " ,\t")
def test_tuples_as_labels(mark):
    nx.write_edgelist(grid := nx.grid_2d_graph(2, 3), "grid", delimiter=mark)
    assert edges_of(jg.read_network("grid")) == both({(str(a), str(b)): 1 for a, b in grid.edges})


@pytest.mark.parametrize(
    "label", ["{}", "0{}", "n{}", "the same beginning {} and the same end", '"Zürich {}"']
)
def test_long_lists_are_read_as_short_ones_are(label, monkeypatch):
    rows = np.random.default_rng(0).integers(1, 500, (20_000, 3)).tolist()
    path = saved("".join(f"{label.format(a)},{label.format(b)}, {weight / 8}\n" for a, b, weight in rows))
    quick = jg.read_network(path)
    monkeypatch.setattr(cells, "_FEWEST_CHARACTERS", np.inf)
    slow = jg.read_network(path)
    assert (quick.labels, edges_of(quick)) == (slow.labels, edges_of(slow))
    assert_allclose(quick.weights.sum(), sum(weight / 8 * (1 + (a != b)) for a, b, weight in rows))


@pytest.mark.parametrize("library", [pd, pl])
def test_data_frames(library):
    frame = library.DataFrame({"year": [1, 2, 3], "To": list("bca"), "rate": [2, 1, 4], "From": list("abc")})
    for network in (jg.Network.from_edges(frame, rates=True), jg.read_network(frame, rates=True)):
        assert edges_of(network) == CYCLE
    with pytest.raises(jg.InputError, match="Edge 1 lacks"):
        jg.Network.from_edges(library.DataFrame({"a": ["x", None], "b": ["y", "z"]}))
    frame = library.DataFrame(
        {"id": [1, 2], "duration": [2.5, 9.0], "observed": [True, False], "at": ["a", "b"]}
    )
    for data in (jg.Measurements(frame), jg.read_times(frame, target_column="at")):
        assert (data.times.tolist(), data.censored.tolist()) == ([2.5, 9], [False, True])
    assert data.target_positions(["b", "a"]).tolist() == [1, -1]


def test_igraph():
    graph = igraph.Graph.TupleList([(*edge, weight) for edge, weight in CYCLE.items()], True, weights=True)
    assert edges_of(jg.Network.from_igraph(graph)) == CYCLE
    assert edges_of(jg.Network.from_igraph(igraph.Graph([(1, 0)]))) == both({("0", "1"): 1})


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,event_observed\n2.5,1\n9,0\n4,1\n", {}),
        ("time,status\n2.5,reacted\n9,censored\n4,reacted\n", {}),
        ("time,cens\n2.5,0\n9,1\n4,0\n", {"censored_column": "cens"}),
        ('"time" "censored"\n"2" 2.5 FALSE\n"5" 9 TRUE\n"7" 4 FALSE\n', {}),
        ("2.5e+00 0.0e+00\n9.0e+00 1.0e+00\n4.0e+00 0.0e+00\n", {"column": 1, "censored_column": 2}),
    ],
)
def test_censoring_as_other_tools_mark_it(text, options):
    data = jg.read_times(saved(text), **options)
    assert (data.times.tolist(), data.censored.tolist()) == ([2.5, 9, 4], [False, True, False])


@pytest.mark.parametrize("heading", ["cens", "status", "E", "delta", "dead"])
def test_a_column_that_may_mark_censoring_must_be_explained(heading):
    path = saved(f"time,{heading}\n" + "2.5,1\n" * 300 + "9,0\n")
    with pytest.raises(jg.InputError, match=f"--event-column {heading}"):
        jg.read_times(path)
    assert f"column {heading!r} not used" in jg.read_times(path, censored_column="none").notes[1]


def test_times_beside_row_names_and_from_matlab():
    assert_array_equal(jg.read_times(saved('"x"\n"2" 2.5\n"5" 9\n')), [2.5, 9])
    scipy.io.savemat("times.mat", {"t": [2.5, 9], "censored": [False, True]})
    assert jg.read_times("times.mat").censored.tolist() == [False, True]


def test_a_formula_with_no_stored_value_is_refused_where_it_matters():
    book = openpyxl.Workbook()
    for row in (["time", "twice"], [1.5, "=2*A2"], [4, 8]):
        book.active.append(row)
    book.save("times.xlsx")
    assert_array_equal(jg.read_times("times.xlsx"), [1.5, 4])
    with pytest.raises(jg.InputError, match="line 2: the time is a formula with no stored value"):
        jg.read_times("times.xlsx", "twice")
