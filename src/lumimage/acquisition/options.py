"""What the user says about a measurement: the cell's limits, and wishes for the plan."""

from typing import Self

from pydantic import Field, model_validator

from lumimage.settings.section import Section


class Limits(Section):
    """The ``[limits]`` of a rig file. They have no defaults, since only the user knows what the cell can bear."""

    max_voltage_V: float = Field(
        gt=0, strict=True, description="The highest voltage that the cell may be given, in V"
    )
    max_current_A: float = Field(
        gt=0, strict=True, description="The highest current that may flow in either direction, in A"
    )


class Plan(Section):
    """The ``[plan]`` of a rig file, whose keys ``lumimage.acquire`` takes as keywords."""

    suns: float = Field(1.0, ge=0, strict=True, description="The brightest light level; 0 for a dark series")
    dim_suns: float | None = Field(
        None, ge=0, strict=True, description="The second light level; else 0.3 of the first; 0 for none"
    )
    min_exposure_s: float = Field(1e-4, gt=0, strict=True, description="The shortest exposure, in s")
    max_exposure_s: float = Field(10.0, gt=0, strict=True, description="The longest exposure, in s")
    min_settling_s: float = Field(
        0.0, ge=0, strict=True, description="Wait at least this long at each point, in s"
    )
    max_settling_s: float = Field(
        120.0, ge=0, strict=True, description="Wait at most this long at each point, in s"
    )
    rs_noise_percent: float | None = Field(
        None, gt=0, strict=True, description="Add frames until a typical pixel's rs_local has this noise"
    )
    duration_s: float | None = Field(
        None, gt=0, strict=True, description="Add frames until the measurement has taken this long, in s"
    )

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        pairs = (
            ("min_exposure_s", "max_exposure_s"),
            ("min_settling_s", "max_settling_s"),
            ("dim_suns", "suns"),
        )
        for low, high in pairs:
            if (getattr(self, low) or 0) > getattr(self, high):
                raise ValueError(f"{low} is above {high}. Lower the one, or raise the other")
        return self
