"""The terms of a likelihood with their derivatives: by Laplace inversion, or from the model's chain."""

import abc
import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Integer

from ..base.types import Matrix, Parameter, Reals, Scalar, Stored, Tree, Vector
from ..laws.base import Law, transform_of
from ..laws.sample import emphasised
from ..laws.transform import Curve
from ..markov.chain import reachable
from ..markov.host_squaring import Linear, product, propagate
from ..markov.projection import DualChain
from ..model.chain import Transitions
from ..solvers.chain.host import HostChain
from ..theory.reaction import ReactionTime
from ..tracing.compiling import compiled
from ..tracing.signals import exploring
from ..tracing.trees import Memo
from .likelihood import log_terms, on_target
from .models import Model, on_device, opened
from .terms import ANYWHERE, Terms, TermsByTarget

# Terms are inverted this many at a time, so that one compiled function serves all data.
_CHUNK = 32
_CHUNK_OF_FORMULAS = 1024
# A chain is projected past the first number of states. Neither it nor its projection may pass the second.
_SMALL_CHAIN = 80
_LARGEST_DENSE = 600
_LEAST_LOG = -700.0
_chains = Memo()


class Setting(NamedTuple):
    """Where a model is evaluated."""

    values: Float[Stored, " free"]
    steps: Float[Stored, " free"]  # Derivatives are in these units. If it is empty, none are taken.
    is_gated: Parameter = np.array(True)
    emphasis: Float[Stored, " batches"] | None = None  # Of the samples in it, for the jackknife.


class Evaluated(NamedTuple):
    """The logarithm of each term without its weight, for one target after another."""

    value: Vector
    slopes: Matrix
    doubtful: np.ndarray


def _undefined(terms: int, free: int) -> Evaluated:
    return Evaluated(np.full(terms, np.nan), np.zeros((terms, free)), np.zeros(terms, bool))


def laws_at(model: Model, setting: Setting) -> list[Law]:
    with exploring():
        laws = [opened(law, setting.is_gated) for law in model.laws(setting.values)]
    return laws if setting.emphasis is None else emphasised(laws, setting.emphasis)


def differentiated(model: Model, setting: Setting, function: Callable[[list[Law]], Tree]) -> Tree:
    """The Jacobian of a function of the laws, and its own auxiliary result."""

    def at(move: Reals) -> Tree:
        values = setting.values + setting.steps * move if move.size else setting.values
        return function(laws_at(model, setting._replace(values=values)))

    return jax.jacfwd(at, has_aux=True)(jnp.zeros(setting.steps.shape))


class Evaluator(abc.ABC):
    @abc.abstractmethod
    def __call__(self, setting: Setting, wanted: Sequence[TermsByTarget], effort: float) -> list[Evaluated]:
        """`wanted` has the terms of each data set."""

    def sharper(self) -> "Evaluator | None":
        """One to check this one against, unless it knows its own error."""
        return None


def _differentiated_terms(
    model: Model, setting: Setting, terms: Terms, target: Integer[Stored, ""] | int, effort: Scalar
) -> Tree:
    def evaluate(laws: list[Law]) -> Tree:
        value, _, doubtful = log_terms(on_target(transform_of(laws[0]), target), terms, effort)
        return value, (value, doubtful)

    slopes, (value, doubtful) = differentiated(model, setting, evaluate)
    return value, slopes, doubtful


class ByInversion(Evaluator):
    """For any law."""

    def __init__(self, model: Model, sets: int, chunk: int = _CHUNK):
        self._parts = [on_device(model.part(which)) for which in range(sets)]
        self._chunk = chunk
        self._terms = model.compiler(_differentiated_terms)

    def __call__(self, setting: Setting, wanted: Sequence[TermsByTarget], effort: float) -> list[Evaluated]:
        results = []
        for part, by_target in zip(self._parts, wanted):
            chunks = [_undefined(0, setting.steps.size)]
            for target, terms in by_target.items():
                size = terms.times.size
                place = target if target == ANYWHERE else np.array(target)
                for begin in range(0, size, self._chunk):
                    some = terms.at(np.minimum(np.arange(begin, begin + self._chunk), size - 1))
                    found = jax.device_get(self._terms(part, setting, some, place, np.array(effort)))
                    chunks.append(Evaluated(*(column[: size - begin] for column in found)))
            results.append(Evaluated(*map(np.concatenate, zip(*chunks))))
        return results


