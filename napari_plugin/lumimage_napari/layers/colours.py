"""Which colour limits a map gets: typed ones, or ones that fit."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from lumimage_napari.data.planes import Limits, Picture


@dataclass
class Colours:
    """Fixed limits by the maps' family, in the maps' stored units."""

    own: dict[str, Limits] = field(default_factory=dict)
    """Of the measurement that is shown."""
    shared: dict[str, Limits] = field(default_factory=dict)
    """Of all measurements. They win."""

    def fixed(self, family: str) -> Limits | None:
        return self.shared.get(family) or self.own.get(family)

    def fix(self, family: str, limits: Limits | None, everywhere: bool) -> None:
        """With no limits, the colours fit each point again."""
        self.own.pop(family, None)
        self.shared.pop(family, None)
        if limits:
            (self.shared if everywhere else self.own)[family] = limits

    def limits(self, picture: Picture, pictures: Iterable[Picture], point: int) -> Limits | None:
        if fixed := self.fixed(picture.family):
            return fixed
        found = [ends for one in pictures if one.family == picture.family and (ends := one.limits(point))]
        return (min(low for low, _ in found), max(high for _, high in found)) if found else None
