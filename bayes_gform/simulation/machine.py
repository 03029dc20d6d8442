"""The compiled simulator: one kernel that runs any study's instructions on many paths at once.

It is compiled once and cached, so a new study costs no compilation, and no text from a study ever becomes code.
Each instruction is a loop over the lanes that the compiler turns into vector arithmetic. All of it is in double
precision, since a threshold or a raw power of the calendar year would go silently wrong in single.
"""

from typing import NamedTuple

import numpy as np

from bayes_gform import vectormath
from bayes_gform.simulation import randomness
from bayes_gform.simulation.instructions import BINS, LANES, Op
from bayes_gform.simulation.randomness import mix, subkey
from bayes_gform.vectormath import inlined, kernel, summing_kernel

Array = np.ndarray


class Code(NamedTuple):
    """``sections`` bounds the set-up, the first interval and the later ones. ``atoms`` lists the linear terms' registers."""

    instructions: Array
    sections: Array
    atoms: Array
    table: Array
    streams: Array
    strides: Array
    kept_index: Array


class People(NamedTuple):
    """A block is the start of its cell in ``order``, its first lane within the cell, its lanes in use, and the cell."""

    inputs: Array
    order: Array
    blocks: Array
    groups_of_cell: Array
    paths: int


class Totals(NamedTuple):
    sums: Array
    means: Array
    histograms: Array
    failures: Array
    records: Array


class Workspace(NamedTuple):
    """``position`` is the block, interval and instruction to go on from. ``lanes`` holds each lane's person and path."""

    registers: Array
    lanes: Array
    keys: Array
    position: Array


@summing_kernel
def _dot(r: Array, a: int, b: int) -> float:
    total = 0.0
    for i in range(LANES):
        total += r[a, i] * r[b, i]
    return total


@summing_kernel
def _sum_present(r: Array, value: int, weight: int) -> tuple[float, float]:
    total, count = 0.0, 0.0
    for i in range(LANES):
        x, w = r[value, i], r[weight, i]
        total += x * w if x == x else 0.0
        count += w if x == x else 0.0
    return total, count


@inlined
def _unless_missing(value: float, a: float, b: float) -> float:
    return np.nan if (a != a) | (b != b) else value


@inlined
def _linear(r: Array, d: int, base: int, start: int, count: int, atoms: Array, weights: Array, k: int) -> None:
    """The first of the terms is the constant."""
    constant = weights[k, start]
    for i in range(LANES):
        r[d, i] = r[base, i] + constant
    j, stop = start + 1, start + count
    while j + 4 <= stop:
        a, b, c, e = atoms[j], atoms[j + 1], atoms[j + 2], atoms[j + 3]
        u, v, w, x = weights[k, j], weights[k, j + 1], weights[k, j + 2], weights[k, j + 3]
        for i in range(LANES):
            r[d, i] = r[d, i] + u * r[a, i] + v * r[b, i] + w * r[c, i] + x * r[e, i]
        j += 4
    while j < stop:
        a, u = atoms[j], weights[k, j]
        for i in range(LANES):
            r[d, i] += u * r[a, i]
        j += 1


