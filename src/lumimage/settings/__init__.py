"""The settings of a measurement, as ``lumimage.toml`` holds them."""

from typing import Literal

from pydantic import Field

from lumimage.settings.compute import Compute
from lumimage.settings.device import Diode, Electrical, Voltage
from lumimage.settings.frames import Frames
from lumimage.settings.lateral import Lateral
from lumimage.settings.network import Network
from lumimage.settings.rig import Calibration, Camera, Corrections
from lumimage.settings.sample import Module, Sample
from lumimage.settings.section import Section
from lumimage.settings.spectral import Absorber, Spectral
from lumimage.settings.uncertainty import Uncertainty


class Settings(Section):
    """Every setting. Settings that name a file hold its absolute path."""

    format_version: Literal[1] = 1
    sample: Sample = Field(default_factory=Sample)
    camera: Camera = Field(default_factory=Camera)
    frames: Frames = Field(default_factory=Frames)
    voltage: Voltage = Field(default_factory=Voltage)
    calibration: Calibration = Field(default_factory=Calibration)
    corrections: Corrections = Field(default_factory=Corrections)
    compute: Compute = Field(default_factory=Compute)
    spectral: Spectral = Field(default_factory=Spectral)
    absorber: Absorber = Field(default_factory=Absorber)
    module: Module = Field(default_factory=Module)
    diode: Diode = Field(default_factory=Diode)
    lateral: Lateral = Field(default_factory=Lateral)
    electrical: Electrical = Field(default_factory=Electrical)
    network: Network = Field(default_factory=Network)
    uncertainty: Uncertainty = Field(default_factory=Uncertainty)
