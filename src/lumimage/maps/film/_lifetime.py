"""The lifetime that the settings give: a number, or an image in ns."""

from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats import open_source
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.settings import Settings


def missing_settings(measurement: Measurement, *keys: str) -> str | None:
    lacking = [key for key in keys if getattr(measurement.settings.absorber, key) is None]
    return f"Needs absorber.{', '.join(lacking)}." if lacking else None


def lifetime_ns(measurement: Measurement, findings: Findings) -> np.ndarray:
    """With no dimension, or (y, x) with NaN where it is not positive."""
    stated = measurement.settings.absorber.lifetime_ns
    if not isinstance(stated, str):
        return np.array(stated, float)
    source = open_source(Path(stated), Settings())
    if source.shape != measurement.shape:
        raise InputError(
            f"absorber.lifetime_ns: {source.path.name} has the size {' x '.join(map(str, source.shape))}, but the "
            f"frames have {measurement.shape[0]} x {measurement.shape[1]}. Resample it onto their pixels."
        )
    values = source.read(0).astype(np.float32)
    values[~((values > 0) & (values < np.inf))] = np.nan
    if not (values > 1e-2).any():
        raise InputError(
            f"absorber.lifetime_ns: {source.path.name} has no lifetime above 0.01 ns. Save it in ns."
        )
    findings.assume(f"{source.path.name} holds lifetimes in ns, on the pixels of the frames.")
    return values
