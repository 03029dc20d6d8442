"""The logistic likelihood of a design with look-ups, compiled, in single precision.

A slot holds a few rows that have the same pattern in every look-up, and a band holds ``BLOCK`` slots side by side: its
first block has each slot's first row, its next their second rows, and so on. So a slot's effect is looked up once, and
every loop over rows runs along neighbouring numbers.
"""

import numpy as np

from bayes_gform.families.kernels.binary_kernels import BLOCK, add_slopes, log_odds, success, whitened
from bayes_gform.runtime.vectormath import summing_kernel

Array = np.ndarray


@summing_kernel
def looked_up(
    packed: Array,
    columns: Array,
    band_ends: Array,
    slot_patterns: Array,
    tiles: Array,
    tile_columns: Array,
    tile_ends: Array,
    events: Array,
    root: Array,
    centre: Array,
    coefficients: Array,
) -> tuple[float, Array]:
    """The value and the gradient.

    Parameters
    ----------
    packed : by block, the ``columns`` that are not looked up, the log odds at ``centre``, the weight and the sign.
    band_ends : the block at which each band ends.
    slot_patterns : by band, look-up and slot, the pattern's place among those of all the tiles.
    tiles : the tables, ``BLOCK`` patterns at a time. A tile has a row for each of its ``tile_columns`` and a row of 0.
    events, root : events within an interval, as ``whitened`` takes them.
    """
    value, gradient = 0.0, np.zeros(len(centre))
    if len(events):
        value, gradient = whitened(events, root, centre, root[:0], coefficients)
    width = len(columns)
    move = np.empty(width, np.float32)
    for j in range(width):
        move[j] = coefficients[columns[j]] - centre[columns[j]]
    tile_move = np.empty(len(tiles), np.float32)
    for j in range(len(tiles)):
        tile_move[j] = coefficients[tile_columns[j]] - centre[tile_columns[j]]

    effects = np.empty(len(tile_ends) * BLOCK, np.float32)
    start = 0
    for tile in range(len(tile_ends)):
        stop = tile_ends[tile]
        log_odds(tiles[start:stop], tile_move[start : stop - 1], effects[tile * BLOCK :])
        start = stop

    slope = np.zeros(width)
    by_effect = np.zeros(len(effects), np.float32)
    eta = np.empty(BLOCK, np.float32)
    residual = np.empty(BLOCK, np.float32)
    slot_effect = np.empty(BLOCK, np.float32)
    by_slot = np.empty(BLOCK, np.float32)
    start = 0
    for band in range(len(band_ends)):
        patterns = slot_patterns[band]
        slot_effect[:] = 0
        by_slot[:] = 0
        for lookup in range(len(patterns)):
            for i in range(BLOCK):
                slot_effect[i] += effects[patterns[lookup, i]]
        for index in range(start, band_ends[band]):
            block = packed[index]
            log_odds(block, move, eta)
            loss = np.float32(0)
            for i in range(BLOCK):
                weight, sign = block[width + 1, i], block[width + 2, i]
                lost, missed = success(sign * (eta[i] + slot_effect[i]))
                loss += weight * lost
                residual[i] = sign * weight * missed
                by_slot[i] += residual[i]
            value -= float(loss)
            add_slopes(block, residual, slope)
        for lookup in range(len(patterns)):
            for i in range(BLOCK):
                by_effect[patterns[lookup, i]] += by_slot[i]
        start = band_ends[band]

    tile_slope = np.zeros(len(tiles))
    start = 0
    for tile in range(len(tile_ends)):
        stop = tile_ends[tile]
        add_slopes(tiles[start:stop], by_effect[tile * BLOCK :], tile_slope[start : stop - 1])
        start = stop
    for j in range(len(tiles)):
        gradient[tile_columns[j]] += tile_slope[j]
    for j in range(width):
        gradient[columns[j]] += slope[j]
    return value, gradient
