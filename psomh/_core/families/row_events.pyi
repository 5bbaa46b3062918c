from enum import IntEnum

class Event(IntEnum):
    EXACT = 0
    ABOVE = 1
    BELOW = 2
    BETWEEN = 3
    NONZERO = 4
    IMPOSSIBLE = 5
    CERTAIN = 6
