"""The engine as a pure JAX function, for `jit`, `vmap` and `grad`.

It has the steppers, the tables and the loop of any other run, but builds those tables on the device. The host
can read no value, so there are no trial walkers, and `choose_traced.py` may leave the last choice to the run.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int32

from ..base.errors import InputError
from ..base.explanation import Explanation
from ..base.types import Flags, Reals, Stored, Tree
from ..inputs.checks import require
from ..model.events import REACTED
from ..model.process import Process
from ..tracing.arrays import floats, stop_gradient
from ..tracing.compiling import jitted
from ..tracing.derivatives import reverse_mode_only, without_derivative
from ..tracing.devices import default_platform, is_accelerator
from ..tracing.meshes import varying_like
from ..tracing.signals import cautioned
from .choose import AUTO, Method
from .choose_traced import choose_traced
from .engine_model import EngineModel
from .gating.builder import gate_model, gate_tables
from .gradients.replay import Fates, Inputs, Replay
from .gradients.wait_slopes import Conditions
from .loop.pool import Chunk, Pool, traced_pool, work
from .loop.rounds import CENSORED, LOST
from .node_laws import NodeLaws
from .numbers.bits import engine_settings, threefry, without_compiler_options
from .numbers.clock import END_OF_TIME
from .numbers.sums import warn_of_slow_scatter
from .options import check_model
from .steppers.hops import Hops
from .tables import Budget, WalkTables, assemble

Result = TypeVar("Result")
DEFAULT_HOPS = 10**6
_MOST_WALKERS = 2**31 - 1
_FORWARD_MODE = (
    "A simulation has no derivative in forward mode, and no second derivative, so jvp, jacfwd and hessian "
    "cannot pass through it. Use grad or jacrev, or differentiate solve."
)
_TOO_STIFF = (
    "scheme={!r} would take thousands of ticks for a hop, because the rates of this model differ so widely. "
    'Use scheme="auto".'
)
_SECOND_DERIVATIVE = (
    "A simulation has no second derivative, because it would miss the change of the walkers' paths. "
    "Differentiate solve, which has all derivatives."
)


class Limits(NamedTuple):
    """What is static in a traced simulation. None stands for the default."""

    walkers: int
    max_time: float
    max_hops: float
    lanes: int | None = None
    scheme: str = AUTO


class Walkers(NamedTuple):
    """A censored walker's time is when it was stopped, and a lost walker's is 0."""

    times: Reals
    how: Int32[Array, " walkers"]  # The position of a target, LOST or CENSORED.
    log_weights: Reals  # As in `Fates`.
    jump: Reals


class Taken(eqx.Module):
    """The schemes that were compiled, and the one that a run took."""

    position: Int32[Array, "*batch"]
    texts: tuple[str, ...] = eqx.field(static=True)
    explanations: tuple[Explanation, ...] = eqx.field(static=True)


class TracedEngine:
    """Simulates the walkers of a process whose values may be traced."""

    def __init__(self, process: Process, limits: Limits, is_valid: Flags, count_only: bool = False):
        """No walker starts unless the model `is_valid`.

        With `count_only` every wait is 1, so that times are numbers of hops.
        """
        if limits.walkers > _MOST_WALKERS:
            raise InputError("A traced simulation takes at most 2^31 - 1 walkers. Run more outside jit.")
        model = EngineModel(
            process,
            is_accelerator=is_accelerator(default_platform()),
            is_traced=True,
            is_strict=limits.max_hops < np.inf,
            count_only=count_only,
        )
        check_model(model)
        choices = choose_traced(model, limits.scheme, limits.walkers, limits.max_time < np.inf)
        self._schemes = [_Scheme(choice.method, limits) for choice in choices]
        # An invalid model's NaN passes no limit, and so is not also called stiff.
        are_stiff = [
            jnp.asarray(scheme.ticks_a_hop > choice.most_ticks_a_hop)
            for scheme, choice in zip(self._schemes, choices)
        ]
        position = jnp.minimum(are_stiff[0].astype(jnp.int32), len(choices) - 1)
        self.taken = Taken(
            position,
            tuple(choice.text() for choice in choices),
            tuple(choice.explanation() for choice in choices),
        )
        self._limits = limits
        self._may_be_refused = choices[-1].most_ticks_a_hop < np.inf
        self._is_refused = are_stiff[-1]
        self._is_valid = is_valid & ~self._is_refused

    def walkers(self, key: Array, leg: int = 0) -> Walkers:
        """Simulate the walkers that begin at the start or, for `leg` 1 + k, on leaving target k."""
        max_time = self._limits.max_time
        # A scheme that is not taken starts no walker, and all its results are 0. So they add up.
        each = [
            scheme.walkers(key, leg, self._is_valid & (self.taken.position == position))
            for position, scheme in enumerate(self._schemes)
        ]
        times, how, log_weights, jump = (functools.reduce(operator.add, parts) for parts in zip(*each))
        times = floats(require(times, jnp.all(times >= 0), "A waiting law gave a negative or NaN time."))
        if self._may_be_refused:
            message = _TOO_STIFF.format(self._limits.scheme)
            times, log_weights = (
                floats(require(x, ~self._is_refused, message)) for x in (times, log_weights)
            )
        is_late = times > _with_rounding(max_time)
        how = jnp.where(is_late | ~self._is_valid, CENSORED, how)
        times = jnp.where(how == LOST, 0, jnp.minimum(times, max_time))
        return Walkers(times, how, log_weights, jump)


class _Scheme:
    """The tables of one method, and the inputs from which they follow."""

    def __init__(self, method: Method, limits: Limits):
        stepper = method.stepper
        model = stepper.model
        self._stepper = stepper
        self._limits = limits
        self.ticks_a_hop = stepper.ticks_a_hop
        gate = None if stepper.holds_gate else gate_model(model.gate, model.events.rate_to(REACTED))
        stepping = stepper.init(method.stride, method.levels)
        with engine_settings():
            tabulated_gate = None if gate is None else gate_tables(stop_gradient(gate))
        tables = assemble(method, stepping, tabulated_gate)
        probabilities = np.ones(1) if stepping.probabilities is None else stepping.probabilities
        # The rates of a uniformised scheme are all in its probabilities.
        no_laws = NodeLaws((), None)
        waits = NodeLaws.of(model.waits, stepping.cells) if isinstance(stepper, Hops) else no_laws
        dwells = no_laws if stepper.holds_gate else tables.dwells
        self._inputs = Inputs(probabilities.astype(np.float32), waits, dwells, gate, tables.interruptions)
        # The derivative reaches the `_inputs` alone, by the backward pass.
        self._tables = stop_gradient(tables)

    def walkers(self, key: Array, leg: int, is_taken: Flags) -> Walkers:
        """Return the walkers as the loop leaves them."""
        size, max_time, max_hops, lanes, _ = self._limits
        steps = (DEFAULT_HOPS if max_hops == np.inf else max_hops) * self.ticks_a_hop
        budget = Budget(*(jnp.float32(part) for part in (_with_rounding(max_time), 1 / steps, 0)))
        launch = np.asarray(self._tables.hopping.launches)[self._stepper.launch(leg)]
        numbers = np.array([0, 1, size, 2**32 - 1, 0], np.uint32)
        chunk = Chunk(_words_of(key, leg), np.asarray(launch), budget, *map(np.asarray, numbers))
        chunk = chunk._replace(size=jnp.where(is_taken, chunk.size, np.uint32(0)))
        on_accelerator = self._stepper.model.is_accelerator
        lanes = lanes or _lanes_for(size, on_accelerator)
        shape = _Shape(size, lanes, self._tables.remembered, on_accelerator, max_time < np.inf)
        arguments = reverse_mode_only(self._inputs, _FORWARD_MODE), self._tables, chunk
        fates, how, rest = _simulated(*varying_like(arguments, arguments), shape)
        return Walkers(floats(fates.times) + floats(rest), how, floats(fates.log_weights), floats(fates.jump))


def _with_rounding(max_time: float) -> float:
    """Return the limit a little later, so that rounding censors no walker that reacts just at it."""
    return min(max_time * (1 + 2.0**-21), float(END_OF_TIME))


def warned_if(doubtful: Flags, walkers: Walkers, message: str) -> Walkers:
    """Return the walkers, so that any use of their times or weights warns if one is `doubtful`."""
    times, log_weights = cautioned((walkers.times, walkers.log_weights), doubtful, message)
    return walkers._replace(times=times, log_weights=log_weights)


def _words_of(key: Array, leg: int) -> Array:
    """Return two words that depend on all of a key of any kind, and on the leg."""
    words = (jnp.uint32(0), jnp.uint32(leg))
    for word in jax.random.key_data(key):
        words = threefry(words, (word, jnp.uint32(0)), 20)
    return jnp.stack(words)


def _lanes_for(walkers: int, is_accelerator: bool) -> int:
    """Return the width of the pool. On a CPU each lane sees many walkers, or most lanes would idle.

    XLA would share the kernels of a wider pool among threads, which costs more than it gains.
    """
    if is_accelerator:
        return min(2**19, -(-walkers // 64) * 64)
    return int(np.clip(1 << (walkers // 32).bit_length(), 32, 256))


class _Shape(NamedTuple):
    walkers: int
    lanes: int
    remembered: int
    is_accelerator: bool
    has_time_limit: bool

    def pool(self) -> Pool:
        return traced_pool(self.lanes, self.walkers, self.remembered)


def _as_engine(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a function in the engine's own settings. Its last argument is a `_Shape`."""

    def run(*arguments: Tree) -> Result:
        with engine_settings(), without_compiler_options(not arguments[-1].is_accelerator):
            return function(*arguments)

    return jitted(run)


