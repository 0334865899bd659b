"""The simulator that an expert would write in Numba.

It steps 64 walkers in turn, so that their cache misses overlap. A hop reads one record. Bits and logarithms
come from loops that the compiler vectorises, hops are only counted if all waits have one rate, and the gate
is drawn only on a target. The gate is open in state 0 and begins there, and every node needs an edge out.
"""

import numba
import numpy as np
from numpy import float32, int32, uint32, uint64

LANES = 64
IS_TARGET = uint32(2**31)
quick = numba.njit(fastmath=True, error_model="numpy")


@numba.njit(parallel=True)
def alias_rows(indptr, neighbours, weights):
    """By edge: a 32-bit threshold, the neighbour below it and the one above it."""
    table = np.empty((weights.size, 3), np.uint32)
    masses = np.empty(weights.size)
    for node in numba.prange(indptr.size - 1):
        first = indptr[node]
        last = indptr[node + 1]
        scale = (last - first) / weights[first:last].sum()
        for edge in range(first, last):
            masses[edge] = weights[edge] * scale
            table[edge, 1] = table[edge, 2] = neighbours[edge]
        # One sweep: the current heavy edge tops up each light one, and once light is topped up in turn.
        heavy = first
        for edge in range(first, last):
            poor = edge
            while masses[poor] < 1:
                while heavy < last and masses[heavy] < 1:
                    heavy += 1
                if heavy == last:
                    break
                table[poor, 2] = neighbours[heavy]
                masses[heavy] -= 1 - masses[poor]
                if heavy > edge:
                    break
                poor = heavy
        for edge in range(first, last):
            table[edge, 0] = min(masses[edge] * 2.0**32, 2.0**32 - 1)
    return table


def relaxation(gate):
    """The propagator is `terms @ exp(-rates t)`, by (from, to). The gate must have real eigenvalues."""
    values, vectors = map(np.real, np.linalg.eig(gate))
    order = np.argsort(-values)
    return -values[order], np.einsum("ak,kb->abk", vectors, np.linalg.inv(vectors))[..., order].copy()


@numba.njit(fastmath=True, inline="always")
def _after(state, elapsed, rates, terms):
    level = np.random.random()
    for later in range(rates.size - 1):
        level -= terms[state, later, 0]
        for mode in range(1, rates.size):
            level -= terms[state, later, mode] * np.exp(-rates[mode] * elapsed)
        if level < 0:
            return later
    return rates.size - 1


@numba.njit(fastmath=True, inline="always")
def _during(state, stay, gate):
    """The state in which a stay ends, early if the gate opens, and how long it lasted."""
    lasted = 0.0
    while state:
        lasted += np.random.exponential(-1 / gate[state, state])
        if lasted > stay:
            return state, stay
        level = np.random.random() * -gate[state, state] if len(gate) > 2 else 0.0
        later = 0
        while later < len(gate) - 1 and (later == state or level > gate[state, later]):
            level = level - max(gate[state, later], 0.0)
            later = later + 1
        state = later
    return 0, lasted


@numba.njit(parallel=True)
def records_of(aliases, nodes):
    """By edge: the threshold, and then each column of `nodes` for its two neighbours."""
    width = nodes.shape[1]
    records = np.empty((len(aliases), 1 + 2 * width), uint32)
    for edge in numba.prange(len(aliases)):
        records[edge, 0] = aliases[edge, 0]
        for field in range(width):
            records[edge, 1 + 2 * field] = nodes[aliases[edge, 1], field]
            records[edge, 2 + 2 * field] = nodes[aliases[edge, 2], field]
    return records


@quick
def refresh(streams, words):
    """Doty-Humphrey's small fast chaotic generator, one for each lane."""
    for lane in range(LANES):
        first, second, third, count = streams[0, lane], streams[1, lane], streams[2, lane], streams[3, lane]
        word = uint32(first + second + count)
        streams[0, lane] = second ^ (second >> uint32(9))
        streams[1, lane] = uint32(third + (third << uint32(3)))
        streams[2, lane] = uint32(uint32((third << uint32(21)) | (third >> uint32(11))) + word)
        streams[3, lane] = uint32(count + uint32(1))
        words[lane] = word


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def exponential(word):
    """Minus the logarithm of a uniform, from its float's exponent and the series of artanh."""
    bits = float32(float32(int32(word >> uint32(1))) + float32(0.5)).view(int32)
    octave = int32((bits + int32(0x4AFB0D)) >> 23)
    near_one = int32(bits - int32((octave - int32(127)) << 23)).view(float32)
    x = (near_one - float32(1)) / (near_one + float32(1))
    square = x * x
    artanh = x * (
        float32(1) + square * (float32(1 / 3) + square * (float32(1 / 5) + square * float32(1 / 7)))
    )
    return float32(int32(158) - octave) * float32(np.log(2)) - float32(2) * artanh


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def power_of_two(x):
    whole = int32(x + float32(0.5))
    rest = (x - float32(whole)) * float32(np.log(2))
    series = float32(1)
    for order in (6, 5, 4, 3, 2, 1):
        series = float32(1) + series * rest * float32(1 / order)
    return series * int32((whole + int32(127)) << 23).view(float32)


