"""The choice of an evaluator: the model's chain where that suits, and else the law's own methods."""

import math

from ...laws.base import Law, transform_of
from ...model.chain import Chain
from ...solvers.chain.host import HostChain
from ...theory.reaction import ReactionTime
from ...tracing.trees import Memo
from ..likelihood import has_formulas
from ..models import Problem
from ..thresholds import (
    DEEPENING,
    FIRST_DEPTH,
    LARGEST_DENSE,
    SMALL_CHAIN,
    TERMS_A_FORMULA,
    TERMS_AN_INVERSION,
)
from .base import Evaluator, MeansEvaluator, Setting
from .by_chain import ByChain
from .by_law import ByLaw, MeansByLaw
from .chain_means import MeansByChain
from .chains import Chains

_known_chains = Memo()


def evaluator_for(problem: Problem, setting: Setting, usual_terms: int) -> Evaluator:
    """Return the quickest way to the terms of a likelihood.

    Any `setting` of the model will do. `usual_terms` is the most that a data set has in most calls.
    """
    chains = _chains_if_they_suit(problem, setting)
    if chains is not None:
        return ByChain(chains, FIRST_DEPTH, usual_terms)
    is_quick = all(has_formulas(transform_of(law)) for law in problem.laws)
    return ByLaw(problem.model, len(problem.laws), TERMS_A_FORMULA if is_quick else TERMS_AN_INVERSION)


def sharper_than(evaluator: Evaluator, problem: Problem) -> Evaluator | None:
    """Return an evaluator to check the latest call of this one against, unless that knew its own error."""
    if not (isinstance(evaluator, ByChain) and evaluator.largest_projection):
        return None
    if DEEPENING * evaluator.largest_projection > LARGEST_DENSE:
        return ByLaw(problem.model, len(problem.laws), TERMS_AN_INVERSION)
    return ByChain(evaluator.chains, math.ceil(DEEPENING * evaluator.depth), evaluator.usual_terms)


def means_evaluator_for(problem: Problem, setting: Setting) -> MeansEvaluator:
    """Return the quickest way to the means. Any `setting` of the model will do."""
    chains = _chains_if_they_suit(problem, setting)
    sets = len(problem.laws)
    return MeansByLaw(problem.model, sets) if chains is None else MeansByChain(chains, sets)


def _chains_if_they_suit(problem: Problem, setting: Setting) -> Chains | None:
    if setting.emphasis is not None or not all(map(_has_chain, problem.laws)):
        return None

    def compile_chains() -> Chains | None:
        chains = Chains(problem.model, _suitable_chains)
        return chains if chains.exist(setting) else None

    if problem.model.is_written:
        return compile_chains()
    return _known_chains.of_arrays("chains", problem.model, compile_chains)


def _has_chain(law: Law) -> bool:
    if type(law) is not ReactionTime or law.gate.kinetics.is_sweep:
        return False
    return HostChain(law.problem()).refusal() is None


def _suitable_chains(laws: list[Law]) -> list[Chain]:
    """Return the chain of each law, or none if one is better solved in another way.

    The parameters of these laws are traced. A large network that none of them changes is quicker as its few
    modes.
    """
    chains = []
    for law in laws:
        assert isinstance(law, ReactionTime)
        chain = HostChain(law.problem()).chain()
        if chain.size > SMALL_CHAIN and not law.passage.ungated.keeps_network():
            return []
        chains.append(chain)
    return chains
