"""A transcription factor that slides and jumps. transcription_factor.md explains each step."""

import numpy as np
import scipy.sparse as sparse
from matplotlib import pyplot
from scipy.sparse.linalg import spsolve

import jaxgate as jg

BASES = 100_000  # The DNA is a circle.
SOLUTION = BASES
SLIDING = 1e6  # The rate of a step in each direction.
LANDING = 1e3  # The rate at which the protein leaves the solution.
ALPHA = 9e4  # It leaves the fold that recognises the site at this rate,
BETA = 1e4  # and enters it at this one.


def rates_of(unbinding):
    along = SLIDING * sparse.diags_array(
        [1.0] * 4, offsets=[1 - BASES, -1, 1, BASES - 1], shape=(BASES, BASES)
    )
    falling = sparse.coo_array(np.full((BASES, 1), unbinding))
    landing = sparse.coo_array(np.full((1, BASES), LANDING / BASES))
    return sparse.block_array([[along, falling], [landing, None]], format="csr")


def search_time(unbinding, gate):
    walk = jg.Walk(jg.Network.from_rates(rates_of(unbinding)), start=SOLUTION, target=0)
    return float(jg.solve(walk, gate).mean())


unbindings = np.geomspace(10, 1e5, 13)
ungated = [search_time(rate, None) for rate in unbindings]
gated = [search_time(rate, jg.Gate(ALPHA, BETA)) for rate in unbindings]
print(f"The gated search is quickest near an unbinding rate of {unbindings[np.argmin(gated)]:.0f} / s")

cosh = 1 + unbindings / (2 * SLIDING)
z = cosh - np.sqrt(cosh**2 - 1)
success = (1 + z) / ((1 - z) * BASES)
closed_form = (1 / LANDING + (1 - success) / unbindings) / success
assert np.allclose(ungated, closed_form, rtol=1e-5)

rates = rates_of(unbindings[6])
hopping = rates - sparse.diags_array(rates.sum(axis=1))
generator = sparse.kronsum([[-ALPHA, ALPHA], [BETA, -BETA]], hopping, format="csc")
system = -generator[1:, 1:]  # State 0 is the site in the right fold, where the search ends.
means = spsolve(system, np.ones(system.shape[0]))
assert np.isclose(means[-2:] @ [BETA, ALPHA] / (ALPHA + BETA), gated[6], rtol=1e-5)

figure, ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")
ax.loglog(unbindings, gated, "o-", label="in the right fold a tenth of the time")
ax.loglog(unbindings, ungated, "o", label="always in the right fold")
ax.loglog(unbindings, closed_form, "k", label="closed form")
ax.set(xlabel="rate of unbinding (1 / s)", ylabel="mean search time (s)")
ax.legend()
figure.savefig("transcription_factor.png")
