"""The parameters of a passage and a gate that have names, as one more `Model`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..base.errors import InputError, suggest
from ..base.types import Label, Numeric, Parameter, Scalar, Stored, Tree, Vector
from ..inputs.checks import non_negative, positive
from ..laws.base import Law
from ..laws.heavy import MittagLeffler
from ..laws.parametric import Exponential, Parametric, parameters
from ..model.gate import Gate, single, with_rates
from ..model.gate_kinds import HopGate, NodeGates, paper_gates
from ..model.network import Network
from ..model.passage import Passage, given_legs, in_model_order
from ..model.walk import Starts, Walk, with_mobility
from ..theory.reaction import ReactionTime
from ..theory.solved import solve_passage
from ..tracing.arrays import namespace, replaced
from .models import Model, Numbers, Problem, bounded, flattened, numbers_in, ranges_in, rate_ratio
from .separate import with_separate
from .space import Range, Unknown

# The order in which they are set: a new waiting law may carry the dwell with it.
_ROLES = ("gate", "edge", "start", "mobility", "waiting", "first", "excursion", "dwell", "gamma", "hazard")
_OF_THE_WALK = ("edge", "start", "mobility")
_HAZARDS = ("reset", "decay", "reaction_rate")
# The first trials of a rate span these powers of e, in units of one over the typical time.
_TRIALS = {"gate": (-4, 9), "reset": (-3, 3), "decay": (-5, 0)}


class Slot(NamedTuple):
    name: str
    role: str
    place: tuple[int, ...]
    unit: int  # The power of time, or 0 where the present value tells the scale.
    below_one: bool = False


class Named(Model):
    slots: tuple[Slot, ...] = eqx.field(static=True)  # The free ones first.
    sources: tuple[Passage | Walk, ...]  # A walk, where its edges or its starts change.
    gate: Gate
    constants: Float[Stored, " held"]
    factors: Float[Stored, "sets slots"]

    def laws(self, values: Parameter) -> list[Law]:
        # Constants stay NumPy's while they can, so that a network that is only rescaled is still known.
        every = [*(values[k] for k in range(len(values))), *self.constants]
        return [
            _with_values(self.slots, [x * y for x, y in zip(every, factors)], source, self.gate)
            for source, factors in zip(self.sources, self.factors)
        ]

    def own_gate(self, values: Parameter) -> Gate:
        gate = self.gate
        for slot, value in zip(self.slots, [*values, *self.constants]):
            if slot.role == "gate":
                gate = _gate_with(slot, value, gate)
        return gate

    def part(self, which: int) -> Model:
        return Named(self.slots, (self.sources[which],), self.gate, self.constants, self.factors[which, None])


class Request(NamedTuple):
    """The keywords of `fit`."""

    gate: Gate | None
    initial: Label
    free: Sequence[str] | None
    fixed: Numbers
    guess: Numbers
    bounds: Mapping[str, Range] | None
    factors: Mapping[str, Numeric] | None
    separate: list[str]


def named(passages: list[Passage], request: Request, log_times: Vector) -> Problem:
    """`log_times` holds those of a short, a typical and a long measurement."""
    gate, initial, free = request[:3]
    if gate is not None and initial is not None:
        raise InputError("A gate has its own initial state, so give `gate` or `initial`, not both.")
    template = Gate(1.0, 1.0, "equilibrium" if initial is None else initial) if gate is None else single(gate)
    template = replaced(template, kinetics=in_model_order(passages[0], template.kinetics))
    # This checks the gate against each walk, and keeps what the gate needs of it.
    passages = [ReactionTime(passage, template).passage for passage in passages]
    catalogue = _Catalogue(passages, template)
    held = _by_slot(request.fixed, catalogue)
    guessed = _by_slot(request.guess, catalogue)
    for slot, value in (*held.items(), *guessed.items()):
        check = non_negative if _may_be_zero(slot) and slot not in guessed else positive
        if check(value, f"The parameter {slot.name}") > 1 and slot.below_one:
            raise InputError(f"{slot.name} must be within its range, not {value!r}.")
    rates = [slot for slot in catalogue.present if slot.role == "gate" and slot not in held]
    slots = [slot for slot in rates if _is_usually_free(template, catalogue.present[slot])]
    if free is not None:
        slots = list(dict.fromkeys(map(catalogue.find, [free] if isinstance(free, str) else free)))
    separate = {catalogue.find(name): name.strip() for name in request.separate}
    slots += [slot for slot in separate if slot not in slots]
    _check_choice(slots, held, guessed, rates if gate is None else [], passages[0])
    factors = {
        catalogue.find(name): positive(x, "Each factor") for name, x in (request.factors or {}).items()
    }
    constants = held | {slot: catalogue.present[slot] for slot in factors if slot not in (*slots, *held)}
    every = (*slots, *constants)
    table = np.ones((len(passages), len(slots) + len(constants)))
    for slot, values in factors.items():
        if values.shape != (len(passages),):
            raise InputError(
                f"factors needs {len(passages)} numbers for {slot.name}, one for each condition."
            )
        table[:, every.index(slot)] = values
    if gate is not None:
        guessed = {slot: catalogue.present[slot] or np.nan for slot in slots} | guessed
    rebuilds = any(slot.role in _OF_THE_WALK for slot in every)
    sources = tuple(cast(Walk, one.ungated.walk()) if rebuilds else one for one in passages)
    model = Named(every, sources, template, np.array(list(constants.values()), float), table)
    unknowns = [
        _unknown(slot, catalogue.present[slot], guessed.get(slot, np.nan), log_times, table[:, k])
        for k, slot in enumerate(slots)
    ]
    bounds = request.bounds and {catalogue.find(name).name: pair for name, pair in request.bounds.items()}
    by_name: dict[str, Parameter] = {slot.name: np.array(value) for slot, value in constants.items()}
    positions = flattened({slot.name: () for slot in slots})
    ranges = ranges_in(bounds, positions, by_name)
    unknowns = [_within(one, bounded(one, ranges.get(one.name))) for one in unknowns]
    events = [slot for slot in every if slot.role == "hazard"]
    rates_of_events = [np.array(constants.get(slot, 1.0)) for slot in events]
    laws = [_with_values(events, rates_of_events, passage, template) for passage in passages]
    problem = Problem(model, unknowns, positions, by_name, {}, laws)
    if {"alpha", "beta"} <= {slot.name for slot in slots}:
        problem.derived["alpha/beta"] = rate_ratio
    return with_separate(problem, {slot.name: name for slot, name in separate.items()}, len(passages))


def _may_be_zero(slot: Slot) -> bool:
    rate = slot.name.partition(":")[0]  # Without its target.
    return (
        slot.role in ("gate", "mobility", "hazard")
        and slot.name != "q"
        and rate not in ("beta", "reaction_rate")
    )


def _by_slot(numbers: Numbers, catalogue: "_Catalogue") -> dict[Slot, float]:
    found = {}
    for name, value in numbers_in(numbers).items():
        if value.ndim:
            raise InputError(f"The parameter {name} must be one plain number. Only a function takes arrays.")
        found[catalogue.find(name)] = float(value)
    return found


def default_free(gate: Gate | None, passage: Passage) -> list[str]:
    """Return the names of the rates of a gate that a fit frees unless it is told otherwise."""
    gate = gate or Gate(1.0, 1.0)
    return [slot.name for slot, value in _of_gate(gate, passage).items() if _is_usually_free(gate, value)]


def _is_usually_free(gate: Gate, rate: float) -> bool:
    """A rate of 0 is part of the model if the gate has many states, or differs by node."""
    return rate > 0 or (paper_gates(gate.kinetics).two_state and not isinstance(gate.kinetics, NodeGates))


def _check_choice(
    free: list[Slot], held: Iterable[Slot], guessed: Iterable[Slot], needed: list[Slot], passage: Passage
) -> None:
    misused = [slot for slot in held if slot in free] + [slot for slot in guessed if slot not in free]
    if misused:
        slot = misused[0]
        raise InputError(
            f"{slot.name} cannot be both free and fixed, and only a free parameter takes a guess."
        )
    if not free:
        raise InputError("No parameter is free. For the likelihood alone, use log_likelihood.")
    unset = [slot.name for slot in needed if slot not in free]
    if unset:
        raise InputError(
            f"{unset[0]} is neither free nor fixed. Add it to `free`, or give its value in `fixed`."
        )
    if {"gamma", "dwell"} <= {slot.role for slot in (*free, *held)}:
        raise InputError("gamma makes the dwell exponential, so it cannot go with a parameter of the dwell.")
    edges = [place for slot in (*free, *held) if slot.role == "edge" for place in slot.place]
    if len(set(edges)) < len(edges):
        raise InputError("An edge is named twice: A<->B is both A->B and B->A.")
    walk = passage.ungated.walk()
    if walk is not None and sum(slot.role == "start" for slot in free) == walk.setup.places.starts.size:
        raise InputError("The weights of the starts are relative, so at least one of them must not be free.")


def _unknown(slot: Slot, present: float, guess: float, log_times: Vector, factors: Vector) -> Unknown:
    """Its range follows the data's own scale of time."""
    if slot.role in _OF_THE_WALK:
        present = present or 1.0
        unknown = Unknown(slot.name, guess=present if np.isnan(guess) else guess).around_guess()
        return unknown._replace(present=float(np.log(present)))
    unknown = Unknown(slot.name, (0.0, 1.0 if slot.below_one else np.inf))
    unknown = unknown._replace(guess=min(guess, 0.99) if slot.below_one else guess)
    given = unknown.coordinate(float(np.clip(present, 0.01, 0.99)) if slot.below_one else present)
    if slot.unit == 0:
        reach = 8.0 if slot.below_one else 4.0
        given = float(np.clip(given, -reach, reach))
        return unknown._replace(
            edges=(-reach, reach), trials=(given - 1, given + 1), present=given, slack=1.0
        )
    short, typical, long = slot.unit * log_times - np.log(factors).mean()
    edges = min(short, long) - 16, max(short, long) + 16
    sooner, later = _TRIALS.get(slot.name if slot.role == "hazard" else slot.role, (-1, 8))
    return unknown._replace(
        edges=edges,
        trials=(typical - slot.unit * sooner, typical - slot.unit * later),
        present=float(np.clip(given, *edges)) if slot.role != "gate" and present > 0 else np.nan,
    )


