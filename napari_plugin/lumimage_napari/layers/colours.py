"""Which colour limits a map gets: typed ones, or ones that fit."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from lumimage_napari.data.planes import LayerPicture, Limits


@dataclass
class Colours:
    """Holds the fixed colour limits of each family of maps, in the maps' stored units."""

    own: dict[str, Limits] = field(default_factory=dict)
    """These limits apply only to the measurement on show."""
    shared: dict[str, Limits] = field(default_factory=dict)
    """These limits apply to all measurements, and take precedence."""

    def fixed(self, family: str) -> Limits | None:
        return self.shared.get(family) or self.own.get(family)

    def fix(self, family: str, limits: Limits | None, everywhere: bool) -> None:
        """Fix a family's colour limits, or let them fit each point again if ``limits`` is None."""
        self.own.pop(family, None)
        self.shared.pop(family, None)
        if limits:
            (self.shared if everywhere else self.own)[family] = limits

    def limits(self, picture: LayerPicture, pictures: Iterable[LayerPicture], point: int) -> Limits | None:
        if fixed := self.fixed(picture.family):
            return fixed
        found = [ends for one in pictures if one.family == picture.family and (ends := one.limits(point))]
        return (min(low for low, _ in found), max(high for _, high in found)) if found else None
