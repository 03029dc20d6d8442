"""The commonest posteriors as C functions, so that the sampler's threads never wait for Python.

The functions find their arrays in a table, with a row for each: its address, and up to three lengths.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from bayes_gform.families.kernels import binary_kernels, lookup_kernels, normal_kernels
from bayes_gform.families.likelihood import KernelDensity
from bayes_gform.inference.nuts import transport
from bayes_gform.inference.nuts.whitening import Whitened
from bayes_gform.runtime.vectormath import cfunc, inlined

# Each kernel of a likelihood, with the types of its arrays.
_KERNELS = {
    binary_kernels.whitened: ("f4", "f8", "f8", "f8"),
    normal_kernels.from_sums: ("f8", "f8", "f8", "f8"),
    lookup_kernels.looked_up: ("f4", "i8", "i8", "u4", "f4", "i8", "i8", "f4", "f8", "f8"),
}
_LOGISTIC, _NORMAL, _LOOKED_UP = range(3)
_HEAD, _PRIOR, _MAP, _LIKELIHOOD, _ROWS = 0, 1, 7, 17, 27
# The statuses by which nutpie knows a point to reject.
_BAD_GRADIENT, _BAD_VALUE = 3, 4

_NUMBERS = types.CPointer(types.float64)


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@inlined
def _vector(row: np.ndarray) -> np.ndarray:
    return numba.carray(_pointer(row[0]), (row[1],), np.float64)


@inlined
def _matrix(row: np.ndarray) -> np.ndarray:
    return numba.carray(_pointer(row[0]), (row[1], row[2]), np.float64)


@inlined
def _indices(row: np.ndarray) -> np.ndarray:
    return numba.carray(_pointer(row[0]), (row[1],), np.int64)


@inlined
def _blocks(row: np.ndarray) -> np.ndarray:
    return numba.carray(_pointer(row[0]), (row[1], row[2], row[3]), np.float32)


@inlined
def _looked_up(rows: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    slot_patterns = numba.carray(_pointer(rows[3, 0]), (rows[3, 1], rows[3, 2], rows[3, 3]), np.uint32)
    tiles = numba.carray(_pointer(rows[4, 0]), (rows[4, 1], rows[4, 2]), np.float32)
    of_rows = _blocks(rows[0]), _indices(rows[1]), _indices(rows[2]), slot_patterns
    of_tables = tiles, _indices(rows[5]), _indices(rows[6])
    of_events = _blocks(rows[7]), _matrix(rows[8])
    return lookup_kernels.looked_up(*of_rows, *of_tables, *of_events, _vector(rows[9]), x)  # type: ignore[no-any-return]


@inlined
def _priors(table: np.ndarray) -> transport.Priors:
    at = _PRIOR
    mean, precision, df, power = (
        _vector(table[at]),
        _vector(table[at + 1]),
        _vector(table[at + 4]),
        _vector(table[at + 5]),
    )
    return mean, precision, _matrix(table[at + 2]), _indices(table[at + 3]), df, power


@functools.cache
def log_density(kind: int, is_shrunk: bool) -> Any:
    """The twin of ``Whitened.density``. Each kind takes seconds to compile, and leaves out the others' branches."""
    is_logistic = kind == _LOGISTIC
    is_looked_up = kind == _LOOKED_UP

    @cfunc(types.int64(types.uint64, _NUMBERS, _NUMBERS, _NUMBERS, types.voidptr), error_model="numpy")
    def evaluate(size: int, position_in: Any, gradient_out: Any, value_out: Any, address: Any) -> int:
        table, position = numba.carray(address, (_ROWS, 4), np.int64), numba.carray(position_in, (np.int64(size),))
        priors, matrix, vector = _priors(table), _matrix(table[_MAP]), _vector(table[_MAP + 1])
        if is_shrunk:
            diagonal, rest, linear = _vector(table[_MAP + 2]), _matrix(table[_MAP + 3]), _vector(table[_MAP + 4])
            incidence, floor, centre = _matrix(table[_MAP + 5]), _vector(table[_MAP + 6]), _vector(table[_MAP + 7])
            x, state = transport.forward(matrix, vector, diagonal, rest, linear, incidence, floor, centre, position)
        else:
            x = transport.shift(vector, matrix, position)
        first, second = table[_LIKELIHOOD], table[_LIKELIHOOD + 1]
        third, fourth = table[_LIKELIHOOD + 2], table[_LIKELIHOOD + 3]
        if is_logistic:
            value, by_x = binary_kernels.whitened(_blocks(first), _matrix(second), _vector(third), _matrix(fourth), x)
        elif is_looked_up:
            value, by_x = _looked_up(table[_LIKELIHOOD:], x)
        else:
            value, by_x = normal_kernels.from_sums(_matrix(first), _vector(second), _vector(third), _vector(fourth), x)
        if is_shrunk:
            df, widths = _vector(table[_MAP + 8]), _vector(table[_MAP + 9])
            value, gradient = transport.backward(
                value, by_x, x, state, priors, matrix, df, widths, incidence, floor, centre, position
            )
        else:
            value, gradient = transport.pull_back(value, by_x, x, priors, matrix)
        value_out[0] = value
        for j in range(len(gradient)):
            gradient_out[j] = gradient[j]
            if not np.isfinite(gradient[j]):
                return _BAD_GRADIENT
        return 0 if np.isfinite(value) else _BAD_VALUE

    return evaluate


@cfunc(types.int64(types.uint64, types.uint64, _NUMBERS, _NUMBERS, types.voidptr))
def record(size: int, _: int, position: Any, kept: Any, table: Any) -> int:
    for j in range(size):
        kept[j] = position[j]
    # Threads may lose a count, which only the progress bar reads.
    numba.carray(table, (_ROWS, 4), np.int64)[_HEAD, 2] += 1
    return 0


@dataclass(frozen=True)
class ArrayTable:
    """``arrays`` keeps alive what ``rows`` points to."""

    rows: np.ndarray
    arrays: tuple[np.ndarray, ...]

    @property
    def log_density(self) -> Any:
        return log_density(int(self.rows[_HEAD, 0]), bool(self.rows[_HEAD, 1]))

    @property
    def recorded(self) -> int:
        return int(self.rows[_HEAD, 2])


def table_for(whitened: Whitened) -> ArrayTable:
    likelihood, prior = whitened.likelihood, whitened.prior
    assert isinstance(likelihood, KernelDensity)
    if prior.shrinkage is None:
        mapping: tuple[np.ndarray, ...] = whitened.inverse_root, whitened.mode.x
    else:
        mapping = *whitened.split, *whitened.scales, prior.shrinkage.df, prior.shrinkage.widths
    sections = {
        _PRIOR: zip(whitened.priors, ("f8", "f8", "f8", "i8", "f8", "f8"), strict=True),
        _MAP: zip(mapping, ["f8"] * len(mapping), strict=True),
        _LIKELIHOOD: zip(likelihood.arrays, _KERNELS[likelihood.kernel], strict=True),
    }
    rows = np.zeros((_ROWS, 4), dtype=np.int64)
    rows[_HEAD, :2] = list(_KERNELS).index(likelihood.kernel), prior.shrinkage is not None
    arrays = []
    for start, section in sections.items():
        for row, (values, dtype) in zip(rows[start:], section, strict=False):
            array = np.ascontiguousarray(values, dtype)
            row[: array.ndim + 1] = array.ctypes.data, *array.shape
            arrays.append(array)
    return ArrayTable(rows, tuple(arrays))