def _within(usual: Unknown, changed: Unknown) -> Unknown:
    """An unknown whose bounds the user has narrowed."""
    if changed.bounds == usual.bounds:
        return usual
    low = max(changed.bounds[0], usual.bounds[0])
    high = min(changed.bounds[1], usual.bounds[1])
    if not low < high:
        raise InputError(
            f"The bounds of {usual.name} must overlap {usual.bounds[0]:g} to {usual.bounds[1]:g}."
        )
    guess = usual.natural(float(np.mean(usual.trials))) if np.isnan(usual.guess) else usual.guess
    guess = guess if low < guess < high else min(2 * low or np.inf, (low + high) / 2)
    return Unknown(usual.name, (low, high), guess).around_guess()


def _of_gate(gate: Gate, passage: Passage) -> dict[Slot, float]:
    kinetics = paper_gates(gate.kinetics)
    is_by_hop = isinstance(gate.kinetics, HopGate)
    walk = passage.ungated.walk()
    owners: Sequence[Label] = passage.targets
    if isinstance(gate.kinetics, NodeGates) and walk is not None:
        owners = cast(Network, walk.network).labels
    rates = kinetics.rates
    found = {}
    for *which, before, after in np.ndindex(rates.shape):
        if before == after:
            continue
        name = f"{kinetics.states[before]}->{kinetics.states[after]}"
        if kinetics.two_state:
            name = (("p", "q") if is_by_hop else ("alpha", "beta"))[before]
        place = (*which, before, after)
        suffix = f":{owners[which[0]]}" if which else ""
        found[Slot(name + suffix, "gate", place, 0 if is_by_hop else -1, is_by_hop)] = float(rates[place])
    return found