@_as_engine
def _forward(tables: WalkTables, chunk: Chunk, shape: _Shape) -> tuple[Fates, Array, Reals]:
    """Run the walkers. Returns their fates, how each ended, and the lower part of its time."""
    results = work(shape.is_accelerator, tables, chunk, shape.pool()).results
    high, low = (jax.lax.bitcast_convert_type(results[:, part], jnp.float32) for part in range(2))
    return Fates(high, jnp.zeros_like(high), jnp.zeros((), jnp.float32)), jnp.asarray(results[:, 2]), low


@_as_engine
def _backward(replay: Replay, has_jumps: bool, shape: _Shape) -> tuple[Inputs, Conditions]:
    return replay.gradient(shape.pool(), has_jumps)


@eqx.filter_custom_vjp
def _simulated(inputs: Inputs, tables: WalkTables, chunk: Chunk, shape: _Shape) -> tuple[Fates, Array, Reals]:
    return _forward(tables, chunk, shape)


@_simulated.def_fwd  # type: ignore[untyped-decorator]
def _simulated_and_kept(perturbed: Inputs, inputs: Inputs, *rest: Tree) -> Tree:
    fates, how, low = _forward(*rest)
    # The derivative of the backward pass would hold the paths fixed, and so miss how they change.
    return (without_derivative(fates, inputs, _SECOND_DERIVATIVE), how, low), None


