"""What a figure shows and how large it is: one plain description, which the command line repeats exactly."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from lumimage.errors import InputError

_RANGES = {"width_mm": (30, 600), "font_pt": (4, 24), "dpi": (50, 2400), "columns": (1, 26)}
_OPTIONS = {"width_mm": "--width", "columns": "--columns", "font_pt": "--font-size", "dpi": "--dpi"}


@dataclass(frozen=True)
class FigureSpec:
    """A figure, apart from the results that it is drawn from.

    Examples
    --------
    >>> FigureSpec(maps=("vint", "rs"), width_mm=170, limits={"vint": (0.6, 0.7)}).arguments()
    ['--maps', 'vint,rs', '--limits', 'vint=0.6:0.7', '--width', '170']
    """

    maps: tuple[str, ...] = ()
    """Each map gets a panel for each sample and point."""
    curves: tuple[str, ...] = ()
    """Columns of ``curves.csv``, or titles of the report's charts. Each gets one panel."""
    points: tuple[int | str, ...] = ()
    """Points are numbers from 0; ``mpp``, ``voc``, ``sc``, ``first`` or ``last``; or conditions like ``0.6V,1sun``."""
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The ends of a map's colour scale or of a curve's axis, in the unit in which it is stored."""
    labels: tuple[str, ...] = ()
    """One name for each sample."""
    width_mm: float = 85.0
    columns: int | None = None
    font_pt: float = 7.0
    dpi: int = 600

    def __post_init__(self) -> None:
        for name in ("maps", "curves", "points", "labels"):
            given = getattr(self, name)
            several = isinstance(given, Iterable) and not isinstance(given, str)
            object.__setattr__(self, name, tuple(given) if several else (given,))
        for name, (least, most) in _RANGES.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise InputError(f"{_OPTIONS[name]} is {value:g}. Give a value from {least} to {most}.")
        for name, (low, high) in self.limits.items():
            if not -math.inf < low < high < math.inf:
                raise InputError(
                    f"The limits of {name} are {low:g} and {high:g}. Give two numbers, the lower first."
                )

    def arguments(self) -> list[str]:
        """The options that follow ``lumimage figure RESULTS... --out FILE``."""
        pairs = [("--maps", ",".join(self.maps))] * bool(self.maps)
        pairs += [("--curve", curve) for curve in self.curves]
        pairs += [("--point", str(point)) for point in self.points]
        pairs += [("--limits", f"{name}={float(a)!r}:{float(b)!r}") for name, (a, b) in self.limits.items()]
        pairs += [("--label", label) for label in self.labels]
        changed = (name for name in _OPTIONS if getattr(self, name) != getattr(FigureSpec, name))
        pairs += [(_OPTIONS[name], str(getattr(self, name))) for name in changed]
        return [word for pair in pairs for word in pair]


def limits_from_text(texts: Iterable[str]) -> dict[str, tuple[float, float]]:
    """Parse limits such as ``vint=0.6:0.7``."""
    limits = {}
    for text in texts:
        name, _, ends = text.rpartition("=")
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            name = ""
        if not name.strip():
            raise InputError(
                f"--limits {text} cannot be read. Give a map and two numbers, such as vint=0.6:0.7."
            )
        limits[name.strip()] = low, high
    return limits
