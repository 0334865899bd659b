"""Gated reactions on networks: fast simulation, differentiable theory and inference in JAX."""

from ._errors import AccuracyWarning, InputError, SolverError
from ._version import __version__
from .engine.passage import sample_passage
from .engine.simulate import simulate
from .engine.trajectories import Trajectory, trajectories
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
from .results.run import Run
from .results.summary import Status
from .theory.exact.solve import solve_passage
from .theory.limits import lambda_star
from .theory.reaction import ReactionTime
