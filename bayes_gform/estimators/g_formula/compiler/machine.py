"""Steps blocks of paths through the intervals, calling a program's fused code and doing what cannot be fused."""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from bayes_gform.estimators.g_formula.compiler import randomness
from bayes_gform.estimators.g_formula.compiler.instructions import LANES, Op
from bayes_gform.estimators.g_formula.compiler.randomness import mix, subkey
from bayes_gform.estimators.g_formula.quantiles import add_below, add_to_bins, find_bins
from bayes_gform.formulas.rounding import POWERS_OF_TEN, ROUNDING_ERROR
from bayes_gform.runtime.vectormath import bare_kernel, reinterpret, subroutine

Array = np.ndarray
FINISHED = -1
_PERSON, _PATH = 2, 3


class Code(NamedTuple):
    """``sections`` bounds the set-up, the first interval and the later ones.

    ``times`` and ``keys`` are by the cohort's interval, and ``kept_index`` by the reported one.
    The last of the ``addresses`` is that of ``rare_draws``, where the program has any.
    """

    instructions: Array
    sections: Array
    addresses: Array
    times: Array
    keys: Array
    streams: Array
    strides: Array
    kept_index: Array


class People(NamedTuple):
    """``BlockedPopulation.blocks`` describes a block. Its paths all start in the same interval.

    Where ``is_mirrored``, a person's paths come in pairs whose uniform and normal numbers are opposite.
    The lanes that are run are those in use, rounded up to a multiple of ``lane_step``.
    ``summands`` is a compressed sparse matrix, by sum and person, and by linear term.
    """

    inputs: Array
    summands: tuple[Array, Array, Array]
    order: Array
    blocks: Array
    groups_of_cell: Array
    paths: int
    is_mirrored: bool
    lane_step: int


class Draws(NamedTuple):
    """By draw: the linear terms' weights in each interval, the starts' weights, and the key of the random numbers."""

    term_weights: Array
    person_weights: Array
    keys: Array


class Totals(NamedTuple):
    sums: Array
    means: Array
    histograms: Array
    failures: Array
    records: Array


class ByBlock(NamedTuple):
    """Each block's own totals, where the arrays have rows. ``tallies`` are the sums, then each mean's total and count.

    ``below`` has, by group, kept time and histogram, the weight of the values up to its threshold, and of all.
    ``thresholds`` has each one's place and its reach, over which a value counts in part.
    """

    tallies: Array
    below: Array
    thresholds: Array


class Workspace(NamedTuple):
    """``position`` is the interval and instruction to go on from, and the number of lanes that are run.

    The other arrays have a first axis of spaces. One serves all blocks in turn, unless they pause for Python together.

    ``lanes`` has each one's person, path and bin. The rows of ``keys`` hold, for each lane: its pair's key, the bits
    that mirror it, its person's key, and its own.
    """

    registers: Array
    lanes: Array
    keys: Array
    position: Array
    tallied: Array


