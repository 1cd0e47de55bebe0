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
