"""The error bars of a region's averages, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from builders import VT

from lumimage.regions.averages import plain_mean, voltage_of_mean_signal
from lumimage.regions.inspector import Inspector

NOISE = np.random.default_rng(0).normal(size=(400, 400))


def test_the_standard_error_and_the_error_from_sigmas():
    assert plain_mean(np.array([[1.0, 3, 8]]))[1] == pytest.approx(np.sqrt(13 / 3))
    assert plain_mean(3 * NOISE, np.full(NOISE.shape, 3.0))[1] == pytest.approx(3 / 400)


def test_an_error_that_all_pixels_share_does_not_average_out():
    """Of a sigma of 5, 3 are independent and 4 are shared. The margin takes a quarter more as independent."""
    error = plain_mean(3 * NOISE, np.full(NOISE.shape, 5.0))[1]
    assert error**2 == pytest.approx(25 - 9 * (1.2 + 20 / np.sqrt(2 * 400 * 399)), rel=0.01)


@pytest.mark.parametrize("faint", [0, 1])
def test_the_error_of_the_voltage_of_the_mean_signal(faint):
    light, sigma = np.array([[1.0, 3.0]]), np.array([[0.004, 0.002]])
    value, error = voltage_of_mean_signal(0.6 + VT * np.log(light), sigma, VT, faint)
    assert value == pytest.approx(0.6 + VT * np.log((4 + faint / 2) / (2 + faint)))
    terms = [*(light * sigma).ravel(), VT * faint / 2]
    assert error == pytest.approx(np.linalg.norm(terms) / (4 + faint / 2))


def test_the_errors_of_rs_and_the_collection_follow_from_those_of_vint():
    inspector = SimpleNamespace(
        values=lambda *_: np.ones(1),
        average=lambda region, name, point: (0.6, (0.003, 0.004)[point]),
        conditions=SimpleNamespace(cell_voltage=np.array([0.5, 0.6]), current_density=[20.0, 5.0]),
        _from_signal=("rs", "collection"),
        _stencils=[[0, 1]],
    )
    assert Inspector._average(inspector, None, "rs", 0)[1] == pytest.approx(0.003 / 0.020)
    assert Inspector._average(inspector, None, "collection", 0)[1] == pytest.approx(0.005 / 0.1)


def test_the_errors_of_cells_in_series_add_in_squares():
    maps = {"vint": np.array([[0.6, 0.5, 0.6]]), "flags": np.zeros((1, 3)), "cell": np.array([[1, 2, 3]])}
    inspector = SimpleNamespace(
        maps=maps,
        values=lambda region, name, point: maps[name],
        _sigma=lambda *_: np.array([[0.002, 0.003, 0.006]]),
        conditions=SimpleNamespace(temperature=[298.15]),
    )
    assert Inspector._vint(inspector, None, 0)[1] == pytest.approx(0.007 / 3)


def test_the_margin_for_chance_is_wide_in_a_small_region():
    values = np.arange(17.0)[np.newaxis]
    independent = (1 / np.hypot(5, 5) / 0.6745) ** 2 * (1.2 + 20 / 4)
    error = plain_mean(values, np.full(values.shape, 5.0))[1]
    assert error**2 == pytest.approx(25 * (independent / 17 + 1 - independent), rel=1e-4)