class Chains(NamedTuple):
    """A model whose waits are all exponential. JAX differentiates only its rates, which compiles quickly."""

    rates: Callable[[Setting], Tree]
    transitions: list[Transitions]

    @staticmethod
    def of(model: Model, laws: Sequence[Law], setting: Setting) -> "Chains | None":
        """`laws` are the model's at some values."""
        if setting.emphasis is not None or not all(map(_has_chain, laws)):
            return None
        if model.is_written:
            return Chains._compiled(model, setting)
        return _chains.of_arrays("chains", model, lambda: Chains._compiled(model, setting))

    @staticmethod
    def _compiled(model: Model, setting: Setting) -> "Chains | None":
        transitions: list[Transitions] = []
        suits: list[bool] = []

        def numbers(laws: list[Law]) -> Tree:
            times = [law for law in laws if isinstance(law, ReactionTime)]
            chains = [HostChain(time.problem()).chain() for time in times]
            transitions[:] = [chain.transitions for chain in chains]
            # A large network that no parameter changes is quicker as its few modes.
            suits[:] = [
                chain.size <= _SMALL_CHAIN or time.passage.ungated.keeps_network()
                for chain, time in zip(chains, times)
            ]
            values = [jnp.append(chain.rates, chain.initial) for chain in chains]
            return values, values

        rates = compiled(lambda setting: differentiated(model, setting, numbers))
        rates(setting)
        return Chains(rates, transitions) if all(suits) else None

    def at(self, setting: Setting, by_target: Sequence[bool]) -> Iterator[DualChain | None]:
        """None where the rates are not numbers."""
        jacobians, values = jax.device_get(self.rates(setting))
        for transitions, jacobian, value, apart in zip(self.transitions, jacobians, values, by_target):
            dual = np.vstack([value, jacobian.T])
            yield _dual_chain(transitions, dual, apart) if np.isfinite(dual).all() else None


def _has_chain(law: Law) -> bool:
    if type(law) is not ReactionTime or law.gate.kinetics.is_sweep:
        return False
    return HostChain(law.problem()).refusal() is None


def _dual_chain(transitions: Transitions, dual: Matrix, by_target: bool) -> DualChain:
    """From the rates and the initial distribution, with their derivatives. It keeps the states that can be
    entered, and unless `by_target` it has one exit for all targets."""
    rates, initial = np.split(dual, [transitions.sources.size], axis=1)
    width = initial.shape[1]
    used = rates.any(axis=0)
    ends = transitions.sources[used], transitions.destinations[used]
    graph = sp.csr_array((np.ones(used.sum()), ends), shape=(width, width))
    entered = reachable(graph, np.flatnonzero(initial.any(axis=0)))[: transitions.size]
    size = int(entered.sum())
    exits = np.arange(width - transitions.size)
    place = np.append(
        np.maximum(np.cumsum(entered) - 1, 0), size + (exits if by_target else exits == exits[-1])
    )
    used &= entered[transitions.sources]
    begin = np.array([np.bincount(place, row) for row in initial])
    return DualChain(
        size, place[transitions.sources[used]], place[transitions.destinations[used]], rates[:, used], begin
    )


