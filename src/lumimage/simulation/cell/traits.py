"""What a simulated cell is made of, and how it departs from a plain rectangle."""

from dataclasses import dataclass
from typing import Literal

TEMPERATURE_K = 298.15
AREA_CM2 = 2.0
"""The area of one cell, metal included. Behind a shadow mask it is that of the opening."""
BAND_GAP_EV = 1.12


@dataclass(frozen=True)
class Material:
    """The means of a typical cell. Currents are in mA/cm², and the resistance is in Ω cm²."""

    photocurrent: float
    j0: float
    ideality: float
    j_b: float
    r_ext: float
    band_gap_eV: float = BAND_GAP_EV


MATERIALS = {
    "silicon": Material(photocurrent=38.0, j0=1.5e-10, ideality=1.0, j_b=4e-8, r_ext=0.7),
    "cigs": Material(photocurrent=38.0, j0=6e-8, ideality=1.3, j_b=6e-9, r_ext=2.5),
    "perovskite": Material(photocurrent=22.0, j0=4e-12, ideality=1.5, j_b=2e-16, r_ext=3.0, band_gap_eV=1.6),
}


@dataclass(frozen=True, kw_only=True)
class Traits:
    """The traits of a cell, which can be combined in any way. The defaults give a plain cell."""

    material: str = "silicon"
    """A key of ``MATERIALS``."""
    ideality: float | None = None
    """Another ideality than the material's, at the same Voc."""
    brightness: float = 300_000.0
    """Counts per second at open circuit under one sun."""
    unevenness: float = 1.0
    """At 1, J0 scatters by 6 % and the resistance by 10 %."""
    patches: float = 0.8
    """J0 is higher by this share in one patch, and the resistance in another."""
    outline: str = "rectangle"
    """A key of ``OUTLINES``. A round mesa is a ``disc``."""
    fingers: float = 0.0
    """The share of the cell that a grid of thin fingers covers."""
    bars: int = 0
    """The number of probe bars, each of which covers 8 % of the cell's width."""
    ring: bool = False
    """An opaque ring contact runs round inside the cell's edge."""
    rim: float = 0.0
    """The area that a shadow mask hides round the cell, as a share of the opening."""
    stripes: int = 1
    """The number of monolithic stripes in series."""
    substrate: bool = False
    """The cell is the one contacted pixel of a substrate, the rest of which glows at open circuit."""
    shunt: float = 0.0
    """The share of one sun's photocurrent that the shunt would take with the unshunted cell's Voc across it."""
    shunt_place: Literal["edge", "everywhere", "local"] = "edge"
    short_circuit: float | None = None
    """The luminescence at short circuit as a share of that at open circuit, if not the material's."""
    transport: Literal["pn", "pin", "constant"] = "pn"
    """Its cause: a resistance within the junction (Rau 2020), or grains that the contacts do not reach."""
    second_diode: float = 0.0
    """The share of the recombination at Voc that goes through a diode of ideality 2."""
    lateral: float = 0.0
    """The share of the series resistance that lies in a conducting sheet, which joins the pixels."""
    tandem: bool = False
    """A silicon subcell lies in series, and the filter hides its light."""

    def __post_init__(self) -> None:
        shares = ("fingers", "shunt", "short_circuit", "second_diode", "lateral")
        for name in shares:
            if not 0 <= (getattr(self, name) or 0) < 1:
                raise ValueError(f"{name} must be at least 0 and under 1, not {getattr(self, name)}.")
