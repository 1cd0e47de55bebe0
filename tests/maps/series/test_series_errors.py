"""The error bars of time and temperature series, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from builders import VT, run, write_folder
from scipy.stats import linregress

from lumimage.maps.series import activation_energy as activation, curves, t80
from lumimage.maps.series._anchors import Anchor
from lumimage.maps.series._followed import PointImages, with_rig_errors
from lumimage.model.findings import Findings
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import Estimate

KELVIN = np.array([200.0, 220, 250, 260, 280, 300, 330])
WOBBLE = np.array([1.0, -2, 0.5, 1.5, -1, 2, -1.5])
CLEAR = np.zeros((1, 1), np.uint8)


def intercept_row(kelvin):
    return np.linalg.pinv(np.vander(kelvin, 2))[1]


def temperature_series(monkeypatch, module):
    inputs = SimpleNamespace(temperature=Estimate.of(KELVIN))
    monkeypatch.setattr(module, "Inputs", SimpleNamespace(of=lambda _: inputs))
    return [Anchor(kelvin, np.nan, (i,), (1.0,)) for i, kelvin in enumerate(KELVIN)]


def test_shot_noise_of_a_time_series(tmp_path):
    counts = [4e4, 3.6e4, 2e4]
    rows = [
        {"image": np.full((4, 5), one, "f4"), "time_s": 100 * i, "suns": 1} for i, one in enumerate(counts)
    ]
    camera = "[camera]\ngain_e_per_count = 1.0\nread_noise_e = 0.0\n"
    settings = f'[sample]\nmask = "none"\n[frames]\nseries = "time"\n{camera}'
    results = run(write_folder(tmp_path, rows, settings), ["vint_change_sigma"])
    relative = np.sqrt(1 / 4e4 + 1 / np.array(counts)) * [0, 1, 1]
    assert results.maps.vint_change_sigma.values[:, 0, 0] == pytest.approx(VT * relative, rel=1e-3)
    figures, shifts = results.findings().results, results.findings().curve_shifts
    assert shifts["relative_signal"]["noise"][0] == 0
    assert figures["relative_signal"].sigma == pytest.approx(0.5 * relative[2] / np.sqrt(20), rel=1e-3)
    assert figures["vint_change_V"].sigma == pytest.approx(VT * relative[2] / np.sqrt(20), rel=2e-3)


def test_a_rig_error_cancels_in_a_ratio_only_if_it_scales_with_the_signal():
    mean = np.array([200.0, 50])
    findings = Findings(signal_shifts={"gain": 0.01 * mean, "dark": np.full(2, 0.01)})
    shifts = with_rig_errors(mean / 200, mean, [0, 0], findings).shifts
    assert shifts["gain"] == pytest.approx([0, 0], abs=1e-12)
    assert shifts["dark"] == pytest.approx([0, 50.01 / 200.01 - 0.25], rel=1e-3)


def test_the_errors_of_the_mean_t80():
    seconds, findings = np.array([0.0, 100, 400]), Findings()
    ratio = np.exp(-seconds / 1000)
    findings.add_curve("ratio", Estimate.of(ratio).with_shift("noise", [0, 0.001 * np.sqrt(2), 0.0014]))
    changes = SimpleNamespace(ratio=SimpleNamespace(column="ratio"), main=SimpleNamespace(points=(0, 1, 2)))
    t80._finish(seconds, changes, {"counts": [(1, 1, 0)]}, findings)
    figure = findings.results["t80_s"]
    # Interpolation keeps 2/3 of a frame's variance, averaged over where the crossing lies.
    assert figure.sigma == pytest.approx(1000 * 0.001 * np.sqrt(1 + 2 / 3 / 0.8**2))
    linear = 100 + 300 * (ratio[1] - 0.8) / (ratio[1] - ratio[2])
    assert figure.shifts["model"] == pytest.approx(linear + 1000 * np.log(0.8))


def test_a_pixels_activation_energy_from_the_qfls():
    sigmas, state = np.linspace(0.001, 0.004, KELVIN.size), None
    for kelvin, sigma in zip(KELVIN, sigmas, strict=True):
        state = activation._add_qfls(state, kelvin, np.ones((1, 1)), np.full((1, 1), sigma), CLEAR)
    expected = np.linalg.norm(intercept_row(KELVIN) * sigmas)
    assert activation._intercept(0, state)[1].item() == pytest.approx(expected)


def test_a_pixels_activation_energy_from_interpolated_voltages():
    frames, state = (
        [PointImages(np.full((1, 1), one), np.full((1, 1), one), CLEAR) for one in (1e4, 3e4)],
        None,
    )
    for kelvin in KELVIN:
        anchor = Anchor(kelvin, 0.6, (0, 1), (0.3, 0.7))
        state = activation._add_voltage(state, anchor, frames, [one.rate for one in frames])
    sigmas = thermal_voltage(KELVIN) * np.sqrt(0.3**2 / 1e4 + 0.7**2 / 3e4)
    expected = np.linalg.norm(intercept_row(KELVIN) * sigmas)
    assert activation._intercept(0, state)[1].item() == pytest.approx(expected)


def test_the_scatter_of_few_temperatures_is_the_standard_error_of_the_intercept():
    kelvin, values = KELVIN[:4], 1 + 0.003 * WOBBLE[:4]
    assert activation._Line(kelvin, values).scatter() == pytest.approx(
        linregress(kelvin, values).intercept_stderr
    )


@pytest.mark.parametrize("stated", [1e-5, 0.01])
def test_the_budget_of_a_bent_line(monkeypatch, stated):
    values, findings = 1.2 - 2e-3 * KELVIN - 1e-5 * (KELVIN - 260) ** 2 + 0.002 * WOBBLE, Findings()
    findings.add_curve("qfls", Estimate.of(values).with_scatter("noise", stated))
    anchors = temperature_series(monkeypatch, activation)
    activation._finish(None, anchors, SimpleNamespace(column="qfls"), {}, findings)
    scatter = np.sqrt(np.polyfit(KELVIN, values, 2, full=True)[1].item() / 4)
    whole = intercept_row(KELVIN)
    difference = np.pad(intercept_row(KELVIN[3:]), (3, 0)) - whole
    figure = findings.results["activation_energy_eV"]
    assert figure.sigma == pytest.approx(max(scatter, stated) * np.linalg.norm(whole))
    assert figure.shifts["model"] ** 2 == pytest.approx(
        (difference @ values) ** 2 - scatter**2 * difference @ difference
    )


def test_the_peak_shift_has_the_standard_error_of_its_slope(monkeypatch):
    peaks, findings = 1.1 + 1e-4 * KELVIN + 0.002 * WOBBLE, Findings()
    findings.add_curve(curves.PEAK_CURVE, Estimate.of(peaks).with_scatter("noise", 0.001))
    anchors = temperature_series(monkeypatch, curves)
    monkeypatch.setattr(curves, "qfls_anchors", lambda _: anchors)
    curves._peak_shift(None, findings)
    assert findings.results["peak_shift_meV_K"].uncertainty == pytest.approx(
        1e3 * linregress(KELVIN, peaks).stderr
    )


def test_a_signal_that_does_not_fall_between_two_frames_has_no_interpolation_error():
    assert t80._interpolation_error(np.array([0.0, 100, 200]), np.array([1, 0.7, 0.75]), 150.0) == 0


def test_with_few_temperatures_the_whole_bend_counts():
    kelvin, values = KELVIN[:4], 1 + 0.003 * WOBBLE[:4]
    shift = intercept_row(kelvin[2:]) @ values[2:] - intercept_row(kelvin) @ values
    assert activation._curvature_error(activation._Line(kelvin, values), Findings()) == pytest.approx(shift)
