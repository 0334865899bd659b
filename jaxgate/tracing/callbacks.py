"""NumPy code, called from traced JAX code."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import Buffer, ExecutionContext, buffer_callback

from ..base.types import Tree, Words
from .devices import host_device
from .meshes import varying_like


def on_host(function: Callable[..., Tree], like: Tree, *arguments: Tree) -> Tree:
    """`function(*arguments)`, whose result has the shapes and types of `like`.

    A callback runs on a thread that does not see `jax.enable_x64`, and would round floats. So they cross as
    bits, and `function` gets them in float64. A NaN among them marks an invalid model: then `function` is not
    called, and the floats of the result are NaN.
    """
    host_device()
    inputs, input_structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    outputs, output_structure = jax.tree.flatten(like)
    input_types = [x.dtype for x in inputs]
    output_types = [np.dtype(x.dtype) for x in outputs]

    def call(*words: Words) -> list[np.ndarray]:
        values = [np.ascontiguousarray(w).view(kind)[..., 0] for w, kind in zip(words, input_types)]
        widened = [x.astype(np.result_type(x, float)) if x.dtype.kind in "fc" else x for x in values]
        if any(np.isnan(x).any() for x in widened if x.dtype.kind in "fc"):
            results = [np.full(x.shape, np.nan if x.dtype.kind in "fc" else 0) for x in outputs]
        else:
            results = jax.tree.leaves(function(*jax.tree.unflatten(input_structure, widened)))
        with np.errstate(over="ignore"):
            narrowed = [np.array(x, kind, order="C") for x, kind in zip(results, output_types)]
        return [x[..., None].view(np.uint32) for x in narrowed]

    shapes = [jax.ShapeDtypeStruct((*x.shape, x.dtype.itemsize // 4), np.uint32) for x in outputs]
    words = _called_back(call, shapes, list(map(_to_words, inputs)))
    results = jax.tree.unflatten(output_structure, list(map(_from_words, words, output_types)))
    return varying_like(results, inputs)


def _called_back(
    call: Callable[..., list[np.ndarray]], shapes: list[jax.ShapeDtypeStruct], inputs: list[Words]
) -> list[Words]:
    """Do what `jax.pure_callback` does, which on a CPU can wait for ever.

    JAX leaves the copying of a large input to the threads that run programs. With one core, or with a program
    on every thread, none is free. So on a CPU the callback takes its own copy of the program's buffers.
    """

    def fill(context: ExecutionContext, outputs: list[Buffer], *buffers: Buffer) -> None:
        copies = [np.asarray(buffer).copy() for buffer in buffers]
        for output, result in zip(outputs, call(*copies)):
            np.asarray(output)[...] = result

    on_cpu = buffer_callback(fill, shapes, vmap_method="sequential")
    elsewhere = functools.partial(jax.pure_callback, call, shapes, vmap_method="sequential")
    return list(jax.lax.platform_dependent(*inputs, cpu=on_cpu, default=elsewhere))


def _to_words(x: Array) -> Words:
    parts = jnp.stack([x.real, x.imag], axis=-1) if jnp.iscomplexobj(x) else x
    return jax.lax.bitcast_convert_type(parts, np.uint32).reshape(*x.shape, x.dtype.itemsize // 4)


def _from_words(words: Words, dtype: np.dtype) -> Array:
    real = np.finfo(dtype).dtype
    grouped = words.reshape(*words.shape[:-1], words.shape[-1] // 2, 2) if real.itemsize == 8 else words
    parts = jax.lax.bitcast_convert_type(grouped, real)
    return jax.lax.complex(parts[..., 0], parts[..., 1]) if dtype.kind == "c" else parts[..., 0]
