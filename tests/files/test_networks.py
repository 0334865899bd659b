import gzip
import io
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracle import random_weights

import jaxgate as jg
from jaxgate.files import cells, table

pytestmark = pytest.mark.first

LABELS = ["NA", "01", "1", "Zürich", "New York", "1000000000000", "=cmd"]


def read(content, **options):
    Path("network").write_bytes(content if isinstance(content, bytes) else content.encode())
    return jg.read_network("network", **options)


def edges_of(network):
    return {(str(a), str(b)): weight for (a, b), weight in zip(network.edge_labels(), network.weights)}


def rows_of(weights, labels):
    return [(labels[i], labels[j], float(weights[i, j])) for i, j in zip(*np.nonzero(weights))]


def written(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
        cell.data_type = "s"
    return written(book.save)


def graph(weights):
    return nx.relabel_nodes(nx.DiGraph(weights), dict(enumerate(LABELS)))


def lines(rows, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


ZERO, ONE = [str(i) for i in range(7)], [str(i + 1) for i in range(7)]
FORMATS = {
    "snap": (
        ZERO,
        lambda w: "# Directed graph: x\n# FromNodeId\tToNodeId\tWeight\n" + lines(rows_of(w, ZERO), "\t"),
    ),
    "konect": (ONE, lambda w: "% asym posweighted\n" + lines((*row, 1234567) for row in rows_of(w, ONE))),
    "gephi": (
        LABELS,
        lambda w: (
            "Type,Weight,Target,Source\n" + lines([("Directed", *r[::-1]) for r in rows_of(w, LABELS)], ",")
        ),
    ),
    "dictionaries": (ZERO, lambda w: "# directed\n" + "\n".join(nx.generate_edgelist(nx.DiGraph(w)))),
    "matrix": (ZERO, lambda w: written(np.savetxt, w)),
    "labelled": (
        LABELS,
        lambda w: lines([["", *LABELS], *([name, *row] for name, row in zip(LABELS, w))], ","),
    ),
    "reordered": (
        LABELS,
        lambda w: lines([["from/to", *LABELS[::-1]], *([n, *r[::-1]] for n, r in zip(LABELS, w))], ";"),
    ),
    "headed": (LABELS, lambda w: lines([LABELS, *w], "\t")),
    "coordinates": (ONE, lambda w: written(scipy.io.mmwrite, sp.coo_array(w))),
    "array": (ONE, lambda w: written(scipy.io.mmwrite, w)),
    "gml": (LABELS, lambda w: "\n".join(nx.generate_gml(graph(w)))),
    "graphml": (LABELS, lambda w: "\n".join(nx.generate_graphml(graph(w)))),
    "gexf": (LABELS, lambda w: "\n".join(nx.generate_gexf(graph(w)))),
    "pajek": (LABELS, lambda w: "\n".join(nx.generate_pajek(graph(w)))),
    "pajek matrix": (ONE, lambda w: "*Vertices 7\n*Matrix\n" + lines(w)),
    "npy": (ZERO, lambda w: written(np.save, w)),
    "npz": (ZERO, lambda w: written(sp.save_npz, sp.csc_array(w))),
    "mat": (ONE, lambda w: written(scipy.io.savemat, {"Problem": {"A": sp.csc_array(w), "name": "x"}})),
    "mat 4": (ONE, lambda w: written(scipy.io.savemat, {"K": w}, format="4")),
    "coo": (ZERO, lambda w: written(sp.save_npz, sp.coo_array(w))),
    "xlsx": (
        LABELS,
        lambda w: workbook(
            [["Hops"], [], ["From", "To", "Rate", "Type"], *((*r, "directed") for r in rows_of(w, LABELS))]
        ),
    ),
    "xlsx matrix": (
        LABELS,
        lambda w: workbook([[None, *LABELS], *([n, *(x or None for x in r)] for n, r in zip(LABELS, w))]),
    ),
}
SAVINGS = [
    lambda text: text.encode(),
    lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    lambda text: text.encode("utf-16"),
    lambda text: text.replace("\n", "\r").encode("cp1252"),
    lambda text: gzip.compress(text.encode("utf-16-le")),
]


def assert_holds(network, rows):
    found = edges_of(network)
    assert found.keys() == {row[:2] for row in rows}
    assert_allclose([found[row[:2]] for row in rows], [row[2] for row in rows], rtol=1e-14)


@pytest.mark.parametrize("name", FORMATS)
def test_random_networks_come_back_from_every_format(name):
    labels, write = FORMATS[name]
    for seed, save in enumerate(SAVINGS):
        content = write(weights := random_weights(seed))
        network = read(save(content) if isinstance(content, str) else content)
        assert (network.directed, sorted(network.labels)) == (True, sorted(labels))
        assert_holds(network, rows_of(weights, labels))


@pytest.mark.parametrize("seed", range(60))
def test_random_spellings_of_an_edge_list(seed, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK_CHARACTERS", 40)
    monkeypatch.setattr(cells, "_FEWEST_CHARACTERS", 1)
    random, rows = np.random.default_rng(seed), rows_of(random_weights(seed), LABELS)

    def maybe(text):
        return text if random.random() < 0.5 else ""

    delimiter, space = random.choice([",", ";", "\t", " ", "|"]), maybe(" ")
    quote = '"' if delimiter == " " else maybe('"')
    mark = "." if delimiter == "," else random.choice([".", ","])
    text = maybe("Measured hops of one dye\n\n") + maybe("# a remark, with commas; and more\n")
    text += maybe(lines([("SOURCE", " target ", "Weight")], delimiter))
    for source, target, weight in rows:
        texts = (quote + source + quote, quote + target + quote, repr(weight).replace(".", mark))
        text += lines([texts], delimiter + space) + (
            "" if random.random() < 0.9 else random.choice(["\n", "# no\n"])
        )
    assert_holds(read(SAVINGS[seed % 5](text), directed=True), rows)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1 2\n2 3\n3 4\n", {}, {("1", "2"): 1, ("2", "3"): 1, ("3", "4"): 1}),
        ("0 1 1\n1 2 4\n2 0 1\n", {"format": "edges"}, {("0", "1"): 1, ("1", "2"): 4, ("0", "2"): 1}),
        ("0 1 2\n1 0 0\n2 0 0\n", {}, {("0", "1"): 1, ("0", "2"): 2}),
        ("u\u0308 b 2\n\u00fc b 1\n", {}, {("\u00fc", "b"): 3}),
        ("a b 2\nb a 2\n", {}, {("a", "b"): 2}),
        ("a b 2 # slow\na b 3\n", {}, {("a", "b"): 5}),
        ("u v\nv w\nw x\n", {}, {("u", "v"): 1, ("v", "w"): 1, ("w", "x"): 1}),
        ("Who,Whom,Scenes\na,b,2\n", {}, {("a", "b"): 2}),
        (",source,target,weight\n0,a,b,2\n1,b,c,3\n", {}, {("a", "b"): 2, ("b", "c"): 3}),
        ("# weight target source\n2 5 6\n", {}, {("5", "6"): 2}),
        ('source,target,weight,note\na,b,"1,234.5","two\nlines"\n', {}, {("a", "b"): 1234.5}),
        ("source;target;weight\na;b;1.234,5\n", {}, {("a", "b"): 1234.5}),
        ("source,target,year\na,b,2020\n", {"weight": "none"}, {("a", "b"): 1}),
        ("% bip unweighted\n1 1\n1 2\n", {}, {("L1", "R1"): 1, ("L1", "R2"): 1}),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n0\n3\n0\n", {}, {("1", "2"): 3}),
        ("% c\n*vertices 3\n*edgeslist\n1 2 3\n2 1\n3 1\n", {}, {("1", "2"): 1, ("1", "3"): 1}),
        (
            "graph [ node [ id 1 ] node [ id 5 ]" + " edge [ source 1 target 5 value 2 ]" * 2 + "]",
            {},
            {("1", "5"): 4},
        ),
    ],
)
def test_undirected_files(content, options, expected):
    network = read(content, **options)
    assert edges_of(network) == expected | {(b, a): weight for (a, b), weight in expected.items()}
    assert not network.directed


def test_arcs_beside_edges():
    network = read("*Vertices 3\n*Arcs\n1 2 2\n*Edges\n2 3 c Blue\n")
    assert edges_of(network) == {("1", "2"): 2, ("2", "3"): 1, ("3", "2"): 1}


def test_nodes_that_share_a_label_stay_apart():
    network = read('*Vertices 3\n1 "a"\n2 "b"\n3 "a"\n*Edges\n1 2\n2 3\n')
    assert (network.nodes, network.index("a#2")) == (3, 2)
    with pytest.raises(jg.InputError, match="'a#1' to 'a#2'"):
        network.index("a")


def npy_claiming(shape):
    return written(
        np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )


def zip_bomb():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**28 + 1))
    return file.getvalue()


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("# nothing\n", "no data"),
        ("a b 1\nb c -2\n", "line 2: the weight is -2"),
        ("a b 1\n\nb c NaN\n", "line 3: the weight is NaN"),
        ("a b 1\nb c 1\nc d", "line 3: the weight is missing"),
        ("a b\nb c 1\nc d 1\n", "line 1: the weight is missing"),
        ("a b 1\nb c 1\nNew York c 1\n", "line 3: .*quotes"),
        ("a b 1\nb a 2\n", "--directed"),
        (b"a \xff 1\n" + "ü b 1\n".encode(), "line 1: .*--encoding"),
        ("Target,Weight\na,1\nb,2\n", "line 1: the headings"),
        ("a\tb\t1,234\n", "--decimal"),
        ("source,target,year\na,b,2020\n", "--weight"),
        ("a,#b,1\n#b,c,1\n", "line 2: this may be a comment"),
        ('source,target\n"a,b\n', "line 2: a quotation mark"),
        ("1 2 3\n2 3 1\n3 1 2\n", "--format"),
        ("0 1 1 1\n1 0 1 1\n1 1 0 1\n", "line 3: .*not square"),
        ("% sym\n% 5 3 3\n1 2\n", "truncated"),
        (MARKET + "3 3 2\n1 2 1\n", "line 3: .*truncated"),
        (MARKET + "3 3 1\n0 2 1\n", "line 3: the node number 0"),
        (MARKET + "1000000000000 1000000000000 1\n1 2 1\n", "line 2: .*limit"),
        ("*Vertices 1000000000000\n", "limit"),
        ("graph [\nnode [ id 1 ]\nedge [ source 1\n", "line 3: .*truncated"),
        ("graph [ node [ id 1 ]\nedge [ source 1 target 1 weight -1 ] ]", "line 2: the weight is -1"),
        ("<graphml>\n<graph>\n<node", "line 3: .*truncated"),
        ('<!DOCTYPE g [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>', "entities"),
        (lambda: gzip.compress(b"a b 1\n" * 99)[:-9], "truncated"),
        (lambda: gzip.compress(bytes(2**24)) * 40, "limit"),
        (zip_bomb, "limit"),
        (lambda: npy_claiming((10**6, 10**6)), "truncated"),
        (lambda: written(np.save, np.array([{}], object)), "pickled"),
    ],
)
def test_bad_files_name_the_file_and_the_cause(content, cause):
    with pytest.raises(jg.InputError, match=f"^network.*{cause}"):
        read(content() if callable(content) else content)


@pytest.mark.filterwarnings("ignore:.*are two nodes")
@pytest.mark.parametrize("name", FORMATS)
def test_damage_never_gives_another_kind_of_error(name):
    content, random, refused = FORMATS[name][1](random_weights(0)), np.random.default_rng(0), 0
    content = content.encode() if isinstance(content, str) else content
    for cut, other in np.sort(random.integers(len(content), size=(40, 2))):
        for damaged in (
            content[:cut],
            content[:cut] + bytes(random.integers(9, 127, 2).tolist()) + content[cut + 2 :],
            content[:cut] + content[other:],
            content[:other] + content[cut:],
        ):
            try:
                read(damaged)
            except jg.InputError:
                refused += 1
    assert refused > 0