def _of_events(passage: Passage, gate: Gate) -> dict[Slot, float]:
    """A rate that the model lacks is 0 here. One that differs by node or by target has no name."""
    rates = {name: getattr(passage.ungated.hazards, name) for name in _HAZARDS}
    found = {
        Slot(name, "hazard", (), -1): 0.0 if rate is None else float(rate)
        for name, rate in rates.items()
        if np.ndim(rate) == 0
    }
    walk = passage.ungated.walk()
    if walk is not None:
        factors = {} if walk.setup.motion is None else walk.setup.motion.mobility
        for place, state in enumerate(gate.states):
            found[Slot(f"mobility.{state}", "mobility", (place,), 0)] = float(factors.get(state, 1.0))
    return found


class _Catalogue:
    """The parameters that all the passages have, with their present values in the first."""

    def __init__(self, passages: list[Passage], gate: Gate):
        self._walks = [one.ungated.walk() for one in passages]
        each = [_of_laws(one) | _of_events(one, gate) for one in passages]
        self.present = _of_gate(gate, passages[0]) | {
            slot: value for slot, value in each[0].items() if all(slot in other for other in each)
        }

    def find(self, name: str) -> Slot:
        """A bare name such as "rate" is that of the waiting law or, without one, of the excursion."""
        name = str(name).strip()
        by_name = {slot.name.replace(" ", ""): slot for slot in self.present}
        for prefix in ("", "waiting.", "excursion."):
            slot = by_name.get(prefix + name.replace(" ", ""))
            if slot:
                return slot
        if "->" not in name and not name.startswith(("start:", "start.")):
            raise InputError(
                f"This model has no parameter {name!r}. {suggest(name, by_name)} An edge is A->B, and the "
                "weight of a start is start:A. The waiting law has parameters only if it is one built-in law "
                "on all nodes. For rates that differ by node or by target, fit a function."
            )
        if not all(walk is not None and isinstance(walk.network, Network) for walk in self._walks):
            raise InputError(
                f"{name!r} is no rate of the gate. {suggest(name, by_name)} Edges and starts can be fitted "
                "only in an exact passage of a network, as solve_passage gives it."
            )
        (slot, value), *others = (_of_walk(name, cast(Walk, walk)) for walk in self._walks)
        if any(other != slot for other, _ in others):
            raise InputError(f"{name} can be shared only by walks that have it in the same place.")
        self.present[slot] = value
        return slot