@_simulated.def_bwd  # type: ignore[untyped-decorator]
def _replayed(
    _: None,
    cotangents: Tree,
    perturbed: Inputs,
    inputs: Inputs,
    tables: WalkTables,
    chunk: Chunk,
    shape: _Shape,
) -> Inputs:
    size = shape.walkers
    if size < 2:
        raise InputError("The derivative of a simulation needs at least 2 walkers.")
    of_times, of_log_weights, of_jump = cotangents[0]
    zeros = jnp.zeros(size, jnp.float32)
    # Statistics divide by the sum of the weights, which subtracts a mean that holds the walker itself.
    of_log_weights = zeros if of_log_weights is None else of_log_weights * np.float32(size / (size - 1))
    given = Fates(zeros if of_times is None else of_times, of_log_weights, jnp.zeros((), jnp.float32))
    warn_of_slow_scatter(default_platform())
    inputs = jax.tree.map(lambda x: without_derivative(x, x, _SECOND_DERIVATIVE), inputs)
    replay = Replay(inputs, tables, chunk, given, perturbed, shape.is_accelerator)
    gradient, conditions = _backward(replay, of_jump is not None or shape.has_time_limit, shape)
    one: Stored = np.ones((), np.float32)
    for message, holds in conditions.items():
        one = require(one, holds, message)
    return cast(Inputs, jax.tree.map(lambda slope: one * slope, gradient))
