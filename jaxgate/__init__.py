"""Gated reactions on networks: fast simulation, differentiable theory and inference in JAX.

The names here and in `jaxgate.plots` are the whole public interface.
"""

import importlib
from typing import Any

from ._errors import AccuracyWarning, InputError, SolverError
from ._version import __version__
from .engine.passage import sample_passage
from .engine.simulate import simulate
from .engine.trajectories import Trajectory, trajectories
from .files.models import read_gate
from .files.networks import read_network
from .files.runs import load_run, save_run
from .files.times import read_times
from .inference.fit import fit, fit_means
from .inference.likelihood import log_likelihood
from .inference.result import Fit
from .laws.base import Law, Tail
from .laws.empirical import Empirical
from .laws.heavy import MittagLeffler, Pareto
from .laws.parametric import Deterministic, Exponential, Gamma
from .model.builders import chain, lattice, ring
from .model.gate import Gate
from .model.line import Line
from .model.network import Network
from .model.passage import Passage
from .model.walk import Walk
from .results.measurements import Measurements
from .results.run import Run
from .results.summary import Status
from .theory.exact.solve import solve_passage
from .theory.limits import lambda_star
from .theory.reaction import ReactionTime

__all__ = [
    "AccuracyWarning",
    "Deterministic",
    "Empirical",
    "Exponential",
    "Fit",
    "Gamma",
    "Gate",
    "InputError",
    "Law",
    "Line",
    "Measurements",
    "MittagLeffler",
    "Network",
    "Pareto",
    "Passage",
    "ReactionTime",
    "Run",
    "SolverError",
    "Status",
    "Tail",
    "Trajectory",
    "Walk",
    "__version__",
    "chain",
    "fit",
    "fit_means",
    "lambda_star",
    "lattice",
    "load_run",
    "log_likelihood",
    "read_gate",
    "read_network",
    "read_times",
    "ring",
    "sample_passage",
    "save_run",
    "simulate",
    "solve_passage",
    "trajectories",
]


def __getattr__(name: str) -> Any:
    # Matplotlib is slow to import, so `plots` loads on first use.
    if name == "plots":
        return importlib.import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
