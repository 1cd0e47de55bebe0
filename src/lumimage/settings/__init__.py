"""The settings of a measurement, as ``lumimage.toml`` holds them."""

from typing import Literal

from pydantic import Field

from lumimage.settings.device import DeviceSections
from lumimage.settings.imaging import Calibration, Camera, Compute, Corrections, Frames, Sample, Voltage
from lumimage.settings.section import Section
from lumimage.settings.spectral import SpectralSections


class _ImagingSections(Section):
    format_version: Literal[1] = 1
    sample: Sample = Field(default_factory=Sample)
    camera: Camera = Field(default_factory=Camera)
    frames: Frames = Field(default_factory=Frames)
    voltage: Voltage = Field(default_factory=Voltage)
    calibration: Calibration = Field(default_factory=Calibration)
    corrections: Corrections = Field(default_factory=Corrections)
    compute: Compute = Field(default_factory=Compute)


class Settings(DeviceSections, SpectralSections, _ImagingSections):
    """Every setting. Settings that name a file hold its absolute path."""
