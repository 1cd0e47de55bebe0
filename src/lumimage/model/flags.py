"""Why a pixel has no value."""

from enum import IntFlag


class Flag(IntFlag):
    """The bits of the ``flags`` map."""

    OUTSIDE = 1
    SATURATED = 2
    BAD_PIXEL = 4
    BELOW_NOISE = 8
    NO_FIT = 16
    """The signal is sound, but a fit or formula that needs it gave no honest value."""
    SHADED = 32
    """Metal, a probe or their blurred flank hides part of the cell's light. The pixel lies within the cell."""
    UNCONTACTED = 64
    """The pixel glows but does not follow the voltage, like the rest of a substrate. It is ``OUTSIDE`` too."""
