"""The two kinds of arithmetic in which `builder.py` can make the tables of a gate.

NumPy compiles nothing, works in float64, and can stop a loop by the values that it has found. JAX can be
traced and differentiated, and works in the engine's float32. Each rounds in its own way, so to change either
changes the walkers that a key gives.
"""

import abc
import itertools
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ...base.types import Nodes, Parameter, Stored, Tree
from ...model.kinetics import Kinetics
from ...tracing.arrays import matmul, ratio, stop_gradient
from ...tracing.compiling import jitted
from ...tracing.meshes import scan
from ..hops.alias import AliasRows
from ..hops.hopping import int32

Result = TypeVar("Result")
Step = Callable[[Tree], tuple[Tree, Tree]]  # From a carry to the next carry and an output.
IsLast = Callable[[int, Tree], bool]  # Of the number of a step, and its output.

# The shortest unit of time is 2^-30 of the fastest flip's, so that one Euler step over it is exact to 1e-9.
_BITS_BELOW_FASTEST = 30
# Traced shapes are fixed. So many hexadecimal digits span 29 decades, of which 20 lie above the fastest flip.
_TRACED_LEVELS = 24
# The host pads its tables to a power of two of levels, and at least this, so that gates share compiled code.
_FEWEST_PADDED_LEVELS = 16


class Arithmetic(abc.ABC):
    """The few operations that the builder cannot write once for NumPy and JAX."""

    xp: ModuleType

    @abc.abstractmethod
    def array(self, values: Parameter) -> Parameter:
        """Return the `values` in the precision of this arithmetic."""

    @abc.abstractmethod
    def initial(self, gate: Kinetics) -> Parameter:
        """Return the probability of each state of the gate at time 0."""

    @abc.abstractmethod
    def matmul(self, left: Parameter, right: Parameter) -> Parameter:
        """Return the matrix product, with all the digits of this precision."""

    @abc.abstractmethod
    def normalised(self, matrices: Parameter) -> Parameter:
        """Return the `matrices` with each row divided by its sum."""

    @abc.abstractmethod
    def lowest_exponent(self, fastest: Parameter) -> Stored:
        """Return the binary exponent of the shortest unit of time, given the `fastest` rate."""

    @abc.abstractmethod
    def repeated(self, step: Step, carry: Tree, count: int) -> Tree:
        """Return the stacked outputs of `count` steps."""

    @abc.abstractmethod
    def by_level(self, step: Step, carry: Tree, is_last: IsLast) -> Tree:
        """Return the stacked outputs of one step for each level. Those after `is_last` add nothing."""

    @abc.abstractmethod
    def padded_levels(self, levels: int) -> int:
        """Return for how many levels the compiled code has room."""

    @abc.abstractmethod
    def alias(self, probabilities: Parameter, outcomes: Nodes, room: int) -> AliasRows:
        """Return the alias table of each row of `probabilities`. It may be padded to `room` rows."""

    @abc.abstractmethod
    def run(self, function: Callable[..., Result], *arguments: Tree) -> Result:
        """Return `function(*arguments)`, which is compiled if this arithmetic compiles."""


class _InNumPy(Arithmetic):
    xp = np

    def array(self, values: Parameter) -> Parameter:
        return np.asarray(values, float)

    def initial(self, gate: Kinetics) -> Parameter:
        return gate.initial_on_host()

    def matmul(self, left: Parameter, right: Parameter) -> Parameter:
        return left @ right

    def normalised(self, matrices: Parameter) -> Parameter:
        return matrices / matrices.sum(axis=-1, keepdims=True)

    def lowest_exponent(self, fastest: Parameter) -> Stored:
        return int32(int(np.floor(np.log2(2.0**-_BITS_BELOW_FASTEST / fastest))))

    def repeated(self, step: Step, carry: Tree, count: int) -> Tree:
        return self.by_level(step, carry, lambda number, _: number + 1 == count)

    def by_level(self, step: Step, carry: Tree, is_last: IsLast) -> Tree:
        outputs = []
        for number in itertools.count():
            carry, output = step(carry)
            outputs.append(output)
            if is_last(number, output):
                break
        return jax.tree.map(lambda *parts: np.array(parts), *outputs)

    def padded_levels(self, levels: int) -> int:
        return max(_FEWEST_PADDED_LEVELS, 1 << (levels - 1).bit_length())

    def alias(self, probabilities: Parameter, outcomes: Nodes, room: int) -> AliasRows:
        return AliasRows.of(np.asarray(probabilities), outcomes[None], room)

    def run(self, function: Callable[..., Result], *arguments: Tree) -> Result:
        return function(*arguments)


class _InJax(Arithmetic):
    xp = jnp

    def array(self, values: Parameter) -> Parameter:
        return jnp.asarray(values).astype(jnp.float32)

    def initial(self, gate: Kinetics) -> Parameter:
        return self.array(gate.initial())

    def matmul(self, left: Parameter, right: Parameter) -> Parameter:
        return matmul(left, right)

    def normalised(self, matrices: Parameter) -> Parameter:
        matrices = jnp.asarray(matrices)
        return ratio(matrices, matrices.sum(axis=-1, keepdims=True))

    def lowest_exponent(self, fastest: Parameter) -> Stored:
        return -_BITS_BELOW_FASTEST - jnp.frexp(stop_gradient(fastest))[1]

    def repeated(self, step: Step, carry: Tree, count: int) -> Tree:
        return scan(lambda carry, _: step(carry), carry, length=count)[1]

    def by_level(self, step: Step, carry: Tree, is_last: IsLast) -> Tree:
        return self.repeated(step, carry, _TRACED_LEVELS)

    def padded_levels(self, levels: int) -> int:
        return levels

    def alias(self, probabilities: Parameter, outcomes: Nodes, room: int) -> AliasRows:
        return AliasRows.on_device(jnp.asarray(probabilities), outcomes)

    def run(self, function: Callable[..., Result], *arguments: Tree) -> Result:
        return cast(Result, _run_jitted(function, *arguments))


@jitted
def _run_jitted(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    return function(*arguments)


IN_NUMPY: Arithmetic = _InNumPy()
IN_JAX: Arithmetic = _InJax()
