import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import jaxgate as jg
from jaxgate import plots

pytestmark = pytest.mark.first

GATE = jg.Gate(0.05, 0.02)


def coloured(ax, kind):
    (found,) = (one for one in ax.collections if isinstance(one, kind) and one.get_array() is not None)
    return found


def test_a_result_is_drawn_by_occupancy_and_net_flux():
    walk = jg.Walk(jg.ring(8), 3, 0)
    for result in (jg.solve(walk, GATE), jg.simulate(walk, GATE, 2000, record=True)):
        ax = plots.network(result, ax=Figure().subplots())
        flux = np.asarray(result.flux(net=True))
        assert_allclose(coloured(ax, PathCollection).get_array(), np.sort(result.occupancy()))
        assert_allclose(coloured(ax, LineCollection).get_array(), np.sort(flux[flux > 0]))
        assert {bar.get_ylabel() for bar in ax.figure.axes[1:]} == {"occupancy", "net flux"}


def test_a_lattice_with_plain_labels_is_drawn_without_a_fold():
    network = jg.Network.from_adjacency(jg.lattice(15, 15).adjacency())
    ax = plots.network(network, ax=Figure().subplots(), values=np.linspace(0, 1, 225))
    apart = pdist(coloured(ax, PathCollection).get_offsets())
    assert np.corrcoef(apart, pdist(np.argwhere(np.ones((15, 15)))))[0, 1] > 0.99


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(jg.InputError, match="finite network"):
        plots.network(jg.Walk(jg.Line(), 1, 0))
    with pytest.raises(jg.InputError, match="each of 16 edges"):
        plots.network(jg.ring(8), flux=np.ones(8))


def test_trajectories_keep_their_rows_in_a_second_call():
    walk = jg.Walk(jg.Network.from_edges([("a", "b"), ("b", "c"), ("c", "d")]), "d", "a")
    paths = jg.trajectories(walk, GATE, 3)
    ax = plots.trajectory(paths[:2], ax=Figure().subplots())
    rows = [label.get_text() for label in ax.get_yticklabels()]
    plots.trajectory(paths[2], ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == rows == ["a", "d", "c", "b"]


def test_a_fit_names_its_file_and_keeps_its_unit():
    times = np.random.default_rng(0).exponential(size=300)
    np.savetxt("wild_type.csv", times, header="time (ms)", comments="")
    result = jg.fit(lambda rate: jg.Exponential(rate), jg.read_times("wild_type.csv"), guess={"rate": 1.0})
    above, below = plots.fit(result, axes=Figure().subplots(2))
    assert "wild_type" in above.get_legend().get_texts()[0].get_text()
    assert below.get_xlabel() == "time (ms)"


def test_a_large_plane_is_an_image_and_a_volume_is_slices():
    energy = np.zeros((60, 50))
    energy[10, 20] = np.inf
    values = 1 + np.add.outer(np.arange(60.0), np.arange(50.0) / 100)
    image = plots.network(jg.Network.from_potential(energy), values=values).images[-1].get_array()
    assert np.array_equal(image.filled(-1).T, np.where(energy > 0, -1, values))

    time = jg.solve(jg.Walk(jg.lattice(9, 8, 7), (0, 0, 0), (4, 3, 2)), jg.Gate(1.0, 0.5))
    occupancy = np.reshape(time.occupancy(), (9, 8, 7))
    slices = [panel.images[-1].get_array().T for panel in plots.network(time).child_axes]
    for drawn, want in zip(slices, (occupancy[:, :, 2], occupancy[:, 3], occupancy[4]), strict=True):
        assert np.array_equal(drawn, want)
