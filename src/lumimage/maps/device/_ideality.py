"""The ideality of the pixels' diodes: the one with which their luminescence adds up to the terminal current."""

import numpy as np

from lumimage.calibration.cell.survey import Survey
from lumimage.model.findings import Findings
from lumimage.physics.cell.model import Terminals
from lumimage.physics.uncertainty import MODEL, Estimate

UNKNOWN_IDEALITY = 0.3  # This error is assumed for an ideality that the data says nothing about.
_CLEARLY_OTHER = 0.1  # An ideality this far from 1 is kept, even if it lies within its errors of 1.
_TESTED_CAMERA, _UNTESTED_CAMERA = 0.002, 0.01
"""The camera's response and shutter are assumed to move the ideality by this much, with flats and without."""


def choose_ideality(survey: Survey, response_tested: bool, findings: Findings) -> float:
    """Take the ideality as set, or else as measured.

    One that lies within three standard errors of 1 is taken as exactly 1, since 0.01 of it moves J0 by a quarter.
    """
    settings, diode = survey.light.measurement.settings.diode, survey.fit.diode if survey.fit else None
    if settings.ideality != "auto":
        return float(settings.ideality)
    if settings.second_diode:
        return 1.0
    findings.assume(
        "The ideality of rs_local and j0 is the one with which the pixels' luminescence adds up to the terminal "
        "current. It is taken as exactly 1 if the data do not tell it from that."
    )
    if not (diode and diode.error(0) < UNKNOWN_IDEALITY):
        return 1.0
    sigma = np.hypot(diode.error(0), _TESTED_CAMERA if response_tested else _UNTESTED_CAMERA)
    return diode.ideality if abs(diode.ideality - 1) > min(3 * sigma, _CLEARLY_OTHER) else 1.0


def measured_ideality(survey: Survey, mean: Estimate) -> Estimate:
    """Give the measured ideality with its errors, among them those of the ``mean`` signal; NaN if there is none."""
    if not (survey.fit and (diode := survey.fit.diode)):
        return Estimate.of(np.nan)
    points, strongest = np.array(survey.points)[diode.points], diode.diode.argmax()

    def shape(terminals: Terminals, means: np.ndarray) -> np.ndarray:
        signal = np.maximum(survey.cell.contacted(terminals, means), 0)
        shorted = terminals.scale * terminals.at_short(signal)
        return (signal ** (1 / diode.ideality) - shorted ** (1 / diode.ideality))[points]

    size = diode.diode[strongest] / shape(survey.light.terminals, mean.value)[strongest]

    def moved(terminals: Terminals, means: np.ndarray) -> float:
        return diode.influence @ (
            size * shape(terminals, means) - (terminals.jsc - terminals.current)[points]
        )

    shifts = survey.light.propagate(moved, mean).shifts
    return Estimate(np.asarray(diode.ideality), shifts).with_shift(f"{MODEL}/ideality", diode.error(0))
