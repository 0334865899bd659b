#!/usr/bin/env python
"""Print the tables of docs/performance.md, measured on the device that JAX chooses."""

import argparse
import importlib
import os

import jax

PARTS = (
    "engine",
    "jitted",
    "wider",
    "lattices",
    "training",
    "startup",
    "exact",
    "large",
    "scaling",
    "theory",
    "fitting",
    "intervals",
    "reading",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}; all by default"
    )
    parts = parser.parse_args().parts or PARTS
    unknown = set(parts) - set(PARTS)
    if unknown:
        parser.error(f"no such part: {', '.join(unknown)}")
    # The parts that run in processes of their own need the device's memory too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(
        f"JAX {jax.__version__} on {jax.local_device_count()} x {jax.devices()[0].device_kind}, "
        f"with {os.cpu_count()} CPU cores"
    )
    for part in parts:
        importlib.import_module(part).main()
