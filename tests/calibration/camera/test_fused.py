from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st

import lumimage
from lumimage.calibration.camera.camera import Exposure
from lumimage.calibration.camera.dark import DarkModel
from lumimage.calibration.imager import prepare_rig
from lumimage.model.findings import Findings
from lumimage.physics.voltage import vint_from_signal

fused = pytest.importorskip("lumimage.calibration.camera.fused", reason="needs Numba, from the rig extra")


@pytest.fixture(scope="module")
def camera(test_images):
    return replace(prepare_rig(lumimage.open(test_images / "cigs_cell"), Findings())[0].camera, beside=None)


@given(st.integers(0, 999), st.sampled_from([1e-5, 0.01, 0.37, 10.0, 900.0]), st.booleans(), st.booleans())
def test_the_compiled_pass_equals_the_plain_one(camera, seed, seconds, per_pixel, darks):
    rng = np.random.default_rng(seed)
    camera = camera if darks else replace(camera, background=DarkModel([]))
    exposure = Exposure(np.exp(rng.uniform(0, 11, camera.flags.shape)).astype(np.uint16), seconds, 65535)
    offset = rng.uniform(0.3, 0.5, camera.flags.shape).astype(np.float32) if per_pixel else 0.4
    (corrected, vint), plain = (
        fused.correct_to_vint(camera, exposure, 0.0257, offset),
        camera.correct(exposure),
    )
    np.testing.assert_array_equal(corrected.rate, plain.rate)
    np.testing.assert_array_equal(corrected.flags, plain.flags)
    np.testing.assert_allclose(corrected.frames, plain.frames[:, :2], rtol=1e-5)
    np.testing.assert_allclose(
        vint, vint_from_signal(plain.rate, 0.0257, offset, plain.flags), atol=2e-7, rtol=0
    )


def test_a_saturated_frame_is_left_to_the_plain_pass(camera):
    assert (
        fused.correct_to_vint(camera, Exposure(np.full(camera.flags.shape, 4095, np.uint16), 1), 0.0257, 0.4)
        is None
    )


def test_a_large_live_frame_takes_the_compiled_pass_and_equals_the_run(tmp_path, monkeypatch):
    raw = np.random.default_rng(0).poisson(9000, (1024, 1024)).astype(np.uint16)
    with lumimage.Live(tmp_path / "cell", overrides={"voltage.offset": 0.4}) as live:
        live.push(raw, exposure_s=0.1, suns=1)
        monkeypatch.setattr("lumimage.live.previewer.vint_from_signal", None)
        preview = live.preview(raw, exposure_s=0.1, suns=1)
    expected = lumimage.analyze(lumimage.open(tmp_path / "cell"), ["vint"]).maps["vint"][0]
    np.testing.assert_allclose(preview.vint, expected, atol=2e-7, rtol=0)
