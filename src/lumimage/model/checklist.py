"""Which frames to take on a new rig, as ``lumimage init`` and the window list them."""

from dataclasses import dataclass
from typing import Literal

from lumimage.model.frames import Kind


@dataclass(frozen=True)
class Step:
    frames: str
    how: str
    when: Literal["once", "each time"]
    """A step taken ``once`` holds for one arrangement of lens, aperture, filter and light."""
    kind: Kind
    guards_against: str


CHECKLIST = (
    Step(
        "Flats",
        "An even, steady lamp, at five or more exposures from your shortest to nearly full scale",
        "once",
        "flat",
        "vignetting, a non-linear camera and a shutter delay",
    ),
    Step(
        "Blanks",
        "The light on, on a stand-in that reflects like the sample and does not glow; state suns",
        "once",
        "blank",
        "excitation light that leaks through the filter",
    ),
    Step(
        "Illumination",
        "The light on, on an even white card or an evenly glowing plate in the sample's place",
        "once",
        "illumination",
        "uneven light",
    ),
    Step(
        "Darks",
        "No bias and no light, with the room as during the sweep, at the shortest and the longest exposure",
        "each time",
        "dark",
        "the camera's background and stray light",
    ),
    Step(
        "A margin",
        "Keep a dark border round the sample, a tenth of the picture wide",
        "each time",
        "signal",
        "unseen leak, stray light and scatter",
    ),
    Step(
        "A repeat",
        "Start at open circuit, and take that point again at the end",
        "each time",
        "signal",
        "a sample that warms or degrades",
    ),
)


def checklist_text() -> str:
    lines = []
    for when, heading in (
        ("once", "Once for a new rig (`lumimage calibrate` stores these):"),
        ("each time", "With each sample:"),
    ):
        lines += [heading, *(f"  {step.frames}: {step.how}." for step in CHECKLIST if step.when == when)]
    return "\n".join(lines)