@quick
def wait(words, means, pareto, legs):
    if pareto:
        octaves = float32(1 / (pareto * np.log(2)))
        for lane in range(LANES):
            legs[lane] += power_of_two(exponential(words[lane]) * octaves)
    else:
        for lane in range(LANES):
            legs[lane] += exponential(words[lane]) * means[lane]


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def hop(records, firsts, degrees, mean_bits, lane, word, by_node):
    scaled = uint64(word) * uint64(degrees[lane])
    edge = uint64(firsts[lane]) + (scaled >> uint64(32))
    side = uint64(uint32(scaled) >= records[edge, 0])
    firsts[lane] = records[edge, side + uint64(1)]
    degrees[lane] = records[edge, side + uint64(3)]
    if by_node:
        mean_bits[lane] = records[edge, side + uint64(5)]


@quick
def walk_in_turn(records, start, pareto, gate, rates, terms, times):
    """`start` holds that node's first edge, its degree, and the bits of its mean wait."""
    by_node = records.shape[1] == 7
    is_counted = not (by_node or pareto)
    streams = np.random.randint(0, 2**32, (4, LANES)).astype(uint32)
    words = np.empty(LANES, uint32)
    firsts = np.full(LANES, start[0], uint32)
    degrees = np.full(LANES, start[1], uint32)
    mean_bits = np.full(LANES, start[2], uint32)
    means = mean_bits.view(float32)
    clocks = np.zeros(LANES)
    legs = np.zeros(LANES)
    states = np.zeros(LANES, np.int64)
    departures = np.zeros(LANES, np.int64)
    landed = np.empty(LANES + 1, np.int64)
    busy = begun = min(LANES, times.size)
    ended = step = 0
    while busy:
        if not is_counted:
            refresh(streams, words)
            wait(words, means, pareto, legs)
        refresh(streams, words)
        step += 1
        count = 0
        for lane in range(busy):
            hop(records, firsts, degrees, mean_bits, lane, words[lane], by_node)
            landed[count] = lane
            count += np.int64(degrees[lane] >> uint32(31))
        # From the last, so that a lane which takes the place of a finished one has had its turn.
        for turn in range(count - 1, -1, -1):
            lane = landed[turn]
            leg = np.random.gamma(step - departures[lane], means[lane]) if is_counted else legs[lane]
            state = states[lane]
            while degrees[lane] & IS_TARGET:
                stay = np.random.exponential(1.0)
                stay = np.exp(stay / pareto) if pareto else stay * means[lane]
                state, lasted = _during(_after(state, leg, rates, terms), stay, gate)
                clocks[lane] += leg + lasted
                leg = 0.0
                degrees[lane] &= ~IS_TARGET
                if state:
                    hop(records, firsts, degrees, mean_bits, lane, np.random.randint(0, 2**32), by_node)
            states[lane] = state
            legs[lane] = 0.0
            departures[lane] = step
            if state == 0:
                times[ended] = clocks[lane]
                ended += 1
                if begun < times.size:
                    begun += 1
                    firsts[lane], degrees[lane], mean_bits[lane] = start[0], start[1], start[2]
                    clocks[lane] = 0.0
                else:
                    busy -= 1
                    firsts[lane], degrees[lane], mean_bits[lane] = (
                        firsts[busy],
                        degrees[busy],
                        mean_bits[busy],
                    )
                    clocks[lane], legs[lane] = clocks[busy], legs[busy]
                    states[lane], departures[lane] = states[busy], departures[busy]


@numba.njit(parallel=True)
def in_threads(records, start, pareto, gate, rates, terms, walkers, threads):
    times = np.empty(walkers)
    for thread in numba.prange(threads):
        own = times[walkers * thread // threads : walkers * (thread + 1) // threads]
        walk_in_turn(records, start, pareto, gate, rates, terms, own)
    return times


def tables(model):
    """The records of a `Model`, and its start as `walk_in_turn` takes it."""
    matrix = model.matrix
    size = matrix.shape[0]
    indptr = matrix.indptr.astype(int32)
    means = float32(1 / (matrix.sum(axis=1) if model.rates is None else np.full(size, model.rates)))
    nodes = np.column_stack([indptr[:-1].view(uint32), np.diff(indptr).view(uint32), means.view(uint32)])
    start = nodes[model.start].copy()
    nodes[model.targets, 1] |= IS_TARGET
    aliases = alias_rows(indptr, matrix.indices.astype(int32), matrix.data)
    return records_of(aliases, nodes if np.ptp(means) else nodes[:, :2].copy()), start


def simulate(model, walkers):
    """From the matrix of a `Model` to the reaction times, in the order in which they end."""
    records, start = tables(model)
    gate = model.gate, *relaxation(model.gate)
    return in_threads(records, start, model.pareto, *gate, walkers, numba.get_num_threads())
