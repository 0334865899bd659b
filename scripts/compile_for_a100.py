#!/usr/bin/env python
"""Compile the engine for an A100 with no device, and bound its speed by the bytes and operations it needs.

It needs the extra cuda13 (4.7 GB), best in an environment of its own. It times nothing.
"""

import os
import re
import sys
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"
sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies
from jaxlib import _hlo, _jax  # A program for an absent device has no public cost analysis.
from measure import heading, row
from models import SCHEMES, models

import jaxgate as jg
from jaxgate.engine.ensemble import Ensemble
from jaxgate.engine.method import EngineModel, Workload, cheapest
from jaxgate.engine.options import run_options
from jaxgate.engine.plan import accelerator_plan
from jaxgate.engine.pool import Worker, abstract_call, lanes_on_host
from jaxgate.engine.tables import TableBuilder, block_on

WALKERS = 10**7
PROBES = 256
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


def compiled_for(tables, plan):
    """XLA counts all of a table for each look-up in it, so here the tables and the results are short."""
    tables = jax.tree.map(lambda x: x[:4096] if eqx.is_array(x) and x.size > 2**16 else x, tables)
    function, shapes = abstract_call(tables, plan._replace(chunk=plan.pools[0]))
    sharding = a100()
    placed = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)
    return jax.jit(function, donate_argnums=2).trace(*placed).lower().compile()


def cost_a_round(compiled):
    """The launches, the bytes and the operations, with each inner loop times its trips."""
    text = re.sub(r" ?stack_frame_id=\d+", "", compiled.as_text())
    found = {
        one[1]: one for one in re.finditer(r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    }

    def once(name):
        """XLA's analysis of a computation, which counts the body of a loop once."""
        earlier = text[min(one.start() for one in found.values()) : found[name].start()]
        module = _hlo.hlo_module_from_text(f"HloModule part\n{earlier}ENTRY {found[name][0]}")
        cost = _jax.hlo_module_cost_analysis(jax.devices()[0].client, module)
        return np.array([0, cost["bytes accessed"], cost.get("flops", 0)])

    def further(name):
        total = np.zeros(3)
        for line in found[name][2].splitlines():
            if " while(" in line:
                trips = int(re.search(r'known_trip_count":\{"n":"(\d+)"', line)[1])
                body = re.search(r"body=%([\w.-]+)", line)[1]
                total += (trips - 1) * once(body) + trips * further(body)
            elif " call(" in line:
                total += further(re.search(r"to_apply=%([\w.-]+)", line)[1])
            else:
                total[0] += bool(LAUNCHING.search(line))
        return total

    entry = re.search(r"^ENTRY %([\w.-]+)", text, re.M)[1]
    loop = re.search(r" while\(.*condition=%([\w.-]+), body=%([\w.-]+)", found[entry][2])
    return sum(once(name) + further(name) for name in loop.groups())


def probed(ensemble, tables, method):
    """The rounds that a walker keeps its lane and its moves, from a run of the same program on the CPU."""
    plan = ensemble.options.plan._replace(pools=(PROBES,), chunk=PROBES, steps_a_call=1)
    finished = [0]
    leg = 0 if method.scheme == "folded" else len(ensemble.model.layout.targets)
    worker = Worker(tables, plan, jax.devices()[0], 1)
    budget = ensemble.budget._replace(hops=np.float32(0))
    pool = worker.run(
        np.ones(2, np.uint32), leg, budget, range(PROBES), lambda done: not finished.append(done), plan
    )
    return np.sum(1 - np.array(finished) / PROBES), lanes_on_host(pool).hops.high.mean()


def single_hops(model, plan):
    return cheapest(model, Workload(100.0, 1.0), WALKERS, np.inf, None).method


def bound(walk, gate, plan):
    model = EngineModel(walk.layout, gate.kinetics, plan)
    ensemble = Ensemble(model, run_options(walk, 0, None, None, None)._replace(plan=plan), WALKERS)
    builder = TableBuilder(model, plan)
    method = ensemble.choice.method
    tables = builder.tables(method)
    rounds, hops = probed(ensemble, tables, method)
    if method.scheme != "hops":
        # Ticks that go nowhere are no hops.
        plain = single_hops(model, plan)
        hops = probed(ensemble, builder.tables(plain), plain)[1]
    # A look-up in a table that does not fit the cache fetches a whole sector.
    is_large = 4 * np.count_nonzero(tables.hopping.slots) > A100["l2_cache_size"]
    kernels, moved, operations = cost_a_round(compiled_for(tables, plan))
    steps = block_on(plan, model, method)
    moved, operations = (
        (np.array([moved, operations]) / plan.pools[0] + [32 * steps * is_large, 0]) * rounds / hops
    )
    kernels /= steps * method.stride
    peak = A100["core_count"] * A100["fpus_per_core"] * A100["clock_rate_ghz"] * 1e9
    limit = 1 / max(moved / A100["memory_bandwidth"], operations / peak)
    return f"{SCHEMES[method.scheme]}, stride {method.stride}", kernels, moved, operations, f"{limit:.1e}"


def main():
    plan = accelerator_plan(A100["device_memory_size"])
    print(f"JAX {jax.__version__}, {plan.pools[0]} lanes")
    heading(
        "The ten models",
        "Model",
        "Scheme",
        "Launches a move",
        "Bytes a hop",
        "Operations a hop",
        "Bound, in hops a second",
    )
    for name, model in models():
        row(name, *bound(*model.walk_and_gate(), plan))
    heading("Single steps with 32 gate states", "Waits", "Launches a step", "Bytes a lane")
    gate = jg.Gate.from_rates(1 - 32 * np.eye(32), [0])
    for name, rate in (("one law", 1.0), ("rates by node", np.linspace(1, 2, 10**4))):
        model = EngineModel(
            jg.Walk(jg.lattice(100, 100), (9, 9), (0, 0), jg.Exponential(rate)).layout, gate.kinetics, plan
        )
        method = single_hops(model, plan)
        compiled = compiled_for(TableBuilder(model, plan).tables(method), plan)
        memory = compiled.memory_analysis()
        held = memory.temp_size_in_bytes + memory.argument_size_in_bytes
        row(name, cost_a_round(compiled)[0] / block_on(plan, model, method), round(held / plan.pools[0]))


if __name__ == "__main__":
    main()
