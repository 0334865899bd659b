"""Choose the schemes of a run under `jit`, `vmap` or `grad`, by the prices of `choose.py`.

No value can be read there, so the workload is a guess from the pattern of the edges. Nor can it be known
whether most ticks of a uniformised scheme would be stays. So hops are compiled beside such a scheme, and the
rates decide between the two as the program runs.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..base.explanation import Explanation
from ..model.gate import paper_gates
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

_BY_PATTERN = "Under jit, vmap or grad, the cost model goes by the pattern of the edges."
_TOO_STIFF = "Its rates differ so widely that most ticks of {!r} would be stays."
_ONLY_HOPS = "Under jit, vmap or grad, hops are taken singly on an accelerator, on the line, or with a limit."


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
    is_plain = is_limited or model.is_accelerator or model.is_line
    hops = Hops(dataclasses.replace(model, is_plain=is_plain))
    ticked = [stepper(model) for stepper in STEPPERS if stepper is not Hops]
    asked = asked_for([hops, *ticked], scheme)
    if asked is not None and asked is not hops:
        method = _best(asked, walkers).method
        return [TracedChoice(method, ASKED_FOR, _MOST_LOOK_UPS_A_HOP * method.stride)]
    if is_plain:
        return [TracedChoice(_plain(hops, walkers), _ONLY_HOPS if asked is None else ASKED_FOR)]

    of_hops = _best(hops, walkers)
    if asked is not None:
        return [TracedChoice(of_hops.method, ASKED_FOR)]
    rivals = [
        _best(stepper, walkers)
        for stepper in ticked
        if stepper.refusal() is None
        and stepper.may_be_quickest
        and is_worth_pricing(stepper, _guess(model), of_hops)
    ]
    # The tables of both schemes are built at every call.
    gainful = [price for price in rivals if _LEAST_GAIN * price.total < of_hops.sampling]
    gainful = [price for price in gainful if price.method.stride >= _SHORTEST_TICKED_STRIDE]
    if not gainful:
        return [TracedChoice(of_hops.method, _BY_PATTERN)]
    method = min(gainful, key=lambda price: price.total).method
    # Up to this limit a hop takes at most one look-up, even on the slowest node.
    first = TracedChoice(method, _BY_PATTERN, method.stride)
    return [first, TracedChoice(of_hops.method, _TOO_STIFF.format(method.stepper.name))]


def _plain(hops: Hops, walkers: int) -> Method:
    if hops.model.is_accelerator:
        return Method(hops, 1, 1, _block_on_accelerator(hops.model))
    if hops.model.is_line:
        return Method(hops, 1, 1, GROUP)
    return _best(hops, walkers).method._replace(block=GROUP)


def _guess(model: EngineModel) -> Workload:
    """Return a workload in which a walker makes as many visits as its gate has states."""
    visits = float(max(2, len(paper_gates(model.gate).states)) if model.is_gated else 1)
    hops = model.guess.hops * visits
    return Workload(hops, visits, hops)


def _best(stepper: AbstractStepper, walkers: int) -> Price:
    model = stepper.model
    load = _guess(model)
    cost = stepper.cost(load) if isinstance(stepper, Hops) else Cost(_TICKS_A_HOP * load.hops)
    best = min(prices_of(stepper, cost, load, walkers, np.inf, None), key=lambda price: price.total)
    # An event may end a walk at any moment, so the guess says nothing of its length.
    longest = 2 * GROUP if model.events.interrupts else _LONGEST_BLOCK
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
