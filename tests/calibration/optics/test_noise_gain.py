"""What undoing the scatter does to the noise, against simulated white noise."""

from types import SimpleNamespace

import numpy as np
import pytest

from lumimage.calibration.camera.camera import Camera, Corrected
from lumimage.calibration.optics.halo import Halo
from lumimage.calibration.optics.psf import Deconvolution
from lumimage.calibration.optics.restoring import RestoringCamera

SHAPE = (200, 200)
HALO = Halo(np.array([0.0, 20]), np.array([1e-3, 0]), SHAPE)
BLUR = Deconvolution.from_psf(np.outer([1, 8, 1], [1, 8, 1]), SHAPE)


@pytest.mark.parametrize("restore", [HALO, BLUR], ids=["halo", "psf"])
def test_the_noise_gain_is_that_of_white_noise(restore):
    noise = np.random.default_rng(0).normal(size=SHAPE)
    assert 1.2 < restore.noise_gain == pytest.approx(restore(noise).var() / noise.var(), rel=0.02)


def test_the_restoring_camera_amplifies_every_variance():
    ones = np.ones(SHAPE, np.float32)
    sensor = Camera(
        background=SimpleNamespace(),
        factor=ones,
        flags=np.zeros(SHAPE, "u1"),
        read_variance=9.0,
        gain=2.0,
        flat_variance=1e-4,
    )
    camera = RestoringCamera.around(sensor, BLUR)
    corrected = Corrected(100 * ones, sensor.flags, 100.0, 1.0, 9.0, np.zeros((1, 2)))
    assert camera.variance(corrected)[0, 0] == pytest.approx(59 * BLUR.noise_gain)
    assert camera._noise(9.0)(100.0) == pytest.approx(59 * BLUR.noise_gain)
    assert camera.flat_variance[0, 0] == pytest.approx(1e-4 * BLUR.noise_gain)


def test_the_share_of_a_cone_follows_from_its_volume():
    volume = np.pi * 20**2 * 1e-3 / 3
    assert HALO.share == pytest.approx(volume / (1 + volume), rel=1e-3)
