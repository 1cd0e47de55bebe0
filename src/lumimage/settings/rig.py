"""Settings of the camera, its calibration and its corrections."""

from typing import Literal

from pydantic import Field, field_validator

from lumimage.settings.section import Section, file_field

_LARGEST_DISTORTION = (
    0.25  # More barrel than this folds the picture over, and such a number is likely in percent.
)


class Camera(Section):
    gain_e_per_count: float | None = Field(
        None, gt=0, description="Electrons per count; else estimated from repeats, where there are some"
    )
    read_noise_e: float | None = Field(
        None, ge=0, description="Read noise in electrons; else estimated from the dark frames"
    )
    offset_counts: float | None = Field(
        None,
        description="What a pixel reads with no light, for use without dark frames; else found in the frames",
    )
    saturation_counts: float | None = Field(
        None,
        gt=0,
        description="Counts at which a pixel clips; else from the file, or from a pile-up in the counts",
    )
    response: Literal["linear", "srgb"] | None = Field(
        None,
        description='"linear" or "srgb"; else sRGB for JPEG and 8-bit colour PNG or TIFF, linear for others',
    )

    @property
    def read_noise_counts(self) -> float | None:
        """The stated read noise in counts, if the gain is stated too."""
        noise, gain = self.read_noise_e, self.gain_e_per_count
        return noise / gain if gain and noise is not None else None


class Calibration(Section):
    file: str | None = file_field(None, "A rig calibration stored by `lumimage calibrate`")


class Corrections(Section):
    register_drift: bool = Field(False, description="Shift each frame back onto the reference frame")
    psf: str | None = file_field(
        None,
        'To undo light scatter: "edge" (found from the glow beside the sample), an image of the point-spread '
        'function, or "none"',
        ("edge", "none"),
    )
    lens: bool | float | str | None = file_field(
        None,
        'To undo lens distortion: true or "auto" (from a checkerboard or the calibration, else from the sample), '
        '"grid" (from the sample\'s straight lines), a calibration file, a picture of a checkerboard, or a share '
        "such as -0.03 for 3 % of barrel",
        ("auto", "grid", "none"),
    )
    dark: bool = Field(True, description="Subtract the dark frames")
    flat: bool = Field(True, description="Divide by the flat field")
    linearity: bool = Field(
        True, description="Linearise the camera's response, from flats at several exposures"
    )
    shutter: bool = Field(True, description="Allow for the shutter's delay, from flats at several exposures")
    leak: bool = Field(True, description="Subtract leaked excitation light, from the blank frames")

    @field_validator("lens")
    @classmethod
    def _is_a_share(cls, lens: bool | float | str | None) -> bool | float | str | None:
        if isinstance(lens, float) and abs(lens) > _LARGEST_DISTORTION:
            raise ValueError(f"a share between -{_LARGEST_DISTORTION} and {_LARGEST_DISTORTION}")
        return lens

    @property
    def undoes_lens(self) -> bool:
        return bool(self.lens) and self.lens != "none"
