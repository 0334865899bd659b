"""The models on which simulation and analytics are compared."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base.types import Points, Reals
from ..laws.heavy import MittagLeffler
from ..laws.parametric import Deterministic, Exponential, Gamma
from ..model.builders import karate_club, ring
from ..model.gate import Gate
from ..model.network import Network
from ..model.unbounded import Line, Plane, Space
from ..model.walk import Walk
from ..theory import paper
from ..tracing.arrays import float64, floats


class Case(NamedTuple):
    """The mean is compared or, where that is infinite, the transform at `s`, with a `max_time`.

    It is `known` from the paper's equations as they are printed, or from the full Markov chain.
    """

    name: str
    walk: Walk
    gate: Gate
    known: float | None = None
    s: float | None = None
    max_time: float | None = None


def cases() -> list[Case]:
    karate = karate_club()
    gate = Gate(2.0, 0.3, "reactive")
    star = Network.from_edges([(0, leaf) for leaf in range(1, 9)])
    three_states = Gate.from_rates([[-2, 2, 0], [1, -1.5, 0.5], [0, 0.1, -0.1]], [0], 0)
    with float64():
        on_ring = _ring_mean(12, 5, floats(0.1), floats(0.05))
        on_line = _line_transform(floats(0.01), 5, floats(1.0), floats(0.1))
        # From the hub of a star, the return is one exponential wait.
        from_hub = float(paper.eq5(floats(1.0), lambda s: 1 / (1 + s), floats(2.0), floats(0.3), floats(1.0)))
    # A fast gate would hide a wrong rule for its state at a reset.
    slow = Gate(0.05, 0.02)
    circle = ring(8)
    shortcuts = Network.from_edges([(node, (node + 3) % 8) for node in range(8)], directed=True)
    mobility = {"reactive": 0.2, "non-reactive": 3.0}
    in_steps = Walk(circle, 3, 0, Deterministic(1.0))
    by_node = Gate.by_node(np.linspace(0.1, 0.8, 8), np.linspace(0.2, 0.025, 8), "reactive")
    return [
        Case("ring, no gate", Walk(ring(12), 5, 0), Gate(0.0, 1.0, "reactive"), 5 * 7),
        Case("ring", Walk(ring(12), 5, 0), Gate(0.1, 0.05, "non-reactive"), on_ring),
        Case("star", Walk(star, 0, 0), Gate(2.0, 0.3, "non-reactive"), from_hub),
        Case("karate club", Walk(karate, 33, 0), gate, 47.7008469966),
        Case("rates by node", Walk(karate, 33, 0, Exponential(np.linspace(0.5, 2, 34))), gate),
        Case("Gamma dwell", Walk(ring(12), 1, 0, waiting_at={0: Gamma(4.0, 3.0)}), gate),
        Case("heavy-tailed waits", Walk(ring(12), 2, 0, MittagLeffler(0.7)), gate, s=0.02, max_time=1e5),
        Case("line", Walk(Line(), 5, 0), Gate(1.0, 0.1, "reactive"), on_line, s=0.01, max_time=1e5),
        Case("three targets", Walk(karate, 33, [0, 16, 25]), gate, 29.8255594675),
        Case("three-state gate", Walk(karate, 33, 0), three_states, 87.7704346828),
        Case("reset", Walk(circle, 3, 0, reset=0.5), slow, 128.810121687),
        Case("reset of the gate", Walk(circle, 3, 0, reset=0.5, reset_gate=True), slow, 101.668137152),
        Case("reset on the line", Walk(Line(), 2, 0, reset=0.5), slow, s=0.02, max_time=1e4),
        Case("decay", Walk(circle, 3, 0, decay=0.01), slow, s=0.02, max_time=1e3),
        Case("reaction rate", Walk(circle, 3, 0, reaction_rate=0.4), slow, 143.186632026),
        Case("mobility", Walk(circle, 3, 0, mobility=mobility), Gate(0.05, 0.02, "reactive"), 160.034720895),
        Case("another network", Walk(circle, 3, 0, network_in={"non-reactive": shortcuts}), slow),
        Case("a gate on each target", Walk(circle, 2, [0, 4]), Gate.per_target(0.05, 0.02), 31.3096253551),
        Case("discrete time", in_steps, Gate.discrete(0.9, 0.95), 29.6552571729),
        Case("fixed waits", in_steps, Gate(0.5, 0.2)),
        Case("discrete gate on the line", Walk(Line(), 2, 0), Gate.discrete(0.3, 0.1), s=0.01, max_time=1e4),
        Case("gate by node", Walk(circle, 3, 0), by_node, 32.5489617714),
        Case("plane", Walk(Plane(), (2, 1), (0, 0)), Gate(1.0, 0.25), s=0.05, max_time=1e3),
        Case("space", Walk(Space(), (1, 1, 0), (0, 0, 0)), Gate(1.0, 0.25), s=0.05, max_time=1e3),
    ]


def _one_site_nearer(s: Points) -> Points:
    """The transform of the time to gain one site on a line, with waits of rate 1."""
    return 1 + s - jnp.sqrt(s * (2 + s))


def _ring_mean(size: int, start: int, alpha: Reals, beta: Reals) -> float:
    """Eqs. 2 and 5, for a walker that starts non-reactive."""

    def passage(site: int) -> paper.Laplace:
        def transform(s: Points) -> Points:
            z = _one_site_nearer(s)
            return (z**site + z ** (size - site)) / (1 + z**size)

        return transform

    from_target = paper.eq5(floats(size - 1), passage(1), alpha, beta, floats(1.0))
    return float(paper.eq2(floats(start * (size - start)), passage(start), from_target, alpha, beta, "NR"))


def _line_transform(s: Reals, start: int, alpha: Reals, beta: Reals) -> float:
    """Eqs. 3 and 7, for a walker that starts reactive."""

    def from_target(s: Points) -> Points:
        return paper.eq7(s, _one_site_nearer, alpha, beta, floats(1.0))

    return float(paper.eq3(s, lambda s: _one_site_nearer(s) ** start, from_target, alpha, beta, "R"))
