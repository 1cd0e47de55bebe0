"""Against responses that are written out here, and are none of the fit's own terms."""

import numpy as np
import pytest
from builders import codes, run, write_folder
from faulty_rigs import outcomes

from lumimage.steps import fit_linearity

TIMES = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6])
RESPONSES = {
    "linear": lambda c: c,
    "soft": lambda c: 4e5 * -np.expm1(-c / 4e5),
    "knee": lambda c: c / (1 + (c / 6e4) ** 6) ** (1 / 6),
    "gamma": lambda c: 5e4 * (c / 5e4) ** 0.45,
}


def flats(times=TIMES, response=RESPONSES["linear"], delay=0.0, lamp=1.0):
    rng = np.random.default_rng(0)
    y, x = np.ogrid[-1:1:48j, -1:1:48j]
    doses = 8e4 * lamp * (times + delay) * rng.normal(1, 0.001, len(times))
    return [response(rng.poisson(2 * dose * (1 - 0.12 * (x**2 + y**2))) / 2) for dose in doses]


@pytest.mark.parametrize("delay", [0, 0.01, -0.005])
@pytest.mark.parametrize("name", RESPONSES)
def test_response_and_delay_are_told_apart(name, delay):
    found = fit_linearity(flats(TIMES, RESPONSES[name], delay), TIMES)
    light = np.geomspace(2000, 45_000, 20)
    assert np.ptp(np.log(found.linearise(RESPONSES[name](light)) / light)) < 0.008
    assert found.delay_s == pytest.approx(delay, abs=2e-4)


def test_a_good_camera_is_left_alone():
    found = fit_linearity(flats(), TIMES)
    assert (found.bend, found.delay_s) == ((), 0)
    np.testing.assert_array_equal(found.rate([np.nan, -4.0, 8.0], 2), [np.nan, -2, 4])


def checked(folder, times=TIMES, signal=(20_000, 0.2), dark=True, **faults):
    rows = [
        {"image": np.round(flat).astype(np.uint16), "kind": "flat", "exposure_s": seconds}
        for flat, seconds in zip(flats(times, **faults), times, strict=True)
    ]
    rows += [{"image": np.zeros((48, 48), np.uint16), "kind": "dark", "exposure_s": 1}] * dark
    for counts, seconds in (signal, (10_000, 1.0)):
        rows.append({"image": np.full((48, 48), counts, np.float32), "exposure_s": seconds, "suns": seconds})
    results = run(write_folder(folder, rows), ["signal"])
    return outcomes(results.findings())["camera-nonlinear"], "flats-disagree" in codes(results)


def test_only_flats_that_span_the_signal_pass_the_check(tmp_path):
    assert checked(tmp_path) == ("sound", False)
    assert checked(tmp_path, TIMES[[0, -1]]) == ("unchecked", False)
    assert checked(tmp_path, dark=False) == ("unchecked", False)
    assert checked(tmp_path, TIMES[:3]) == ("unchecked", False)
    assert checked(tmp_path, signal=(20_000, 0.001)) == ("unchecked", False)


@pytest.mark.parametrize("lamp", [0.3 / TIMES, np.array([1, 1, 1.1, 1.1, 1, 0.9, 1])])
def test_a_lamp_that_was_adjusted_is_not_taken_for_the_camera(tmp_path, lamp):
    assert checked(tmp_path, lamp=lamp) == ("unchecked", True)
    with pytest.raises(ValueError, match="steady lamp"):
        fit_linearity(flats(lamp=lamp), TIMES)