def _of_laws(passage: Passage) -> dict[Slot, float]:
    found = {}
    for role in ("waiting", "first", "excursion", "dwell"):
        law = _law_in(passage, role)
        if isinstance(law, Parametric):
            for position, (name, value) in enumerate(parameters(law).items()):
                below_one = isinstance(law, MittagLeffler) and name == "exponent"
                found[Slot(f"{role}.{name}", role, (position,), law.time_powers[name], below_one)] = float(
                    value
                )
    dwell = passage.ungated.dwells.at(0)
    return found | {
        Slot("gamma", "gamma", (), -1): float(dwell.rate) if isinstance(dwell, Exponential) else 0.0
    }


def _of_walk(name: str, walk: Walk) -> tuple[Slot, float]:
    network = cast(Network, walk.network)
    topology = network.topology
    labels = network.topology.labels
    if name.startswith(("start:", "start.")):
        node = labels.find(name[6:].strip(), "start")
        for place in np.flatnonzero(walk.setup.places.starts == node).tolist():
            return Slot(f"start:{labels.distinct(node)}", "start", (place,), 0), float(
                walk.layout.shares[place]
            )
        raise InputError(f"{name[6:]!r} is not a start of the walk. Give it a weight above 0 there.")
    arrow = "<->" if "<->" in name else "->"
    ends = [labels.find(text.strip()) for text in name.removeprefix("edge:").split(arrow, 1)]
    places = []
    for source, destination in dict.fromkeys([tuple(ends), tuple(ends[::-1])][: len(arrow) - 1]):
        row = slice(*topology.indptr[source : source + 2])
        found = np.flatnonzero(topology.indices[row] == destination)
        if not found.size:
            raise InputError(
                f"The network has no edge from {labels.distinct(source)!r} "
                f"to {labels.distinct(destination)!r}."
            )
        places.append(int(row.start + found[0]))
    written = ("edge:" if name.startswith("edge:") else "") + arrow.join(
        str(labels.distinct(node)) for node in ends
    )
    return Slot(written, "edge", tuple(places), 0), float(network.weights[places[0]])