@intrinsic
def _call(typing_context: Any, address: Any, arrays: Any) -> Any:
    """Call the machine code at an address, with the addresses of some arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [builder.extract_value(arguments[1], index) for index in range(len(arrays))]
        function = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), operands)
        return context.get_dummy_value()

    return numba.void(address, arrays), generate


def interval_keys(streams: Array, steps: int) -> Array:
    return subkey(streams, np.arange(steps)[:, None])  # type: ignore[arg-type, no-any-return]


@bare_kernel
def add_terms(places: Array, columns: Array, factors: Array, coefficients: Array, weights: Array) -> None:
    for draw in range(len(coefficients)):
        for i in range(len(places)):
            weights[draw, places[i]] += factors[i] * coefficients[draw, columns[i]]


def rare_draws() -> Any:
    """The draws that are not fused, as a C function. Few studies need them, and they compile slowly."""
    from bayes_gform.estimators.g_formula.compiler import lane_draws

    return lane_draws.draw


@subroutine
def round_off(r: Array, d: int, a: int, b: int) -> None:
    """The twin of ``rounding.round_off``."""
    for i in range(LANES):
        x, size = r[a, i], r[b, i]
        power = POWERS_OF_TEN[(reinterpret(size, np.int64) >> 52) & 2047]
        nearest = np.rint(x * power) / power + 0.0
        r[d, i] = nearest if abs(nearest - x) <= size * ROUNDING_ERROR else x


@subroutine
def _load_lanes(people: People, block: int, key: np.uint64, lanes: Array, keys: Array) -> None:
    """Spare lanes repeat the last path, with no weight."""
    start, first, used = people.blocks[block, 0], people.blocks[block, 1], people.blocks[block, 2]
    place, path = divmod(first, people.paths)
    for i in range(LANES):
        lanes[0, i], lanes[1, i] = people.order[start + place], path
        is_second = people.is_mirrored and path % 2 == 1
        keys[_PERSON, i] = subkey(key, lanes[0, i])
        keys[_PATH, i] = subkey(keys[_PERSON, i], path)
        keys[0, i] = keys[_PATH, i] if not is_second else subkey(keys[_PERSON, i], path - 1)
        keys[1, i] = ~np.uint64(0) if is_second else np.uint64(0)
        if i + 1 < used:
            path += 1
            if path == people.paths:
                place, path = place + 1, 0


@subroutine
def _person_sums(people: People, number: int, weights: Array, lanes: Array, out: Array) -> None:
    """A person's terms that are not 0, times their weights. Neighbouring lanes are often one person's."""
    starts, terms, values = people.summands
    first_row = number * len(people.order)
    total = 0.0
    for i in range(LANES):
        if i == 0 or lanes[0, i] != lanes[0, i - 1]:
            row = first_row + lanes[0, i]
            total = 0.0
            for entry in range(starts[row], starts[row + 1]):
                total += values[entry] * weights[terms[entry]]
        out[i] = total


@bare_kernel
def run(code: Code, people: People, draws: Draws, totals: Totals, by_block: ByBlock, work: Workspace) -> int:
    """Add the draws' paths to the totals. Gives how it ended, or the instruction of a Python rule to go on after.

    The totals have a first axis for the draws. Blocks that pause must be of one draw, and begin and end in the same
    intervals, so that they all pause at the same place.
    """
    instructions, sections, addresses, times, keys_now, streams, strides, kept_index = code
    position = work.position
    block_tallies, below, thresholds = by_block
    inputs, blocks, groups_of_cell = people.inputs, people.blocks, people.groups_of_cell
    first_interval, first_instruction = position[0], position[1]
    status = FINISHED
    for task in range(len(draws.keys) * len(blocks)):
        draw, block = divmod(task, len(blocks))
        weights = draws.term_weights[draw]
        person_weights = draws.person_weights[draw]
        key = draws.keys[draw]
        sums = totals.sums[draw]
        means = totals.means[draw]
        histograms = totals.histograms[draw]
        failures = totals.failures[draw]
        records = totals.records[draw]
        space = block % len(work.registers)
        r, lanes, keys, tallied = work.registers[space], work.lanes[space], work.keys[space], work.tallied[space]
        k, at, status = first_interval, first_instruction, FINISHED
        used, cell, origin, entry = blocks[block, 2], blocks[block, 3], blocks[block, 4], blocks[block, 5]
        groups = groups_of_cell[cell, 1 : groups_of_cell[cell, 0] + 1]
        width = position[2] = -(-used // people.lane_step) * people.lane_step
        if at == 0:
            _load_lanes(people, block, key, lanes, keys)
            k = entry
        while k < origin + len(kept_index):
            # The models go by the cohort's interval k, and the tallies by the reported one.
            step = k - origin
            stop, kept = sections[2 if k == entry else 3], kept_index[step]
            while at < stop:
                op, d, a = instructions[at, 0], instructions[at, 1], instructions[at, 2]
                b, c = instructions[at, 3], instructions[at, 4]
                at += 1
                if op == Op.FUSED.value:
                    rows = weights[k].ctypes.data, times[k].ctypes.data, keys_now[k].ctypes.data
                    ends = tallied.ctypes.data, position[2:].ctypes.data
                    _call(addresses[a], (r.ctypes.data, keys.ctypes.data, *rows, *ends))
                elif op == Op.POW.value:
                    for i in range(width):
                        r[d, i] = np.nan if np.isnan(r[a, i]) or np.isnan(r[b, i]) else np.power(r[a, i], r[b, i])
                elif op == Op.LOG.value:
                    # The library's own, so that log(x) < log(350) is decided as it is in the data when x is 350.
                    for i in range(width):
                        r[d, i] = np.log(r[a, i])
                elif op == Op.ROUND_OFF.value:
                    round_off(r, d, a, b)
                elif op == Op.INPUT.value:
                    for i in range(LANES):
                        r[d, i] = inputs[a, lanes[0, i]]
                elif op == Op.PERSON_SUM.value:
                    _person_sums(people, a, weights[k], lanes, r[d])
                elif op == Op.WEIGHT.value:
                    for i in range(LANES):
                        r[d, i] = person_weights[lanes[0, i]] if i < used else 0.0
                elif op == Op.LATTICE.value:
                    # A random start for each person, then equal strides round the unit interval.
                    for i in range(LANES):
                        start = mix(keys[_PERSON, i] ^ streams[c])
                        r[d, i] = randomness.uniform(start + np.uint64(lanes[1, i]) * strides[c])
                elif op <= Op.TRUNCATED_NORMAL.value:
                    operands = r.ctypes.data, keys.ctypes.data, instructions[at - 1].ctypes.data
                    _call(addresses[-1], (*operands, keys_now[k].ctypes.data, position[2:].ctypes.data))
                elif op == Op.HISTOGRAM.value:
                    if kept >= 0:
                        find_bins(r[a, :used], histograms.shape[3], lanes[2])
                        for group in groups:
                            add_to_bins(r[a, :used], r[b, :used], lanes[2], histograms[group, kept, d])
                            if len(below):
                                own = below[block, group, kept, d]
                                add_below(r[a, :used], r[b, :used], thresholds[group, kept, d], own)
                elif op == Op.RECORD.value:
                    for i in range(used):
                        records[d, lanes[0, i] * people.paths + lanes[1, i], step] = r[a, i]
                else:
                    position[0], position[1], status = k, at, at - 1
                    break
            if status != FINISHED:
                break
            if tallied[0] < np.inf:
                failures[step, int(tallied[0])], tallied[0] = True, np.inf
            for slot in range(block_tallies.shape[2] if len(block_tallies) else 0):
                block_tallies[block, step, slot] = tallied[1 + slot]
            for group in groups:
                for slot in range(sums.shape[2]):
                    sums[group, step, slot] += tallied[1 + slot]
                for slot in range(means.shape[2] if kept >= 0 else 0):
                    means[group, kept, slot, 0] += tallied[1 + sums.shape[2] + 2 * slot]
                    means[group, kept, slot, 1] += tallied[2 + sums.shape[2] + 2 * slot]
            k, at = k + 1, sections[2]
    return status
