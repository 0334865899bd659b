"""Options for XLA's CPU compiler. They differ between releases, so each is tried before it is used."""

import functools

import jax
import numpy as np

from ..base.types import Foreign

# The older code generator compiles in half the time, but vectorises less of the engine.
_THEORY: dict[str, Foreign] = {"xla_cpu_use_fusion_emitters": False}
# Each core has a pool of its own, so XLA's threads would only add their hand-over to every step.
# The second pass would remove the barriers before fusion, which costs a factor of 100.
_ENGINE: dict[str, Foreign] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}


def compiler_options(platform: str, engine: bool = False) -> dict[str, Foreign]:
    if platform != "cpu":
        return {}
    wanted = _ENGINE if engine else _THEORY
    if _are_known(*wanted.items()):
        return dict(wanted)
    return dict(option for option in wanted.items() if _are_known(option))


@functools.cache
def _are_known(*options: tuple[str, Foreign]) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(abs).lower(jax.ShapeDtypeStruct((), np.float32)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
