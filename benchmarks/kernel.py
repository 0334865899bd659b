"""The simulator that an expert would write for an NVIDIA GPU: a kernel with one thread a walker.

It reads the records of `expert.py`, keeps a walker in registers from its start to its reaction, and draws the
gate only on a target. With NUMBA_ENABLE_CUDASIM=1 it runs in Numba's simulator, with no GPU.
"""

import math
from typing import NamedTuple

import expert
import numpy as np
from numba import cuda
from numpy import float32, uint32, uint64

if not hasattr(np, "row_stack"):
    np.row_stack = np.vstack  # numba-cuda 0.30 looks it up as it compiles, and NumPy 2.5 has dropped it.

THREADS_A_BLOCK = 128
SLOTS = 1024  # Walkers add their results to so many sums, so that few of them wait for the same one.
GOLDEN = uint64(0x9E3779B97F4A7C15)
IS_TARGET = uint32(expert.IS_TARGET)
on_device = cuda.jit(device=True, fastmath=True)


class Estimate(NamedTuple):
    mean: float
    stderr: float
    hops: float | None = None  # Of one walker.


@on_device
def mixed(counter):
    """64 random bits, by SplitMix (Steele, Lea and Flood, 2014)."""
    bits = (counter ^ (counter >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return bits ^ (bits >> uint64(31))


@on_device
def uniform(bits):
    """From the upper half of the bits. A hop takes the lower half."""
    return (float32(uint32(bits >> uint64(32))) + float32(0.5)) * float32(2.0**-32)


@on_device
def wait(bits, mean, pareto):
    exponential = -math.log(uniform(bits))
    return math.exp(exponential / pareto) if pareto > 0 else exponential * mean


@on_device
def state_after(state, elapsed, level, rates, terms):
    for later in range(rates.size - 1):
        level -= terms[state, later, 0]
        for mode in range(1, rates.size):
            level -= terms[state, later, mode] * math.exp(-rates[mode] * elapsed)
        if level < 0:
            return later
    return rates.size - 1


@on_device
def flipped(state, level, gate):
    level *= -gate[state, state]
    chosen = state
    for later in range(gate.shape[0]):
        if level > 0 and gate[state, later] > 0:
            chosen = later
            level -= gate[state, later]
    return chosen


@cuda.jit(fastmath=True)
def walk(records, means, start, start_mean, pareto, gate, rates, terms, seed, walkers, sums):
    """`means` is `records` as floats. `sums` gains the time, its square and the hops of each walker."""
    walker = cuda.grid(1)
    if walker >= walkers:
        return
    counter = mixed(seed + uint64(walker) * GOLDEN)
    by_node = records.shape[1] == 7
    first = start[0]
    degree = start[1]
    mean = start_mean
    state = 0
    hops = 0
    clock = 0.0
    leg = 0.0
    while True:
        counter += GOLDEN
        bits = mixed(counter)
        stay = wait(bits, mean, pareto)
        if degree & IS_TARGET:
            counter += GOLDEN
            state = state_after(state, float32(leg), uniform(mixed(counter)), rates, terms)
            lasted = float32(0)
            while state != 0:
                counter += GOLDEN
                flip = mixed(counter)
                lasted += math.log(uniform(flip)) / gate[state, state]
                if lasted > stay:
                    break
                state = flipped(state, uniform(flip << uint64(32)), gate)
            clock += leg + min(lasted, stay)
            leg = 0.0
            if state == 0:
                break
        else:
            leg += stay
        scaled = (bits & uint64(0xFFFFFFFF)) * uint64(degree & uint32(0x7FFFFFFF))
        edge = uint64(first) + (scaled >> uint64(32))
        side = 1 if (scaled & uint64(0xFFFFFFFF)) >= records[edge, 0] else 0
        first = records[edge, side + 1]
        degree = records[edge, side + 3]
        if by_node:
            mean = means[edge, side + 5]
        hops += 1
    cuda.atomic.add(sums, (0, walker % SLOTS), clock)
    cuda.atomic.add(sums, (1, walker % SLOTS), clock * clock)
    cuda.atomic.add(sums, (2, walker % SLOTS), hops)


def simulate(model, walkers, seed=0):
    """From the matrix of a `Model` to the `Estimate` of its mean reaction time."""
    records, start = expert.tables(model)
    gate = [np.ascontiguousarray(x, float32) for x in (model.gate, *expert.relaxation(model.gate))]
    table = cuda.to_device(records)
    sums = cuda.to_device(np.zeros((3, SLOTS)))
    walk[-(-walkers // THREADS_A_BLOCK), THREADS_A_BLOCK](
        table,
        table.view(float32),
        cuda.to_device(start),
        start.view(float32)[2],
        float32(model.pareto),
        *map(cuda.to_device, gate),
        np.random.default_rng(seed).integers(2**64, dtype=uint64),
        walkers,
        sums,
    )
    mean, square, hops = sums.copy_to_host().sum(axis=1) / walkers
    return Estimate(float(mean), float(np.sqrt((square - mean**2) / walkers)), float(hops))
