"""Simulation in the plane and in space, beside single hops on a finite lattice."""

import numpy as np
from measure import heading, median_seconds, row

import jaxgate as jg

GATE = jg.Gate(1.0, 0.25)
HOPS = 1e8
LIFE = 1000.0  # In hops.
# The first has a closed-form sum, so that its hops are only counted. Both have a mean of 1.
WAITS = {"exponential": jg.Exponential(1.0), "Pareto": jg.Pareto(3.0, 2 / 3)}


def speed(network, dimension, waiting):
    """In hops a second, with set-up."""
    walk = jg.Walk(network, (2,) * dimension, (0,) * dimension, waiting)

    def run():
        return jg.simulate(walk, GATE, int(HOPS / LIFE), max_time=LIFE)

    return float(np.sum(run().times)) / median_seconds(run, 3)


def main():
    heading("Unbounded lattices", "Lattice", "Waits", "Million hops a second", "Over single hops on a torus")
    for lattice, torus in ((jg.Plane(), (200, 200)), (jg.Space(), (34, 34, 34))):
        single = speed(jg.lattice(*torus, periodic=True), len(torus), WAITS["Pareto"])
        for name, waiting in WAITS.items():
            ours = speed(lattice, len(torus), waiting)
            row(lattice.name, name, ours / 1e6, ours / single)
