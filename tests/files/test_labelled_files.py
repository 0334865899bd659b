"""Files of nodes, matrices with labels, and tables with remarks, as other programs write them."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxgate as jg
from jaxgate.files.node_sets import read_labels

pytestmark = pytest.mark.first

NODES = pd.Series([13, 14, 17])
MASK = pd.Series(np.isin(range(20), NODES))
MATRIX = np.array([[0.8, 0.2, 0, 0], [0.1, 0.7, 0.2, 0], [0, 0.3, 0.6, 0.1], [0, 0, 0.5, 0.5]])


def written(text, name="input.csv"):
    Path(name).write_text(text)
    return name


def nodes_in(text, network=None):
    return read_labels(written(text), (network or jg.chain(20)).topology.labels, [])


SAVERS = {
    "index": NODES.to_csv,
    "index with gaps": NODES.set_axis([5, 2, 9]).to_csv,
    "two indexes": NODES.reset_index().to_csv,
    "spaces": lambda path: NODES.to_csv(path, sep=" "),
    "heading": lambda path: NODES.rename("bound").to_csv(path, index=False),
    "floats": NODES.astype(float).to_csv,
    "savetxt": lambda path: np.savetxt(path, NODES),
    "decimal commas": lambda path: written("1,3e+01\n1,4e+01\n1,7e+01\n", path),
    "write.csv": lambda path: written('"","x"\n"1",13\n"2",14\n"3",17\n', path),
    "write.table": lambda path: written('"x"\n"1" 13\n"2" 14\n"3" 17\n', path),
    "printed by R": lambda path: written("[1] 13 14\n[3] 17\n", path),
    "mask": lambda path: np.savetxt(path, MASK),
    "mask of words": lambda path: MASK.to_csv(path, index=False),
    "mask in another order": MASK[::-1].to_csv,
    "mask in a table": pd.DataFrame({"node": range(20), "bound": MASK * 1}).to_csv,
    "index last": lambda path: written("node,\n13,0\n14,1\n17,2\n", path),
    "ticks": lambda path: written("node,target\n9,\n13,x\n14,x\n17,x\n", path),
    "title": lambda path: written("My sinks\n\nTarget nodes\n13\n14\n17\n", path),
    "a.npy": lambda path: np.save(path, MASK),
    "a.xlsx": NODES.to_excel,
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_set_of_nodes_as_a_program_saves_it(name):
    SAVERS[name](name)
    assert sorted(read_labels(name, jg.chain(20).topology.labels, [])) == ["13", "14", "17"]


def test_the_command_takes_a_mask_of_targets(ask):
    MASK.to_csv("targets.csv")
    assert_allclose(ask("solve chain:20 --start 5 --target-file targets.csv")["mean"], 13**2 - 5**2)


def test_a_node_table_as_numpy_saves_it(ask):
    np.savetxt("waits.txt", [[1, 0.25]], header="node rate")
    assert_allclose(ask("solve chain:3 --start 1 --target 2 --node-table waits.txt")["mean"], 2 * 4 + 1)


def test_a_label_or_a_slip_is_never_a_heading():
    network = jg.Network.from_edges([("node", "x"), ("x", "F")])
    assert nodes_in("node\nF\n", network) == ["node", "F"]
    assert nodes_in("0\nx\nF\n", network) == ["x", "F"]
    assert nodes_in("y\nF\n", network) == ["y", "F"]
    assert nodes_in("l3\n14\n") == ["l3", "14"]
    assert nodes_in("node\nn/a\n14\n") == nodes_in("n/a\n14\n") == ["n/a", "14"]
    assert nodes_in("targets\n13,14\n") == ["13", "14"]


@pytest.mark.parametrize(
    ("text", "nodes", "doubt"),
    [
        ("0\n13\n14\n", ["0", "13", "14"], "first 0"),
        ("0,13\n1,14\n2,17\n", ["13", "14", "17"], "index"),
        ("13 2\n14 5\n", ["13", "2", "14", "5"], "both columns"),
        ("node,weight\n13,2\n14,5\n", ["13", "14"], "not used"),
    ],
)
def test_a_doubtful_set_of_nodes_warns(text, nodes, doubt):
    with pytest.warns(jg.AccuracyWarning, match=doubt):
        assert nodes_in(text) == nodes


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0\n1\n1\n0\n", "mask of 4 entries"),
        ("node,group\n13,0\n14,0\n17,1\n", "may be a mask"),
        (",node\n0,\n1,\n", "lists no node"),
        ("node\n13 2\n14 5\n", "one cell more"),
        ("a,b\n1,2\n3,4\n", "which of the columns"),
    ],
)
def test_an_unclear_set_of_nodes_is_refused(text, cause):
    with pytest.raises(jg.InputError, match=cause):
        nodes_in(text)


READERS = [jg.Network.from_adjacency, lambda frame: jg.read_network(written(frame.to_csv()))]
STATES = ["Free", "Bound 1", "Open", "Done"]


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    ("rows", "columns", "is_sure"),
    [
        (STATES, ["Free", "Bound.1", "Open", "Done"], True),
        ([10, 20, 30, 40], ["X10", "X20", "X30", "X40"], True),
        ([10, 20, 30, 40], [10.0, 20.0, 30.0, 40.0], True),
        (STATES, ["free", "bound_1", "open", "done"], False),
        (["05", "06", "07", "08"], [5, 6, 7, 8], False),
    ],
)
def test_columns_that_respell_the_rows_are_matched(read, rows, columns, is_sure):
    with warnings.catch_warnings(record=True, action="always") as caught:
        network = read(pd.DataFrame(MATRIX, rows, columns).iloc[:, [2, 0, 3, 1]])
    assert_allclose(network.adjacency().toarray(), MATRIX)
    assert len(caught) == (0 if is_sure else 1)


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(("heading", "order"), [("Bonud 1", -1), ("Bound.1.1", -1), ("Bound 2", 1)])
def test_a_column_that_nearly_matches_a_row_warns(read, heading, order):
    frame = pd.DataFrame(MATRIX, STATES, ["Free", heading, "Open", "Done"])
    with pytest.warns(jg.AccuracyWarning, match="'Bound 1' and the column"):
        assert read(frame.iloc[:, ::order]).nodes == 5


def test_numbers_on_the_axes_of_a_matrix_are_never_weights():
    with pytest.warns(jg.AccuracyWarning, match="order of the rows"):
        network = READERS[1](pd.DataFrame(MATRIX, [1, 2, 3, 4]))
    assert_allclose(network.adjacency().toarray(), MATRIX)
    with pytest.raises(jg.InputError, match="not those of the rows"):
        READERS[1](pd.DataFrame(MATRIX, [1, 2, 3, 4], [5, 6, 7, 8]))


@pytest.mark.parametrize("read", READERS)
def test_round_off_below_zero_on_the_diagonal(read):
    matrix = np.array([[0.9, 0.1, 0], [0.3, -2e-16, 0.7], [0, 0.2, 0.8]])
    assert_allclose(read(pd.DataFrame(matrix)).adjacency().toarray(), np.maximum(matrix, 0))


@pytest.mark.parametrize(
    "text",
    [
        "state,time,,,\n1,1.5,,mean,2.0\n0,2.5,,,\n1,2.0,,,\n",
        "state;time;;\n1;1,5;Mean:;2,0\n0;2,5;;\n1;2;;\n",
        "time,,,\n1.5,,,\n2.5,,n,3\n2,,,\n,,sum,6\n",
    ],
)
def test_remarks_beside_the_times_are_left_out(text):
    assert jg.read_times(written(text)).times.tolist() == [1.5, 2.5, 2]


def test_a_shifted_row_is_no_remark():
    with pytest.raises(jg.InputError, match="line 2: this row has more"):
        jg.read_times(written("state,time,,,\n1,1,5,,mean,2\n0,2.5,,,\n1,2,,,\n"))


def test_a_first_time_in_wide_digits_is_no_heading():
    with pytest.raises(jg.InputError, match="line 2"):
        jg.read_times(written("time,censored\n\uff11\uff0e\uff15,no\n2.5,yes\n3,no\n"))


@pytest.mark.parametrize(
    "text", ["0\n0\n1\n2\n1\n", "0 0 1 2 1\n", ",0\n0,0\n1,0\n2,1\n", "time,state\n0.1,0\n0.2,1\n0.3,0\n"]
)
def test_a_trajectory_is_no_network(text):
    with pytest.raises(jg.InputError, match="trajectory"):
        jg.read_network(written(text))


def test_reading_leaves_the_warning_filters_alone(monkeypatch):
    pd.DataFrame(MATRIX).to_excel("a.xlsx")
    scipy.io.savemat("a.mat", {"a": MATRIX})
    scipy.io.savemat("old.mat", {"a": MATRIX}, format="4")
    for name in ("a.xlsx", "a.mat", "old.mat"):
        jg.read_network(name)  # An import may add filters of its own.
        with monkeypatch.context() as patch:
            for changer in ("catch_warnings", "simplefilter", "filterwarnings"):
                patch.setattr(warnings, changer, None)
            network = jg.read_network(name)
        assert_allclose(network.adjacency().toarray(), MATRIX)


def test_only_the_files_that_need_a_package_ask_for_it():
    pd.DataFrame(MATRIX).to_excel("a.xlsx")
    written("a,b\nb,c\n")
    written("<graphml></graphml>", "a.graphml")
    code = """if True:
        import sys
        sys.modules.update(defusedxml=None, openpyxl=None)
        import jaxgate as jg
        for name in ("input.csv", "a.graphml", "a.xlsx"):
            try:
                print(jg.read_network(name).nodes)
            except jg.InputError as error:
                print(error)
    """
    lines = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.splitlines()
    assert lines[0] == "3"
    assert ["needs the package defusedxml" in line for line in lines[1:]] == [True, True]
