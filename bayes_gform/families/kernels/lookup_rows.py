"""Lays out a factored design for ``lookup_kernels``."""

import numpy as np
import pandas as pd

from bayes_gform.families.kernels.binary_kernels import BLOCK
from bayes_gform.families.kernels.lookup_kernels import looked_up
from bayes_gform.families.lookups import FactoredDesign
from bayes_gform.families.rows import KernelDensity, Rows
from bayes_gform.runtime.vectormath import aligned

_MOST_ROWS_A_SLOT = 16
# Single precision rounds each column's part of the log odds to 1e-7 of its size.
_LARGEST_MOVE = 100


def suits_single_precision(design: FactoredDesign, root: np.ndarray) -> bool:
    """Not so where nearly collinear columns move the log odds far, and cancel. The tables cannot be whitened."""
    deviations = np.linalg.norm(np.linalg.inv(root), axis=0)
    moves = [deviations[part.columns] * np.abs(part.table).max(axis=1) for part in design.parts]
    return bool(np.concatenate(moves).max() < _LARGEST_MOVE)


def lookup_density(rows: Rows, design: FactoredDesign, centre: np.ndarray, root: np.ndarray) -> KernelDensity:
    slot, rank = _slots(design)
    band, lane = np.divmod(slot, BLOCK)
    depths = np.bincount(slot)[::BLOCK]
    band_ends = np.cumsum(depths)
    block = (band_ends - depths)[band] + rank

    log_odds = rows.offsets[0] + design.predictor(centre)
    by_row = [*design.rest.table, log_odds, rows.weights, 2 * rows.responses[0] - 1]
    packed = aligned((band_ends[-1], len(by_row), BLOCK), np.float32)
    for place, values in enumerate(by_row):
        packed[block, place, lane] = _without_subnormals(values)

    slot_patterns = np.zeros((len(depths), len(design.lookups), BLOCK), dtype=np.uint32)
    tiles: list[np.ndarray] = []
    tile_columns = []
    for number, lookup in enumerate(design.lookups):
        slot_patterns[band, number, lane] = len(tiles) * BLOCK + lookup.pattern
        for start in range(0, lookup.table.shape[1], BLOCK):
            values = lookup.table[:, start : start + BLOCK]
            tiles.append(np.pad(_without_subnormals(values), [(0, 1), (0, BLOCK - values.shape[1])]))
            tile_columns += [*lookup.columns, 0]
    tile_ends = np.cumsum([len(tile) for tile in tiles])
    joined_tiles = np.concatenate(tiles, out=aligned((tile_ends[-1], BLOCK), np.float32))

    no_events = np.zeros((0, 0, BLOCK), np.float32)
    of_rows = packed, design.rest.columns, band_ends, slot_patterns
    of_tables = joined_tiles, np.array(tile_columns), tile_ends
    return KernelDensity(looked_up, (*of_rows, *of_tables, no_events, np.ascontiguousarray(root), centre))


def _slots(design: FactoredDesign) -> tuple[np.ndarray, np.ndarray]:
    """Each row's slot, and its rank there. The fullest slots come first, so that a band's are about equally full."""
    combination = np.zeros(len(design.rest.pattern), dtype=np.int64)
    for lookup in design.lookups:
        combination = pd.factorize(combination * lookup.table.shape[1] + lookup.pattern)[0]
    earlier = pd.Series(combination).groupby(combination).cumcount().to_numpy()
    turn, rank = np.divmod(earlier, _MOST_ROWS_A_SLOT)
    slot = pd.factorize(combination * (turn.max() + 1) + turn)[0]
    fullest_first = np.argsort(-np.bincount(slot), kind="stable")
    return np.argsort(fullest_first)[slot], rank


def _without_subnormals(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e-20, 0, values).astype(np.float32)
