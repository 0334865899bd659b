"""The engine's ten models beside a rival, a training step, and the hybrid sweep.

Both sides begin from the matrix, so set-up counts. A first call compiles, and the median of three counts.
"""

import functools
import importlib

import jax
import numpy as np
from hybrid import sweep
from measure import seconds
from models import SCHEMES, models

import jaxgate as jg

from .workers import WrongAnswer

_TRAINING = "a training step on the likelihood of 2000 times"
_GRADIENT = "a training step on a simulated mean"
_SWEEP = "the hybrid sweep of 1000 gates"


@functools.cache
def _models() -> dict:
    return dict(models())


def _is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def _rival(model):
    """Its name, and a function of the seed that gives the mean, its error, and the hops if it knows them."""
    if "nvidia" in jax.local_devices()[0].device_kind.lower():
        kernel = importlib.import_module("kernel")
        if kernel.cuda.is_available():
            return "CUDA kernel", functools.partial(kernel.simulate, model, model.walkers)
    if _is_accelerator():
        return None, None
    expert = importlib.import_module("expert")

    def on_the_cpu(_):
        times = expert.simulate(model, model.walkers)
        return times.mean(), times.std() / np.sqrt(times.size), None

    return "expert", on_the_cpu


def _engine(model) -> dict:
    # A GPU holds 2^19 lanes, and each should see several walkers.
    model = model._replace(
        walkers=max(64 * model.walkers, 2**20) if _is_accelerator() else model.walkers // 8
    )

    def ours(seed):
        device = jax.local_devices()[0]
        return jg.simulate(*model.walk_and_gate(), model.walkers, seed, keep_times=False, device=device)

    first, _ = seconds(ours, 0)
    try:
        name, rival = _rival(model)
        if rival is not None:
            _rival(model._replace(walkers=128))[1](0)  # This compiles it.
    except ImportError:
        name = rival = None
    our_times, their_times = [], []
    hops = None
    for seed in (1, 2, 3):
        taken, run = seconds(ours, seed)
        our_times.append(taken)
        if rival is None:
            continue
        taken, (mean, error, hops) = seconds(rival, seed)
        their_times.append(taken)
        if not abs(run.mean() - mean) < 5 * np.hypot(run.stderr(), error):
            raise WrongAnswer(f"jaxgate gives a mean of {run.mean()}, and its rival {mean}.")
    _, scheme, stride, *_ = run.record.settings.stream.split(":")
    warm = float(np.median(our_times))
    theirs = float(np.median(their_times)) if their_times else None
    return {
        "Walkers": model.walkers,
        "Scheme": SCHEMES[scheme],
        "Stride": int(stride),
        "First call (s)": first,
        "jaxgate (s)": warm,
        "Hops a second": hops and hops * model.walkers / warm,
        "Rival": name,
        "Rival (s)": theirs,
        "Ratio": theirs and theirs / warm,
    }


def _training() -> dict:
    ours, theirs, ratio, *_ = importlib.import_module("training").step(False, True, with_value=False)
    return {"jaxgate (ms)": ours, "Plain JAX (ms)": theirs, "Ratio": ratio}


def _gradient() -> dict:
    """In all 156 weights of the karate club."""
    walk, gate = _models()["karate club"].walk_and_gate()
    walkers = 2**22 if _is_accelerator() else 2**16

    @jax.jit
    @jax.value_and_grad
    def step(weights, key):
        return jg.simulate(jg.Walk(walk.network.with_weights(weights), 33, 0), gate, walkers, key).mean()

    times = [seconds(step, walk.network.weights, jax.random.key(seed))[0] for seed in range(4)]
    return {"Walkers": walkers, "First call (s)": times[0], "A step (ms)": 1e3 * float(np.median(times[1:]))}


def _sweep() -> dict:
    walk, _ = _models()["karate club"].walk_and_gate()
    walkers = 2**24 if _is_accelerator() else 2**17
    direct, hybrid, ratio, _ = sweep(walk, walkers, timed_points=2)
    return {"Walkers": walkers, "Direct (s)": direct, "Hybrid (s)": hybrid, "Ratio": ratio}


_OTHERS = {_TRAINING: _training, _GRADIENT: _gradient, _SWEEP: _sweep}


def names() -> list[str]:
    return [*_models(), *_OTHERS]


def run(name: str) -> dict:
    return _OTHERS[name]() if name in _OTHERS else _engine(_models()[name])