@inlined
def _arithmetic(r: Array, op: int, d: int, a: int, b: int, c: int) -> None:
    if op == Op.ADD.value:
        for i in range(LANES):
            r[d, i] = r[a, i] + r[b, i]
    elif op == Op.SUB.value:
        for i in range(LANES):
            r[d, i] = r[a, i] - r[b, i]
    elif op == Op.MUL.value:
        for i in range(LANES):
            r[d, i] = r[a, i] * r[b, i]
    elif op == Op.DIV.value:
        for i in range(LANES):
            r[d, i] = r[a, i] / r[b, i]
    elif op == Op.POW.value:
        for i in range(LANES):
            r[d, i] = _unless_missing(np.power(r[a, i], r[b, i]), r[a, i], r[b, i])
    elif op == Op.FLOOR.value:
        for i in range(LANES):
            r[d, i] = np.floor(r[a, i])
    elif op == Op.LT.value:
        for i in range(LANES):
            r[d, i] = _unless_missing(1.0 if r[a, i] < r[b, i] else 0.0, r[a, i], r[b, i])
    elif op == Op.LE.value:
        for i in range(LANES):
            r[d, i] = _unless_missing(1.0 if r[a, i] <= r[b, i] else 0.0, r[a, i], r[b, i])
    elif op == Op.EQ.value:
        for i in range(LANES):
            r[d, i] = _unless_missing(1.0 if r[a, i] == r[b, i] else 0.0, r[a, i], r[b, i])
    elif op == Op.AND.value:
        for i in range(LANES):
            x, y = r[a, i], r[b, i]
            r[d, i] = 0.0 if (x == 0) | (y == 0) else _unless_missing(1.0, x, y)
    elif op == Op.OR.value:
        for i in range(LANES):
            x, y = r[a, i], r[b, i]
            r[d, i] = 1.0 if (abs(x) > 0) | (abs(y) > 0) else _unless_missing(0.0, x, y)
    elif op == Op.WHERE.value:
        for i in range(LANES):
            x, y, z = r[a, i], r[b, i], r[c, i]
            r[d, i] = _unless_missing(y if x != 0 else z, x, x)
    elif op == Op.MISSING.value:
        for i in range(LANES):
            r[d, i] = 1.0 if r[a, i] != r[a, i] else 0.0
    elif op == Op.LOG.value:
        # The library's own, so that log(x) < log(350) is decided as it is in the data when x is 350.
        for i in range(LANES):
            r[d, i] = np.log(r[a, i])
    elif op == Op.EXP.value:
        for i in range(LANES):
            r[d, i] = vectormath.exp(r[a, i])
    elif op == Op.SQRT.value:
        for i in range(LANES):
            r[d, i] = np.sqrt(r[a, i])
    elif op == Op.ABS.value:
        for i in range(LANES):
            r[d, i] = abs(r[a, i])
    elif op == Op.MIN.value:
        for i in range(LANES):
            x, y = r[a, i], r[b, i]
            r[d, i] = _unless_missing(x if x < y else y, x, y)
    elif op == Op.MAX.value:
        for i in range(LANES):
            x, y = r[a, i], r[b, i]
            r[d, i] = _unless_missing(x if x > y else y, x, y)
    elif op == Op.HINGE2.value:
        knot = r[b, 0]
        for i in range(LANES):
            past = 0.0 if r[a, i] < knot else r[a, i] - knot
            r[d, i] = past * past
    elif op == Op.HINGE3.value:
        knot = r[b, 0]
        for i in range(LANES):
            past = 0.0 if r[a, i] < knot else r[a, i] - knot
            r[d, i] = past * past * past
    elif op == Op.EXPIT.value:
        for i in range(LANES):
            r[d, i] = 1 / (1 + vectormath.exp(-r[a, i]))
    elif op == Op.SURVIVE.value:
        for i in range(LANES):
            odds = vectormath.exp(r[b, i])
            r[d, i] = r[a, i] / (1 + (odds if r[c, i] != 0 else 0.0))


@kernel
def _rare_draw(r: Array, op: int, d: int, a: int, b: int, keys: Array, key: np.uint64) -> None:
    for i in range(LANES):
        bits = mix(keys[0, i] ^ key)
        if op == Op.GAMMA.value:
            r[d, i] = randomness.gamma(bits, r[a, i])
        elif op == Op.POISSON.value:
            r[d, i] = randomness.poisson(bits, r[a, i])
        else:
            r[d, i] = randomness.truncated_normal(bits, r[a, i], r[b, i])


@kernel
def _bin(r: Array, value: int, weight: int, histogram: Array) -> None:
    """Each bin's weight and weighted sum. The whole line is squeezed into the bins, so no value is out of range."""
    for i in range(LANES):
        x = r[value, i]
        if abs(x) < np.inf:
            place = min(int((x / (1 + abs(x)) + 1) * (BINS / 2)), BINS - 1)
            histogram[place, 0] += r[weight, i]
            histogram[place, 1] += r[weight, i] * x


@kernel
def _load_lanes(people: People, block: int, key: np.uint64, lanes: Array, keys: Array) -> None:
    """Spare lanes repeat the last path, with no weight."""
    start, first, used = people.blocks[block, 0], people.blocks[block, 1], people.blocks[block, 2]
    place, path = divmod(first, people.paths)
    for i in range(LANES):
        lanes[0, i], lanes[1, i] = people.order[start + place], path
        keys[1, i] = subkey(key, lanes[0, i])
        keys[0, i] = subkey(keys[1, i], path)
        if i + 1 < used:
            path += 1
            if path == people.paths:
                place, path = place + 1, 0


