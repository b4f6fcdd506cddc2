"""Why a model has no threshold or no long run."""

import enum


class Failure(enum.IntEnum):
    """Why the values of a model leave it without an answer. Compiled code cannot raise."""

    NONE = 0
    IMPORTS = 1
    SEVERAL_FATES = 2
    UNBOUNDED = 3
    UNSETTLED = 4
    NOT_FINITE = 5
    NEGATIVE = 6
    NO_STEADY_FIELD = 7
    FIXED_REMOVAL = 8
