#!/usr/bin/env python
"""Compile the engine for an A100 with no device, and count its kernel launches and its memory.

It needs the extra cuda13 (4.7 GB), best in an environment of its own. It times nothing.
"""

import os
import re

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

import jaxgate as jg
from jaxgate.engine.method import Model, Workload, cheapest
from jaxgate.engine.plan import accelerator_plan
from jaxgate.engine.pool import abstract_call
from jaxgate.engine.tables import TableBuilder, block_on

A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}
LAUNCHING = re.compile(r" (fusion|custom-call|copy|sort|scatter|gather|add|compare|select|convert)\(")


def a100():
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "A100"'
    config += " dnn_version_info { major: 9 minor: 10 }"
    topology = topologies.get_topology_desc("a100", "cuda", target_config=config, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(topology.devices[:1], "device"), jax.P())


def launches(bodies, name):
    """Those of one pass through a computation, with each inner loop times its trips."""
    count = 0
    for line in bodies[name].splitlines():
        if " while(" in line:
            trips = int(re.search(r'known_trip_count":\{"n":"(\d+)"', line)[1])
            count += trips * launches(bodies, re.search(r"body=%?([\w.-]+)", line)[1])
        elif " call(" in line:
            count += launches(bodies, re.search(r"to_apply=%?([\w.-]+)", line)[1])
        else:
            count += bool(LAUNCHING.search(line))
    return count


def measure(walk, gate, plan):
    """With single hops, which take the most launches of any way to step."""
    model = Model(walk, gate.kinetics, plan)
    method = cheapest(model, Workload(100.0, 1.0), 10**6, np.inf, None).method
    function, shapes = abstract_call(TableBuilder(model, plan, False).tables(method), plan)
    sharding = a100()
    placed = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)
    compiled = jax.jit(function, donate_argnums=2).trace(*placed).lower().compile()
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", compiled.as_text(), re.M | re.S))
    entry = re.search(r"^ENTRY %?([\w.-]+)", compiled.as_text(), re.M)[1]
    loop = re.search(r" while\(.*condition=%?([\w.-]+), body=%?([\w.-]+)", bodies[entry])
    kernels, memory = sum(launches(bodies, name) for name in loop.groups()), compiled.memory_analysis()
    hops = block_on(plan, method)
    a_lane = (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / plan.pools[0]
    return hops, kernels, f"{kernels / hops:.2f}", round(a_lane)


def main():
    plan = accelerator_plan(A100["device_memory_size"])
    small, large, gate = jg.ring(34), jg.lattice(100, 100), jg.Gate(1.0, 1.0)
    many = jg.Gate.from_rates(np.ones((32, 32)) - 32 * np.eye(32), [0])
    by_node = jg.Walk(large, (9, 9), (0, 0), jg.Exponential(np.linspace(1, 2, 10**4)))
    cases = {
        "34 nodes, one law": (jg.Walk(small, 9, 0), gate),
        "1e4 nodes, rates by node": (by_node, gate),
        "1e4 nodes, Pareto waits": (jg.Walk(large, (9, 9), (0, 0), jg.Pareto(1.5)), gate),
        "1e4 nodes, rates by node, 32 gate states": (by_node, many),
    }
    print(f"JAX {jax.__version__}, {plan.pools[0]} lanes\n")
    print(
        "| Model | Hops a round | Launches a round | Launches a hop | Bytes a lane |\n" + "| --- " * 5 + "|"
    )
    for name, case in cases.items():
        print("|", " | ".join(map(str, (name, *measure(*case, plan)))), "|", flush=True)


if __name__ == "__main__":
    main()