def _law_in(passage: Passage, role: str) -> Law | None:
    if role == "waiting":
        return passage.ungated.waiting_law()
    if role == "dwell":
        return passage.ungated.dwells.at(0)
    return getattr(given_legs(passage), role, None)


def _with_values(slots: Sequence[Slot], values: Sequence[Scalar], source: Passage | Walk, gate: Gate) -> Law:
    pairs = sorted(zip(slots, values), key=lambda pair: _ROLES.index(pair[0].role))
    passage = solve_passage(_walk_with(pairs, source, gate)) if isinstance(source, Walk) else source
    for slot, value in pairs:
        if slot.role == "gate":
            gate = _gate_with(slot, value, gate)
        elif slot.role == "gamma":
            passage = passage.with_dwell(_replaced(Exponential(), 0, value))
        elif slot.role == "dwell":
            dwells = map(passage.ungated.dwells.at, range(len(passage.targets)))
            passage = passage.with_dwell([_replaced(law, slot.place[0], value) for law in dwells])
        elif slot.role == "waiting":
            passage = passage.with_waiting(_replaced(_law_in(passage, "waiting"), slot.place[0], value))
        elif slot.role in ("first", "excursion"):
            legs = given_legs(passage)
            field = "given_first" if slot.role == "first" else slot.role
            law = _replaced(getattr(legs, slot.role), slot.place[0], value)
            passage = replaced(
                passage, ungated=replaced(passage.ungated, _legs=replaced(legs, **{field: law}))
            )
        elif slot.role == "hazard":
            passage = replaced(passage, ungated=passage.ungated.with_hazards({slot.name: _leaf(value)}))
    return ReactionTime(passage, gate)


def _gate_with(slot: Slot, value: Scalar, gate: Gate) -> Gate:
    return with_rates(gate, _set(paper_gates(gate.kinetics).rates, slot.place, value))


def _walk_with(pairs: Sequence[tuple[Slot, Scalar]], walk: Walk, gate: Gate) -> Walk:
    mobility = {gate.states[slot.place[0]]: value for slot, value in pairs if slot.role == "mobility"}
    walk = with_mobility(walk, mobility)
    network = cast(Network, walk.network)
    weights = network.weights
    shares = walk.layout.shares
    for slot, value in pairs:
        if slot.role == "edge":
            weights = _set(weights, list(slot.place), value)
        elif slot.role == "start":
            shares = _set(shares, slot.place, value)
    setup = replaced(walk.setup, starts=Starts(shares))
    return replaced(walk, network=Network(weights, network.topology), setup=setup)


def _set(array: Parameter, place: tuple[int, ...] | list[int], value: Scalar) -> Parameter:
    here = np.zeros(array.shape, bool)
    here[place] = True
    return cast(Parameter, namespace(value, array).where(here, value, array))


def _replaced(law: Tree, position: int, value: Scalar) -> Law:
    leaves, structure = jax.tree.flatten(law)
    leaves[position] = _leaf(value)
    return cast(Law, jax.tree.unflatten(structure, leaves))


def _leaf(value: Scalar) -> Parameter:
    return value if isinstance(value, jax.Array) else np.asarray(value)
