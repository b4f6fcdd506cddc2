"""What a name in an expression can stand for."""

import enum

TIME = "t"
# In front of a compartment, its value as the solver stores it.
STORED = "~"


class Kind(enum.Flag):
    """The kinds of symbol. A declaration gives each of its names one."""

    PARAMETER = enum.auto()
    POSITION = enum.auto()
    TIME = enum.auto()
    COMPARTMENT = enum.auto()
    # What a driver holds on each path, such as the filter's belief or a switch.
    DRIVEN = enum.auto()

    # What keeps its value along a path while the regime does.
    FIXED = PARAMETER | POSITION
    # What moves a flow although no compartment changes.
    FORCING = TIME | DRIVEN
    CHANGING = FORCING | COMPARTMENT


def split_index(name: str) -> tuple[str, int | None]:
    """`beta[1]` is the parameter `beta` in regime 1, whichever regime holds."""
    base, bracket, index = name.partition("[")
    return (base, int(index[:-1])) if bracket else (name, None)