class ByChain(Evaluator):
    def __init__(self, model: Model, chains: Chains, depth: int = 3):
        self._model = model
        self._chains = chains
        self._depth = depth
        self._dimensions = [0]  # Of the projections in the latest call.

    def __call__(self, setting: Setting, wanted: Sequence[TermsByTarget], effort: float) -> list[Evaluated]:
        self._dimensions = [0]
        results = []
        for chain, by_target in zip(
            self._chains.at(setting, [set(one) != {ANYWHERE} for one in wanted]), wanted
        ):
            targets = np.repeat(list(by_target), [terms.times.size for terms in by_target.values()] or 0)
            results.append(_undefined(targets.size, setting.steps.size))
            # The second error is that of a singular factor.
            with contextlib.suppress(FloatingPointError, RuntimeError), np.errstate(all="ignore"):
                if chain is not None and by_target:
                    terms = Terms(*map(np.concatenate, zip(*by_target.values())))
                    results[-1] = _paired(_curves(self._linear(chain, terms), terms, targets), terms)
        return results

    def _linear(self, chain: DualChain, terms: Terms) -> Linear:
        times = np.asarray(terms.times)[(terms.times > 0) & (terms.times < np.inf)]
        span = (float(times.min()), float(times.max())) if times.size else (1.0, 1.0)
        if chain.size <= max(_SMALL_CHAIN, min(_LARGEST_DENSE, 1.5 * chain.dimension(span, self._depth))):
            return chain.dense()
        self._dimensions.append(chain.dimension(span, self._depth))
        return chain.projected(span, self._depth)

    def sharper(self) -> Evaluator | None:
        if 1.5 * max(self._dimensions) > _LARGEST_DENSE:
            return ByInversion(self._model, len(self._chains.transitions))
        deeper = ByChain(self._model, self._chains, (3 * self._depth + 1) // 2)
        return deeper if max(self._dimensions) else None


def evaluator_for(model: Model, laws: Sequence[Law], setting: Setting) -> Evaluator:
    chains = Chains.of(model, laws, setting)
    if chains is not None:
        return ByChain(model, chains)
    has_formulas = all(len(transform_of(law).closed_forms()) == len(Curve) for law in laws)
    return ByInversion(model, len(laws), _CHUNK_OF_FORMULAS if has_formulas else _CHUNK)


def _curves(chain: Linear, terms: Terms, targets: Integer[np.ndarray, " terms"]) -> Evaluated:
    curves = np.asarray(terms.curves)
    t = np.asarray(terms.times)
    size = chain.flows.shape[1]
    exits = chain.flows[..., size:]
    anywhere = targets == ANYWHERE
    is_last = t == np.inf
    can_lose = exits[..., -1].any() or chain.begin[..., -1].any()
    to_come = (curves == Curve.SURVIVAL) & ~anywhere
    (waiting, ended, scale), finally_ = propagate(
        chain, np.where(is_last, 0, np.maximum(t, 0)), bool((can_lose and is_last.any()) or to_come.any())
    )
    chosen = np.where(
        anywhere[:, None],
        np.arange(exits.shape[2]) < exits.shape[2] - 1,
        targets[:, None] == np.arange(exits.shape[2]),
    )
    later = product(waiting, finally_)
    ended[:, is_last] += later[:, is_last]
    left = waiting @ (np.ones(size) if chain.mass is None else chain.mass) * ~is_last
    is_lossy = (curves == Curve.SURVIVAL) & anywhere & (ended[0, :, -1] > 0)
    dual = np.select(
        [curves == Curve.PDF, curves == Curve.CDF, to_come, is_lossy],
        [
            *((x * chosen).sum(axis=2) for x in (product(waiting, exits), ended, later)),
            left * np.exp(scale) + ended[..., -1],
        ],
        left,
    )
    certain = (t < 0) | (is_last & (curves == Curve.CDF) & (not can_lose))
    dual[:, certain] = np.eye(len(dual), 1)
    value = np.log(np.abs(dual[0])) + np.where(is_lossy | (curves == Curve.CDF), 0, scale)
    doubtful = (dual[0] <= 0) & (t > 0) & ~is_last
    value = np.where(dual[0] <= 0, np.where(doubtful, _LEAST_LOG + np.minimum(scale, 0), -np.inf), value)
    return Evaluated(value, np.where(dual[0] > 0, dual[1:] / dual[0], 0).T, doubtful)


def _paired(single: Evaluated, terms: Terms) -> Evaluated:
    """As in `log_terms`."""
    following = np.roll(single.value, -1)
    gap = np.where(
        terms.paired & (following > -np.inf), np.minimum(following - single.value, -1e-13), -np.inf
    )
    slopes = (single.slopes - np.exp(gap)[:, None] * np.roll(single.slopes, -1, axis=0)) / -np.expm1(gap)[
        :, None
    ]
    return Evaluated(single.value + np.log(-np.expm1(gap) * terms.factors), slopes, single.doubtful)
