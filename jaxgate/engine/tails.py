"""What a model proves of the tail of its times, and a finite sample could miss.

A time is defective if the walker can be lost, so that it never ends. Its tail is heavy if the walker can wait
on a node whose law has one, or walks on an unbiased lattice. Both depend on which nodes a walker can enter.

The rules are written once, over a namespace `xp`. With NumPy, `Layout.reach` knows those nodes. With JAX a
traced weight or rate may turn out to be 0, so `traced_reach.py` searches for them as the program runs.
"""

from types import ModuleType
from typing import NamedTuple, cast

import numpy as np

from ..base.types import Stored
from ..model.events import LOST, REACTED, START, Destination
from ..model.gate_kinds import AbstractDerivedGate
from ..model.moves import moves_of
from ..model.process import Process
from ..model.unbounded import Line, Unbounded
from ..model.waiting import Waiting
from ..model.walk import Layout, tail_exponents
from ..tracing.arrays import floats, stop_gradient
from .traced_reach import searched_tail


class Tails(NamedTuple):
    """The tail of one time, or that of each leg."""

    can_lose: Stored
    exponent: Stored  # That of the survival, if no walker is lost. It is infinite for a light tail.


def tails_of_legs(layout: Layout, xp: ModuleType = np) -> Tails:
    """Return the tail of the leg from the start, and then that of the leg from each target.

    A leg can be lost in the dwell before it, and ends at an event that leads to START.
    """
    if isinstance(layout.network, Unbounded):
        return _on_a_lattice(layout, layout.network, xp)
    loses, exponents = _by_node(layout, xp)
    if xp is np:
        return _on_a_known_network(layout, np.asarray(loses), np.asarray(exponents))
    moves = moves_of(layout)
    first_rows = [moves.nodes, *range(moves.transit, moves.nodes)]
    legs = [searched_tail(moves, loses, exponents, first, None) for first in first_rows]
    return Tails(*map(xp.stack, zip(*legs)))


def tail_of_reaction(process: Process, xp: ModuleType = np) -> Tails:
    """Return the tail of the time to the reaction, which is the worst among the legs that a walker takes."""
    layout = process.layout
    if xp is not np and layout.reach is not None:
        moves = process.moves()
        return Tails(*searched_tail(moves, *_by_node(layout, xp), moves.nodes, _can_stay(process, xp)))
    can_lose, exponents = tails_of_legs(layout, xp)
    if layout.reach is None:
        is_taken = xp.append(True, _can_stay(process, xp))
        if process.gate.over_hop() is not None:
            # A closed walker then sits out its whole dwell before each return.
            is_cut_short = _happens(layout, LOST, xp) | _happens(layout, START, xp)
            of_dwells = xp.where(is_cut_short, np.inf, _exponents(layout.dwells(), xp))
            exponents = xp.minimum(exponents, xp.append(np.inf, of_dwells))
    elif can_lose.any() or np.isfinite(exponents).any():
        is_taken = layout.reach.used(np.asarray(_can_stay(process, xp)))
    else:
        is_taken = True  # No leg is at risk, so the search is spared.
    return Tails(xp.any(can_lose & is_taken), xp.min(xp.where(is_taken, exponents, np.inf)))


def _by_node(layout: Layout, xp: ModuleType) -> tuple[Stored, Stored]:
    """Return whether an event can lose a walker on each of `layout.nodes`, and each transit wait's exponent.

    An event that ends a wait at a constant rate makes its tail light.
    """
    waits = layout.waits()
    exponents = _exponents(waits, xp)
    loses = xp.broadcast_to(_happens(layout, LOST, xp), layout.nodes.shape)
    is_cut_short = loses[: waits.size] | _happens(layout, START, xp)
    return loses, xp.where(is_cut_short, np.inf, exponents)


def _exponents(waits: Waiting, xp: ModuleType) -> Stored:
    """Return the exponent of each wait's tail."""
    return cast(Stored, tail_exponents(waits) if xp is np else stop_gradient(floats(waits.tail().exponent)))


def _happens(layout: Layout, destination: Destination, xp: ModuleType) -> Stored:
    """Return whether the rate to this `destination` is above 0, by node if it differs by node."""
    rate = layout.events.rate_to(destination)
    happens: Stored = xp.asarray(rate is not None and stop_gradient(rate) > 0)
    return happens


def exponent_of_hops(lattice: Unbounded) -> float:
    """Return that of the number of hops to a target, among the walkers that get there."""
    if isinstance(lattice, Line) and float(lattice.bias):
        return np.inf
    return 0.0 if lattice.dimension == 2 else 0.5


def _on_a_lattice(layout: Layout, lattice: Unbounded, xp: ModuleType) -> Tails:
    """Return the tails of the legs."""
    loses, exponents = _by_node(layout, xp)
    restarts = _happens(layout, START, xp)
    places = layout.places
    is_away = np.append(not np.isin(places.starts, places.targets).all(), np.ones(places.targets.size, bool))
    escapes = is_away & (lattice.dimension > 2)
    if isinstance(lattice, Line):
        bias = float(lattice.bias)
        escapes = np.array([np.any((places.starts - places.targets[0]) * bias > 0), bias != 0])
    of_hops = exponent_of_hops(lattice)
    exponent = exponents[0] if of_hops == np.inf else of_hops * xp.minimum(exponents[0], 1)
    is_light = ~is_away | loses[0] | restarts
    return Tails((escapes & ~restarts) | (is_away & loses[0]), xp.where(is_light, np.inf, exponent))


def _on_a_known_network(layout: Layout, loses: np.ndarray, exponents: np.ndarray) -> Tails:
    reach = layout.reach
    assert reach is not None
    on_the_way, on_targets = np.split(loses, [layout.transit.size])
    meets_a_loss = reach.least(np.where(on_the_way, 0, np.inf)) == 0
    return Tails(reach.losing() | meets_a_loss | np.append(False, on_targets), reach.least(exponents))


def _can_stay(process: Process, xp: ModuleType) -> Stored:
    """Return, by target, whether a walker can arrive there and not react at once."""
    gate = stop_gradient(process.gate)
    places = process.layout.places
    can_stay: Stored
    if process.events.lead_to(REACTED):
        can_stay = np.array(True)
    elif isinstance(gate, AbstractDerivedGate):
        can_stay = (gate.each.flip_rates[..., 0] > 0) | (gate.initial_of_each()[..., 1] > 0)
    else:
        is_entered = (gate.initial_on_host() if xp is np else gate.initial()) > 0
        # A walker that begins on a target meets the gate before it can flip.
        if not np.isin(places.starts, places.targets).all():
            is_entered = _with_successors(is_entered, gate.rates > 0, xp)
        can_stay = xp.any(is_entered[gate.closed])
    by_target: Stored = xp.broadcast_to(can_stay, places.targets.shape)
    return by_target


def _with_successors(is_marked: Stored, can_flip: Stored, xp: ModuleType) -> Stored:
    """Return the marked states of a gate, and all that flips lead to from those."""
    leads_to = can_flip | np.eye(is_marked.size, dtype=bool)
    for _ in range(is_marked.size.bit_length()):
        leads_to = xp.any(leads_to[:, :, None] & leads_to[None], axis=1)
    successors: Stored = xp.any(is_marked[:, None] & leads_to, axis=0)
    return successors
