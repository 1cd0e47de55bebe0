"""What can be painted on a sample, and how a painting becomes the image file that a setting names."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import lumimage
from lumimage import InputError, Measurement
from lumimage.model.flags import Flag


@dataclass(frozen=True)
class Subject:
    name: str
    setting: str
    hint: str
    brushes: tuple[str, ...]
    """The brushes name the labels, counting from 1. The last is the brightest in the saved file."""
    find: Callable[[Measurement], np.ndarray]
    """This function gives the label image that the present settings lead to."""
    brush_share: float = 1 / 30
    """The brush starts at this fraction of the picture's width."""

    def write(self, path: Path, labels: np.ndarray) -> None:
        from PIL import Image

        Image.fromarray(
            (labels.clip(0, len(self.brushes)) * (255 // len(self.brushes))).astype(np.uint8)
        ).save(path)


def _present_mask(measurement: Measurement) -> np.ndarray:
    with suppress(InputError):
        flags = lumimage.analyze(measurement, ["flags"]).maps["flags"][0].values
        return (flags & Flag.OUTSIDE.value == 0).astype(np.uint8)
    return np.ones(measurement.shape, np.uint8)


def _present_metal(measurement: Measurement) -> np.ndarray:
    with suppress(InputError):
        found = lumimage.analyze(measurement, ["network_metal"]).maps["network_metal"].values
        return np.nan_to_num(found).astype(np.uint8)
    return np.zeros(measurement.shape, np.uint8)


MASK = Subject("mask", "sample.mask", "The tinted pixels count as the sample.", ("Paint",), _present_mask)
METAL = Subject(
    "metal",
    "network.metal",
    "For the network fit. Blue is metal, and orange is where the terminal feeds it.",
    ("Metal", "Fed"),
    _present_metal,
    1 / 150,
)
SUBJECTS = (MASK, METAL)
