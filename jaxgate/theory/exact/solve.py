"""The exact ungated passage: choose the cheapest method that reaches the accuracy."""

import contextlib
import functools

import numpy as np

from ..._arrays import is_traced, known_value
from ..._errors import InputError, SolverError
from ...laws.base import Law
from ...laws.parametric import Exponential
from ...model.legs import Legs, Subordinated
from ...model.line import Line
from ...model.moves import moves_of
from ...model.passage import Passage, passage_of
from ...model.waiting import Waiting
from ...model.walk import Walk
from .callback import HostSolver
from .direct import Direct, Parts, Solver
from .elimination import Elimination
from .line import LineHops
from .reduction import METASTABLE, Reduction
from .sparse import HYBRID, SparseChain, SparseSystem, one_thread

_MOST_TARGETS = 128
_MOST_REDUCED_TARGETS = 16
# Sharper waiting laws take the transform to points at which a reduction is not checked.
_SHARPEST_REDUCED = 16


def solve_passage(walk: Walk) -> Passage:
    """The ungated passage with no sampling noise. It is differentiable in the laws and the weights.

    Raises `SolverError` where it cannot reach its accuracy in reasonable time and memory.
    """
    if not isinstance(walk, Walk):
        raise InputError(f"solve_passage needs a Walk, not {type(walk).__name__}.")
    if isinstance(walk.network, Line):
        offsets = (walk._places.starts - walk._places.targets[0]).astype(float)
        return passage_of(
            walk, Subordinated(LineHops(walk.network, offsets, walk._shares), walk._waiting.at(0))
        )
    if len(walk.targets) > _MOST_TARGETS:
        raise SolverError(f"The exact solver takes at most {_MOST_TARGETS} targets. Use simulate.")
    parts = Parts.of(moves_of(walk))
    chain = SparseChain(parts.rows, parts.columns, walk._transit.size)
    with contextlib.suppress(SolverError), one_thread():
        if (legs := _reduced(walk, parts, chain)) is not None:
            return passage_of(walk, legs)
    return passage_of(walk, _direct(walk, parts, _solver(parts, chain), walk._waiting))


def _reduced(walk: Walk, parts: Parts, chain: SparseChain) -> Legs | None:
    transit, network = walk._transit, walk.network
    if is_traced(parts) or chain.size == 0 or len(walk.targets) > _MOST_REDUCED_TARGETS:
        return None
    shared = walk._waiting.shared(transit)
    rates = walk._waiting.rates(transit) if shared is None else np.ones(chain.size)
    if rates is None or is_traced(rates):
        return None
    if shared is not None and shared._traits().sharpness > _SHARPEST_REDUCED and chain.size <= 2000:
        return None
    assert not isinstance(network, Line)
    strengths, weights = network._strengths()[transit], network.adjacency()
    reduction = Reduction(
        parts, chain, 1 / np.asarray(rates), None if (weights != weights.T).nnz else strengths
    )
    plan = functools.cache(lambda: _cheap_plan(parts, chain))

    def fallback(waiting: Law) -> Legs | None:
        solver = plan() if chain.size <= 5000 else None
        if solver is None or (shared is None and waiting is not unit):
            return None
        return _direct(walk, parts, solver, walk._waiting if shared is None else Waiting((waiting,)))

    unit = Exponential(1.0)
    return Subordinated(reduction.modes(fallback), unit if shared is None else shared, shared is not None)


def _cheap_plan(parts: Parts, chain: SparseChain) -> Elimination | None:
    return Elimination.plan(parts.rows, parts.columns, chain.size, 600, 2e6)


def _solver(parts: Parts, chain: SparseChain) -> Solver:
    # The derivative of a long elimination takes far longer to compile than a factorisation takes to run.
    if not (is_traced(parts) and chain.size > 1000) and (plan := _cheap_plan(parts, chain)) is not None:
        return plan
    chances, exits = known_value(parts.chances), known_value(parts.exits)
    trouble = SolverError(
        f"This network is too metastable to factorise, and too large to eliminate. {HYBRID}"
    )
    try:
        if chances is None or exits is None:
            if chain.size > 1000:
                return HostSolver(chain)
        else:
            system = SparseSystem(chain, chances.astype(float), exits.sum(axis=1, dtype=float))
            # Derivatives through a factorisation lose as many digits as there are in the number of hops.
            if 0 < system.solve(np.ones(chain.size)).max() < METASTABLE / 100:
                return HostSolver(chain)
    except SolverError as error:
        trouble = error
    if (plan := Elimination.plan(parts.rows, parts.columns, chain.size, 2000, 2e7)) is None:
        raise trouble
    return plan


def _direct(walk: Walk, parts: Parts, solver: Solver, waiting: Waiting) -> Direct:
    exponents = known_value(waiting.tail(walk._transit).exponent)
    if exponents is not None:
        by_node = np.full(walk._reach.alive.size, np.inf)
        by_node[walk._transit] = exponents
        exponents = walk._reach.least(by_node, np.inf)
    return Direct(parts, solver, waiting, walk._transit, exponents)
