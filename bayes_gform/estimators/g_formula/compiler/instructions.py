"""The instruction set that ``assembly`` writes and ``machine`` runs.

An instruction is five integers: the operation, the register or slot that it writes, and three operands.
"""

from enum import IntEnum, auto

LANES = 128
"""Paths that go through the intervals together. Their states then fit the processor's first cache."""

BINS = 4096
"""A quantile is read from a histogram, whose bins are under 1/2000 of the observed 5 to 95% range at its centre."""


class Op(IntEnum):
    """``fusing`` compiles those before ``FUSED``, which calls the result. The machine runs the rest itself."""

    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    FLOOR = auto()
    LT = auto()
    LE = auto()
    EQ = auto()
    MARGIN = auto()
    TIE = auto()
    AND = auto()
    OR = auto()
    WHERE = auto()
    MISSING = auto()
    EXP = auto()
    SMOOTH_LOG = auto()
    SQRT = auto()
    ABS = auto()
    MIN = auto()
    MAX = auto()
    HINGE2 = auto()
    HINGE3 = auto()
    EXPIT = auto()
    OVER_SURVIVAL = auto()
    LINEAR = auto()
    COPY = auto()
    TIMED = auto()
    UNIFORM = auto()
    NORMAL = auto()
    CHECK = auto()
    SUM = auto()
    MEAN = auto()
    FUSED = auto()
    POW = auto()
    LOG = auto()
    ROUND_OFF = auto()
    INPUT = auto()
    PERSON_SUM = auto()
    WEIGHT = auto()
    LATTICE = auto()
    GAMMA = auto()
    POISSON = auto()
    TRUNCATED_NORMAL = auto()
    HISTOGRAM = auto()
    RECORD = auto()
    CALL = auto()
