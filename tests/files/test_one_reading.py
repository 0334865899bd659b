"""A matrix or a list of edges means the same to Python's constructors and to the file readers."""

import io
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxgate as jg

pytestmark = pytest.mark.first

SCHEME = {("a", "b"): 2.0, ("b", "a"): 3.0, ("b", "c"): 0.1}
LISTED = [(*edge, rate) for edge, rate in SCHEME.items()]


def read(text, **options):
    Path("network").write_text(text)
    return jg.read_network("network", **options)


def edges_of(network):
    return {(str(a), str(b)): weight for (a, b), weight in zip(network.edge_labels(), network.weights)}


def graph(attribute, kind=nx.DiGraph):
    made = kind()
    made.add_weighted_edges_from(LISTED, weight=attribute)
    return made


def graphml(keys, edge):
    declared = "".join(f'<key id="{name}" for="edge" attr.name="{name}"/>' for name in keys)
    nodes = '<node id="a"/><node id="b"/>'
    edge = f'<edge source="a" target="b">{edge}</edge>'
    return f'<graphml>{declared}<graph edgedefault="directed">{nodes}{edge}</graph></graphml>'


ROWS = "a,b,2\nb,a,3\nb,c,0.1\n"
SAME_SCHEME = {
    "list": lambda: jg.Network.from_edges(LISTED, rates=True),
    "plain file": lambda: read(ROWS, rates=True),
    "networkx": lambda: jg.Network.from_networkx(graph("rate"), rates=True),
    "multigraph": lambda: jg.Network.from_networkx(graph("k", nx.MultiDiGraph), rates=True),
    "named weight": lambda: read("from,to,probability\n" + ROWS, weight="probability"),
    "units": lambda: read("source,target,rate\n,,1/s\n" + ROWS, rates=True),
    "units in brackets": lambda: read("source,target,rate\n[-],[-],[1/s]\n" + ROWS, rates=True),
    "total": lambda: read("source,target,rate\n" + ROWS + "Total,,5.1\n", rates=True),
    "frame with a total": lambda: jg.Network.from_frame(
        pd.read_csv(io.StringIO("source,target,rate\n" + ROWS + "Total,,5.1\n")), rates=True
    ),
    "margins": lambda: read(",a,b,c,Total\na,0,2,0,2\nb,3,0,0.1,3.1\nc,0,0,0,0\nTotal,3,2,0.1,5.1\n"),
    "columns in another order": lambda: read("from,c,a,b\na,0,0,2\nb,0.1,3,0\n"),
    "crosstab": lambda: jg.Network.from_adjacency(
        pd.DataFrame(LISTED).pivot(index=0, columns=1, values=2).fillna(0)
    ),
    "gml on one line": lambda: read('Creator "x" ' + " ".join(nx.generate_gml(graph("weight")))),
}


@pytest.mark.parametrize("name", SAME_SCHEME)
def test_every_spelling_gives_the_scheme(name):
    assert edges_of(SAME_SCHEME[name]()) == SCHEME


def test_traced_rates_have_the_same_direction():
    weights = jax.jit(lambda rates: jg.Network.from_edges(list(SCHEME), rates, rates=True).weights)
    assert_allclose(weights(jnp.array([2, 3, 0.1])), [2, 3, 0.1])


def test_rates_that_are_listed_once_hold_both_ways_with_a_warning():
    for make in (lambda: jg.Network.from_edges(LISTED[1:], rates=True), lambda: read(ROWS[6:], rates=True)):
        with pytest.warns(jg.AccuracyWarning, match="both ways"):
            assert edges_of(make())["c", "b"] == 0.1
    assert not jg.Network.from_edges(LISTED[1:], rates=True, directed=False).directed


def test_the_keys_of_a_multigraph_are_no_weights():
    parallel = nx.MultiGraph([("a", "b"), ("a", "b"), ("b", "c")])
    for edges in (parallel.edges, list(parallel.edges), nx.to_pandas_edgelist(parallel, edge_key="key")):
        assert jg.Network.from_edges(edges).weights.tolist() == [2, 2, 1, 1]


def both_ways(matrix, rates=False, spelling="%f"):
    build = jg.Network.from_rates if rates else jg.Network.from_adjacency
    np.savetxt("matrix.csv", matrix, spelling, ",")
    return lambda: build(np.array(matrix)), lambda: jg.read_network(
        "matrix.csv", rates=rates, format="matrix"
    )


