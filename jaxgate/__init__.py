"""Gated reactions on networks: fast simulation, differentiable theory and inference in JAX.

The names here and in `jaxgate.plots` are the whole public interface. Each is imported on first use, so that
the command can give its help without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING

from ._errors import AccuracyWarning, InputError, SolverError
from ._version import __version__

if TYPE_CHECKING:
    from . import plots as plots
    from ._signals import checks_on_every_device
    from .engine.passage import sample_passage
    from .engine.trajectories import Trajectory, trajectories
    from .files.models import read_gate
    from .files.networks import read_network
    from .files.runs import load_run, save_run
    from .files.times import read_times
    from .inference.fit import fit, fit_means
    from .inference.likelihood import log_likelihood
    from .inference.ranking import compare
    from .inference.result import Fit
    from .inference.ungate import ungate
    from .laws.base import Law
    from .laws.empirical import Empirical
    from .laws.heavy import MittagLeffler, Pareto
    from .laws.parametric import Deterministic, Exponential, Gamma
    from .laws.transform import Tail
    from .model.builders import chain, lattice, ring
    from .model.gate import Gate
    from .model.line import Line
    from .model.network import Network
    from .model.passage import Passage
    from .model.walk import Walk
    from .results.measurements import Measurements
    from .results.run import Run
    from .results.summary import Status
    from .simulation.simulate import simulate
    from .theory.exact.solve import solve_passage
    from .theory.limits import lambda_star
    from .theory.nodes import solve_nodes
    from .theory.reaction import ReactionTime

_HOMES = {
    "_signals": ("checks_on_every_device",),
    "engine.passage": ("sample_passage",),
    "simulation.simulate": ("simulate",),
    "engine.trajectories": ("Trajectory", "trajectories"),
    "files.models": ("read_gate",),
    "files.networks": ("read_network",),
    "files.runs": ("load_run", "save_run"),
    "files.times": ("read_times",),
    "inference.fit": ("fit", "fit_means"),
    "inference.likelihood": ("log_likelihood",),
    "inference.ranking": ("compare",),
    "inference.result": ("Fit",),
    "inference.ungate": ("ungate",),
    "laws.base": ("Law",),
    "laws.empirical": ("Empirical",),
    "laws.heavy": ("MittagLeffler", "Pareto"),
    "laws.parametric": ("Deterministic", "Exponential", "Gamma"),
    "laws.transform": ("Tail",),
    "model.builders": ("chain", "lattice", "ring"),
    "model.gate": ("Gate",),
    "model.line": ("Line",),
    "model.network": ("Network",),
    "model.passage": ("Passage",),
    "model.walk": ("Walk",),
    "results.measurements": ("Measurements",),
    "results.run": ("Run",),
    "results.summary": ("Status",),
    "theory.exact.solve": ("solve_passage",),
    "theory.limits": ("lambda_star",),
    "theory.nodes": ("solve_nodes",),
    "theory.reaction": ("ReactionTime",),
}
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
    "checks_on_every_device",
    "compare",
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
    "solve_nodes",
    "solve_passage",
    "trajectories",
    "ungate",
]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "plots":
            return importlib.import_module(".plots", __name__)
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(
                    name, getattr(importlib.import_module(f".{home}", __name__), name)
                )
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, "plots"})
