"""How a solve can end."""

import enum


class Status(enum.IntEnum):
    """The values of `Solution.status`."""

    OK = 0
    NON_FINITE = 1
    SUBSOLVER_FAILED = 2
    MAX_STEPS = 3
    STEP_UNDERFLOW = 4
    INVALID_INPUT = 5
    STATE_NOT_REAL = 6
