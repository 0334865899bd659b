"""What this machine has, and which rows there are."""

import platform

import jax

from jaxgate.engine.plan import usable_cores

from . import answers, timings


def run(_: str) -> dict:
    devices = jax.local_devices()
    machine = {
        "platform": devices[0].platform,
        "device": devices[0].device_kind,
        "devices": len(devices),
        "cores": usable_cores(),
        "jax": jax.__version__,
        "python": platform.python_version(),
    }
    rows = [("answers", name) for name in answers.names()] + [("timings", name) for name in timings.names()]
    return {"machine": machine, "rows": rows}
