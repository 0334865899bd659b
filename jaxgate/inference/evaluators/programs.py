"""Compiled programs that take plain chains, and that all fits share."""

import functools
from collections.abc import Callable

import jax

from ...base.types import Tree
from ...tracing.compiler import compiler_options
from ...tracing.devices import default_platform
from ...tracing.kept import Kept

# The time of these programs goes to matrix products and to the host's solves, which are library calls. So
# light optimisation runs as fast, and compiles in two thirds of the time.
_LIGHT_OPTIMISATION = {"xla_backend_optimization_level": 1}


def shared_program(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Compile a function of arrays, for calls outside any transformation. The results come back in NumPy."""
    programs = Kept[Callable[..., Tree]]()

    def compile_for(platform: str) -> Callable[..., Tree]:
        options = compiler_options(platform) | (_LIGHT_OPTIMISATION if platform == "cpu" else {})
        # JAX keeps its code for as long as the function lives, so each program gets a function of its own.
        return jax.jit(functools.partial(function), compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Tree) -> Tree:
        platform = default_platform()
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(arguments))
        program = programs.get((platform, shapes), lambda: compile_for(platform))
        return jax.device_get(program(*arguments))

    return call