@kernel
def run(
    code: Code, people: People, weights: Array, person_weights: Array, key: np.uint64, totals: Totals, work: Workspace
) -> int:
    """Add one draw's paths to the totals. Returns -1, or the instruction of a rule in Python, to be called again after it."""
    instructions, sections, atoms, table, streams, strides, kept_index = code
    r, lanes, keys, position = work
    sums, means, histograms, failures, records = totals
    inputs, blocks, groups_of_cell = people.inputs, people.blocks, people.groups_of_cell
    block, k, at = position[0], position[1], position[2]
    while block < len(blocks):
        used, cell = blocks[block, 2], blocks[block, 3]
        if at == 0:
            _load_lanes(people, block, key, lanes, keys)
        while k < len(kept_index):
            stop, kept = sections[2 if k == 0 else 3], kept_index[k]
            while at < stop:
                op, d, a = instructions[at, 0], np.uint64(instructions[at, 1]), np.uint64(instructions[at, 2])
                b, c = np.uint64(instructions[at, 3]), np.uint64(instructions[at, 4])
                at += 1
                if op < Op.LINEAR.value:
                    _arithmetic(r, op, d, a, b, c)
                elif op == Op.LINEAR.value:
                    _linear(r, d, a, np.int64(b), np.int64(c), atoms, weights, k)
                elif op == Op.COPY.value:
                    for i in range(LANES):
                        r[d, i] = r[a, i]
                elif op == Op.CHECK.value:
                    bad = 0
                    for i in range(LANES):
                        bad += (r[b, i] != r[b, i]) | ((r[b, i] != 0) & (not abs(r[a, i]) < np.inf))
                    if bad:
                        failures[k, d] = True
                elif op == Op.SUM.value:
                    total = _dot(r, a, b)
                    for g in range(1, groups_of_cell[cell, 0] + 1):
                        sums[groups_of_cell[cell, g], k, d] += total
                elif op == Op.MEAN.value:
                    if kept >= 0:
                        total, count = _sum_present(r, a, b)
                        for g in range(1, groups_of_cell[cell, 0] + 1):
                            means[groups_of_cell[cell, g], kept, d, 0] += total
                            means[groups_of_cell[cell, g], kept, d, 1] += count
                elif op == Op.TIMED.value:
                    value = table[a, k]
                    for i in range(LANES):
                        r[d, i] = value
                elif op == Op.UNIFORM.value:
                    now = subkey(streams[c], k)
                    for i in range(LANES):
                        r[d, i] = randomness.uniform(mix(keys[0, i] ^ now))
                elif op == Op.NORMAL.value:
                    now = subkey(streams[c], k)
                    for i in range(LANES):
                        r[d, i] = randomness.normal(mix(keys[0, i] ^ now))
                elif op == Op.INPUT.value:
                    for i in range(LANES):
                        r[d, i] = inputs[a, lanes[0, i]]
                elif op == Op.WEIGHT.value:
                    for i in range(LANES):
                        r[d, i] = person_weights[lanes[0, i]] if i < used else 0.0
                elif op == Op.LATTICE.value:
                    # A random start for each person, then equal strides round the unit interval.
                    for i in range(LANES):
                        r[d, i] = randomness.uniform(mix(keys[1, i] ^ streams[c]) + np.uint64(lanes[1, i]) * strides[c])
                elif op <= Op.TRUNCATED_NORMAL.value:
                    _rare_draw(r, op, d, a, b, keys, subkey(streams[c], k))
                elif op == Op.HISTOGRAM.value:
                    for g in range(1, groups_of_cell[cell, 0] + 1 if kept >= 0 else 0):
                        _bin(r, a, b, histograms[groups_of_cell[cell, g], kept, d])
                elif op == Op.RECORD.value:
                    for i in range(used):
                        records[d, lanes[0, i] * people.paths + lanes[1, i], k] = r[a, i]
                else:
                    position[0], position[1], position[2] = block, k, at
                    return at - 1
            k, at = k + 1, sections[2]
        block, k, at = block + 1, 0, 0
    return -1
