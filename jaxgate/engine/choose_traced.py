"""Choose the schemes of a run under `jit`, `vmap` or `grad`, by the prices of `choose.py`.

No value can be read there, so the workload is a guess from the pattern of the edges. Nor can it be known
whether most ticks of a uniformised scheme would be stays. So hops are compiled beside such a scheme, and the
rates decide between the two as the program runs.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from ..base.explanation import Explanation
from ..model.gate_kinds import paper_gates
from ..model.network import Network
from ..results.explaining import ACCURACY, ASKED_FOR, device_line, method_line, saved_name
from ..tracing.devices import default_platform
from .choose import DRAWN_MOVES, STEPPERS, Method, Price, asked_for, is_worth_pricing, prices_of
from .engine_model import EngineModel, Workload
from .hops.hopping import GROUP
from .steppers.base import AbstractStepper, Cost
from .steppers.hops import Hops

_TICKS_A_HOP = 4.0  # A guess, which only sizes the stride.
_LEAST_GAIN = 1.5  # A second scheme takes a second or two to compile, so it must be this much quicker.
_SHORTEST_TICKED_STRIDE = 4  # With a shorter one, almost any rates would leave the run to the hops.
# A scheme that was asked for has no hops beside it. It is refused past this many look-ups for each hop.
_MOST_LOOK_UPS_A_HOP = 1e3
# The guess may be far too long, and a walker that stops idles for the rest of its block.
_LONGEST_BLOCK = 64
_FEWEST_ACCELERATOR_MOVES = 32  # There a round follows the length of a leg, down to this.
# The search for a target, as the pattern tells it. These bounds hold its estimate to a fraction of a second.
_MOST_SEARCHED_EDGES = 5e5  # A larger network has no room for strides.
_MOST_ITERATIONS = 200
_LONGEST_SEARCH = 100  # In units of the hops between visits.

_BY_PATTERN = "Under jit, vmap or grad, the cost model goes by the pattern of the edges."
_TOO_STIFF = "Its rates differ so widely that most ticks of {!r} would be stays."
_ONLY_HOPS = (
    "Under jit, vmap or grad, hops are taken singly on an accelerator, on an unbounded lattice, or with a "
    "limit."
)


class TracedChoice(NamedTuple):
    """One of the schemes that are compiled. A run takes the first whose rates allow it."""

    method: Method
    reason: str
    most_ticks_a_hop: float = np.inf

    def text(self) -> str:
        """Return it as a saved run holds it."""
        return f"{saved_name(self.method.stepper.name, False)}:{self.method.stride}"

    def explanation(self) -> Explanation:
        """Return what `Run.explain` says of a run that took it."""
        method = method_line(self.method.stepper.name, self.method.stride, False)
        return Explanation(method, self.reason, device_line(default_platform()), ACCURACY)


def choose_traced(model: EngineModel, scheme: str, walkers: int, has_time_limit: bool) -> list[TracedChoice]:
    """Return the schemes to compile, in the order in which a run tries them."""
    # A walker would play on past its limit, and the steps there would only add noise to a gradient.
    is_limited = has_time_limit or model.is_strict
    is_plain = is_limited or model.is_accelerator or model.is_unbounded
    hops = Hops(dataclasses.replace(model, is_plain=is_plain))
    ticked = [stepper(model) for stepper in STEPPERS if stepper is not Hops]
    asked = asked_for([hops, *ticked], scheme)
    if asked is not None and asked is not hops:
        method = _best(asked, _guess(model), walkers).method
        return [TracedChoice(method, ASKED_FOR, _MOST_LOOK_UPS_A_HOP * method.stride)]
    if is_plain:
        return [TracedChoice(_plain(hops, walkers), _ONLY_HOPS if asked is None else ASKED_FOR)]

    load = _guess(model)
    of_hops = _best(hops, load, walkers)
    if asked is not None:
        return [TracedChoice(of_hops.method, ASKED_FOR)]
    rivals = [
        _best(stepper, load, walkers)
        for stepper in ticked
        if stepper.refusal() is None and stepper.may_be_quickest and is_worth_pricing(stepper, load, of_hops)
    ]
    # The tables of both schemes are built at every call.
    gainful = [price for price in rivals if _LEAST_GAIN * price.total < of_hops.sampling]
    gainful = [price for price in gainful if price.method.stride >= _SHORTEST_TICKED_STRIDE]
    if not gainful:
        return [TracedChoice(of_hops.method, _BY_PATTERN)]
    _, sampling, method = min(gainful, key=lambda price: price.total)
    # Up to either limit the ticks are no slower than hops, even on the slowest node.
    break_even = _TICKS_A_HOP * of_hops.sampling / sampling
    first = TracedChoice(method, _BY_PATTERN, max(method.stride, break_even))
    return [first, TracedChoice(of_hops.method, _TOO_STIFF.format(method.stepper.name))]


def _plain(hops: Hops, walkers: int) -> Method:
    if hops.model.is_accelerator:
        return Method(hops, 1, 1, _block_on_accelerator(hops.model))
    if hops.model.is_unbounded:
        return Method(hops, 1, 1, GROUP)
    return _best(hops, _guess(hops.model), walkers).method._replace(block=GROUP)


def _guess(model: EngineModel) -> Workload:
    """Return a workload in which a walker makes as many visits as its gate has states."""
    visits = float(max(2, len(paper_gates(model.gate).states)) if model.is_gated else 1)
    hops = model.guess.hops * (visits - 1) + _hops_to_first_visit(model)
    return Workload(hops, visits, hops)


def _hops_to_first_visit(model: EngineModel) -> float:
    """Return their mean from a random node, if all edges had one weight both ways.

    On a tree or a plane it is many times the hops between visits. Conjugate gradients approach it from below,
    so they may stop at any time.
    """
    probabilities, nodes, stops, *_ = model.hops
    edges = probabilities[:nodes]
    if model.is_plain or not 0 < edges.nnz < _MOST_SEARCHED_EDGES:
        return model.guess.hops
    both_ways = (edges[:, :nodes] + edges[:, :nodes].T) / 2
    # The last stop is left out, since with traced weights every node has a move to "lost".
    degrees = both_ways.sum(axis=1) + edges[:, nodes : nodes + stops - 1].sum(axis=1)
    if not degrees.any():
        return model.guess.hops
    # Walkers leak away, so that the mean is finite even in a trap.
    leak = 1 / (_LONGEST_SEARCH * model.guess.hops)
    laplacian = sp.diags_array(degrees * (1 + leak)) - both_ways
    hops = cg(laplacian, degrees, rtol=0.1, maxiter=_MOST_ITERATIONS)[0]
    return max(model.guess.hops, float(degrees @ hops / degrees.sum()))


def _best(stepper: AbstractStepper, load: Workload, walkers: int) -> Price:
    cost = stepper.cost(load) if isinstance(stepper, Hops) else Cost(_TICKS_A_HOP * load.hops)
    best = min(prices_of(stepper, cost, load, walkers, np.inf, None), key=lambda price: price.total)
    # An event may end a walk at any moment, so the guess says nothing of its length.
    longest = 2 * GROUP if stepper.model.events.interrupts else _LONGEST_BLOCK
    return best._replace(method=best.method._replace(block=min(best.method.block, longest)))


def _block_on_accelerator(model: EngineModel) -> int:
    """Return the steps in a round.

    The host waits once a round, but a walker that stops idles until the round ends. So a round is about as
    long as a leg, which Kac's formula estimates from the pattern of the edges.
    """
    hops = DRAWN_MOVES
    if isinstance(model.layout.network, Network):
        destinations = model.layout.network.topology.indices
        arrivals = int(np.count_nonzero(np.isin(destinations, model.layout.places.targets)))
        hops = destinations.size // max(1, arrivals)
    return int(np.clip(1 << int(hops).bit_length(), _FEWEST_ACCELERATOR_MOVES, DRAWN_MOVES))
