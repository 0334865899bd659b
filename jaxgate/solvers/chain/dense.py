"""The curves of a small chain as a JAX function, from powers of its dense propagator."""

import jax.numpy as jnp
import numpy as np

from ...base.types import Parameter, Reals
from ...laws.transform import Curves, LogCurve
from ...markov import squaring
from ...model.chain import Chain
from ...tracing.arrays import floats, summed_by
from ...tracing.compiling import compiled
from .base import DeviceChain


class DenseChain(DeviceChain):
    def description(self) -> str:
        return "scaling and squaring of the Markov chain of node and gate state"

    def log_curves(self, curves: Curves, t: Reals) -> LogCurve:
        rates, initial = _as_matrix(self.chain(), self.counted_exits())
        return self.conditioned(_squared(rates, initial, curves, t, self.problem.chosen is not None))


def _as_matrix(chain: Chain, counted: Parameter) -> tuple[Reals, Reals]:
    """Return the rates and the initial distribution, with two exits: those that count, and the rest."""
    size = chain.size
    width = chain.initial.size
    places = chain.transitions.sources * width + chain.transitions.destinations
    table = jnp.reshape(floats(summed_by(places, chain.rates, size * width)), (size, width))
    table = jnp.vstack([table, floats(chain.initial)])
    marks = floats(counted)[None]
    exits = [jnp.sum(table[:, size:] * part, axis=1) for part in (marks, 1 - marks)]
    table = jnp.column_stack([table[:, :size], *exits])
    return table[:-1], table[-1]


@compiled
def _squared(rates: Reals, initial: Reals, curves: Curves, t: Reals, to_come: bool) -> LogCurve:
    value, error = squaring.log_curves(rates, initial, floats(t), to_come)
    each = np.arange(len(t))
    return LogCurve(value[curves, each], error[curves, each])
