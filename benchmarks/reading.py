"""Reading networks: beside pandas, and how each format grows. Each reading has a new process."""

import os
import tempfile
import zipfile

import numpy as np
import scipy.io
import scipy.sparse as sp
from measure import heading, in_new_process, peak_gib, row, seconds

# What comes first, each node, what comes between, each edge, and the end.
TEXTS = {
    "edge list": ("", "", "", "n{} n{} {}\n", ""),
    "SIF": ("", "", "", "n{} pp n{}\n", ""),
    "Matrix Market": (
        "%%MatrixMarket matrix coordinate real general\n{0} {0} {1}\n",
        "",
        "",
        "{} {} {}\n",
        "",
    ),
    "Pajek": ("*Vertices {}\n", '{0} "n{0}"\n', "*Arcs\n", "{} {} {}\n", ""),
    "GML": ("graph [\n", "node [ id {} ]\n", "", "edge [ source {} target {} weight {} ]\n", "]\n"),
    "GraphML": (
        "<graphml><graph>",
        '<node id="{}"/>\n',
        "",
        '<edge source="{}" target="{}"><data key="weight">{}</data></edge>\n',
        "</graph></graphml>",
    ),
    "GEXF": (
        "<gexf><graph><nodes>",
        '<node id="{}"/>\n',
        "</nodes><edges>",
        '<edge source="{}" target="{}" weight="{}"/>\n',
        "</edges></graph></gexf>",
    ),
    "workbook": (
        '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>',
        "",
        "",
        "<row><c><v>{}</v></c><c><v>{}</v></c><c><v>{}</v></c></row>",
        "</sheetData></worksheet>",
    ),
    "numbers": ("", "", "", "{} {} {}\n", ""),
    "words": ("", "", "", "node{} node{} {}\n", ""),
}


def write(path, name, edges):
    random = np.random.default_rng(0)
    nodes = edges // 10
    columns = *random.integers(1, nodes + 1, (2, edges)), random.uniform(0.5, 2, edges).round(4)
    if name not in TEXTS:
        matrix = sp.csc_array((columns[2], (columns[0] - 1, columns[1] - 1)), shape=(nodes, nodes))
        with open(path, "wb") as file:
            return scipy.io.savemat(file, {"A": matrix}) if name == "MATLAB" else sp.save_npz(file, matrix)
    first, node, between, edge, last = TEXTS[name]
    with open(path, "w") as file:
        file.write(first.format(nodes, edges) + "".join(map(node.format, range(1, nodes + 1))) + between)
        for part in zip(*(np.array_split(column, 100) for column in columns)):
            file.writelines(map(edge.format, *(x.tolist() for x in part)))
        file.write(last)
    if name == "workbook":
        import openpyxl

        os.rename(path, path + ".xml")
        openpyxl.Workbook().save(path + ".xlsx")
        with zipfile.ZipFile(path + ".xlsx") as empty, zipfile.ZipFile(path, "w") as book:
            for member in (one for one in empty.namelist() if "worksheets/" not in one):
                book.writestr(member, empty.read(member))
            book.write(path + ".xml", "xl/worksheets/sheet1.xml")


def by_jaxgate(path):
    from jaxgate import read_network

    before = peak_gib()
    return seconds(read_network, path)[0], peak_gib(), peak_gib() - before


def by_pandas(path):
    import pandas

    return seconds(pandas.read_csv, path, sep=" ", header=None)[0]


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "network")
        heading("1e7 edges", "Labels", "pandas.read_csv (s)", "jaxgate (s)", "Ratio", "Peak GiB")
        for name in ("numbers", "words"):
            write(path, name, 10**7)
            rounds = [(in_new_process(by_pandas, path), *in_new_process(by_jaxgate, path)) for _ in range(3)]
            theirs, ours, peak, _ = np.median(rounds, axis=0).tolist()
            row(name, theirs, ours, theirs / ours, peak)
        heading("Growth", "Format", "1e5 edges (s)", "1e6 edges (s)", "1e5 edges (MiB)", "1e6 edges (MiB)")
        for name in [*list(TEXTS)[:-2], "MATLAB", "SciPy's npz"]:
            results = []
            for edges in (10**5, 10**6):
                write(path, name, edges)
                results.append(in_new_process(by_jaxgate, path))
            row(name, *(taken for taken, _, _ in results), *(round(1024 * grown) for *_, grown in results))
