"""The density and the distribution function long before a typical reaction, as a JAX function.

They are then far below the absolute error of an inversion, and may be below the smallest float.
"""

import jax.numpy as jnp

from ...base.types import Reals
from ...laws.transform import Curve, Curves, LogCurve
from ...markov import series
from ...tracing.arrays import floats
from ...tracing.compiling import compiled
from .base import DeviceChain

_log_curves = compiled(series.log_curves)


class SeriesChain(DeviceChain):
    def description(self) -> str:
        return "uniformisation of the Markov chain of node and gate state"

    def log_curves(self, curves: Curves, t: Reals) -> LogCurve:
        """The error is infinite at late times, and for the survival."""
        chain = self.chain()
        transitions = chain.transitions
        counted = jnp.append(jnp.zeros(chain.size), floats(self.counted_exits()))
        edges = series.Edges(transitions.sources, transitions.destinations, floats(chain.rates))
        t = jnp.where(curves == Curve.SURVIVAL, 0, floats(t))
        value, error = _log_curves(edges, floats(chain.initial), counted, t, curves == Curve.CDF)
        return self.conditioned(LogCurve(value, error))