@pytest.mark.parametrize(
    ("matrix", "rates", "cause"),
    [
        ([[0.7, 0.2, 0.5], [0.25, 0.5, 0.2], [0.05, 0.3, 0.3]], False, "columns.*sum to 1"),
        ([[-100, 100, 0], [100, -100.6, 0.1], [0, 0, 0]], True, "lost"),
        ([[-1, 1, 0], [0.5, -0.7, 0.2], [0, 3, -3]], False, "from_rates or rates=True"),
        ([[-1, 1.001, -0.001], [0.5, -0.7, 0.2], [0, 3, -3]], True, "not negative"),
    ],
)
def test_both_refuse_the_same_matrices(matrix, rates, cause):
    for make in both_ways(matrix, rates):
        with pytest.raises(jg.InputError, match=cause):
            make()


def test_trailing_zeros_show_that_a_small_loss_is_no_rounding():
    with pytest.raises(jg.InputError, match="lost"):
        both_ways([[-101, 100], [1, -1]], True)[1]()


def test_both_warn_of_one_row_that_does_not_sum_to_one():
    for make in both_ways(
        [[0.9, 0.1, 0, 0], [0.025, 0.875, 0, 0.9], [0.05, 0.025, 0.925, 0], [0, 0.2, 0, 0.8]]
    ):
        with pytest.warns(jg.AccuracyWarning, match="sum to 1.8"):
            make()


@pytest.mark.parametrize("seed", range(5))
def test_the_round_off_of_a_matrix_logarithm_is_zero(seed):
    rates = np.random.default_rng(seed).uniform(0.1, 1, (6, 6)) * (np.eye(6, k=1) + np.eye(6, k=-1))
    generator = scipy.linalg.logm(scipy.linalg.expm(0.5 * (rates - np.diag(rates.sum(axis=1))))).real / 0.5
    assert generator[rates + np.eye(6) == 0].min() < 0
    for make in both_ways(generator, True, "%.18e"):
        assert_allclose(make().adjacency().toarray(), rates, atol=1e-12)
    assert_allclose(jg.Gate.from_rates(generator, [0]).generator, generator, atol=1e-12)


@pytest.mark.parametrize("cell", ["#DIV/0!", "0.O75", "see note"])
def test_a_matrix_with_one_bad_cell_names_it(cell):
    with pytest.raises(jg.InputError, match=r"line 2.*is not a number"):
        read(f"state,u,m,f\nu,0.9,{cell},0\nm,0.125,0.75,0.125\nf,0,0.015,0.985\n")


def test_a_labelled_matrix_that_ends_early_is_not_read_in_silence():
    with pytest.warns(jg.AccuracyWarning, match="truncated"):
        assert edges_of(read("from,a,b,c\na,0,2,0\nb,3,0,0.1\n")) == SCHEME


def test_attributes_that_differ_in_case_stay_apart():
    text = graphml(["weight", "Weight"], '<data key="weight">2</data><data key="Weight">7</data>')
    assert [read(text, **options).weights[0] for options in ({}, {"weight": "Weight"})] == [2, 7]
    assert "not used: Weight (see --weight)" in read(text).notes


def test_a_stated_weight_beats_the_default_of_its_attribute():
    text = (
        '<gexf><graph defaultedgetype="directed"><attributes class="edge"><attribute id="0" title="weight">'
        '<default>3</default></attribute></attributes><nodes><node id="a"/><node id="b"/></nodes>'
        '<edges><edge source="a" target="b" weight="5"/><edge source="b" target="a"/></edges></graph></gexf>'
    )
    assert read(text).weights.tolist() == [5, 3]


def test_a_label_keeps_its_text_before_a_child_element():
    labelled = '<node id="a"><data key="d"><y:NodeLabel>A<y:LabelModel/></y:NodeLabel></data></node>'
    assert list(read(graphml([], "").replace('<node id="a"/>', labelled)).labels) == ["A", "b"]


def test_the_matrix_of_a_two_mode_network():
    network = read("*Vertices 5 2\n*Matrix\n1 0 2\n0 3 0\n")
    listed = {("1", "3"): 1, ("1", "5"): 2, ("2", "4"): 3}
    assert edges_of(network) == listed | {(b, a): weight for (a, b), weight in listed.items()}
