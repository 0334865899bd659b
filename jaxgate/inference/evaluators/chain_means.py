"""Means from the model's chain, by two of the host's sparse solves, which JAX differentiates."""

import jax
import jax.numpy as jnp
import numpy as np

from ...base.errors import SolverError
from ...base.types import Matrix, Reals, Tree, Vector
from ...markov.elimination import TooMuchFillIn
from ...markov.listed import ListedChain
from ...solvers.legs.callback import solve_on_host
from ...tracing.arrays import ratio, summed_by
from ..thresholds import MOST_PROFILED
from .base import MeansEvaluator, Setting
from .chains import Chains, Linearised
from .programs import shared_program


class MeansByChain(MeansEvaluator):
    def __init__(self, chains: Chains, sets: int):
        self._chains = chains
        self._sets = sets

    def __call__(self, setting: Setting) -> tuple[Vector, Matrix]:
        # In reverse mode all slopes cost two more solves with the same factors, so one program serves.
        shared = setting.sharing_a_program(MOST_PROFILED)
        means = np.full(self._sets, np.nan)
        slopes = np.zeros((self._sets, shared.steps.size))
        for which, linearised in enumerate(self._chains.at(shared, [False] * self._sets)):
            if linearised is None:
                continue
            try:
                means[which], slopes[which] = _differentiated_mean(linearised)
            except jax.errors.JaxRuntimeError as error:
                # A search may try rates that the host cannot solve. JAX passes on only the text of the error.
                if not any(kind.__name__ in str(error) for kind in (SolverError, TooMuchFillIn)):
                    raise
        return means, slopes[:, : setting.steps.size]


def _mean_if_reacted(chain: ListedChain) -> Reals:
    """Return the mean time of the walkers that react. The chain's first end stands for all reactions."""
    states = chain.is_live.size
    if states == 0:
        return jnp.zeros(())
    rates = jnp.where(chain.is_live[chain.sources], chain.rates, 0)
    ends = chain.ends[chain.destinations]
    exits = summed_by(chain.sources, rates[:, None] * ends, states)
    is_inner = ~ends.any(axis=1)
    columns = jnp.where(is_inner, chain.destinations, chain.sources)
    blocks = jnp.where(is_inner, rates, 0)[:, None, None]
    # A state that is not live has no transitions, so it needs a way out to keep the equations regular.
    absorption = jnp.where(chain.is_live, exits.sum(axis=1), 1)

    def solved(side: Reals) -> Reals:
        table = jnp.stack([absorption, side], axis=1)[:, None]
        return solve_on_host(jnp.asarray(chain.sources), columns, blocks, table, jnp.zeros(states, int))[
            :, 0, 0
        ]

    reacts = solved(jnp.asarray(exits[:, 0]))
    begin = jnp.asarray(chain.begin[:states])
    return ratio(begin @ solved(reacts), begin @ reacts + chain.begin @ chain.ends[:, 0])


@shared_program
def _differentiated_mean(linearised: Linearised) -> Tree:
    def at(move: Reals) -> Reals:
        return _mean_if_reacted(linearised.moved(move))

    return jax.value_and_grad(at)(jnp.zeros(linearised.free))
