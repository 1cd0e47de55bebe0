"""The sample stands in for the lamp only if its frames show that it was steady."""

import numpy as np
import pytest

import lumimage
from lumimage.calibration.camera.setup import calibrate_camera
from lumimage.model.findings import Findings
from lumimage.simulation.faults import Faults, FaultyCamera

SERIES = (0.2, 0.005, 0.1, 0.02, 0.24, 0.05, 0.2)


def response(folder, exposures, drift=0.0):
    camera = FaultyCamera((48, 48), Faults(nonlinearity=0.05, shutter_delay_s=0.002))
    glow = np.pad(np.full((30, 30), 2e5), 9)
    with lumimage.Live(folder) as live:
        for seconds in (0.005, 0.005, 0.24, 0.24):
            live.record(camera.expose(0.0, seconds), kind="dark", exposure_s=seconds)
        for seconds, level in zip(exposures, np.linspace(1, 1 + drift, len(exposures)), strict=True):
            live.record(camera.expose(level * glow, seconds), exposure_s=seconds, voltage_V=0.7, suns=1)
    return calibrate_camera(lumimage.open(folder), Findings()).linearity


def test_a_steady_point_gives_the_bend_and_the_delay(tmp_path):
    found = response(tmp_path, SERIES)
    assert found.delay_s == pytest.approx(0.002, abs=2e-4)
    assert found.departure == pytest.approx(0.05 * (found.highest - found.lowest) / 65535, abs=0.01)


@pytest.mark.parametrize(
    ("exposures", "drift"), [(SERIES, 0.02), (sorted(SERIES), 0.0), ((0.2, 0.02, 0.2), 0.0)]
)
def test_a_drift_or_no_proof_against_one_tests_nothing(tmp_path, exposures, drift):
    assert response(tmp_path, exposures, drift) is None
