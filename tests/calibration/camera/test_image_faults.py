import numpy as np
import pytest
import tifffile
from builders import codes, run, write_folder
from scipy.signal import fftconvolve
from scipy.special import erf

from lumimage import InputError
from lumimage.model.flags import Flag

SHIFTS = [(0.0, 0.0), (0.4, -1.3), (-2.25, 3.6)]


def scene(dy=0.0, dx=0.0):
    """Drawn anew at each position, so that no interpolation is in the reference."""
    y, x = np.indices((96, 128)) - np.array([dy, dx])[:, None, None]
    cell = (erf((y - 14) / 1.5) - erf((y - 82) / 1.5)) * (erf((x - 16) / 1.5) - erf((x - 110) / 1.5)) / 4
    return (8000 * cell * (1 - 0.7 * np.exp(-((y - 40) ** 2 + (x - 60) ** 2) / 60))).astype(np.float32)


@pytest.fixture
def drifting(tmp_path):
    rng = np.random.default_rng(0)
    rows = [
        {"image": rng.poisson(scene(*shift)).astype(np.uint16), "suns": 3 - n}
        for n, shift in enumerate(SHIFTS)
    ]
    return write_folder(tmp_path, rows)


def measured_shifts(results):
    table = results.findings().tables["frames"].columns
    return np.column_stack([table["drift_y_px"], table["drift_x_px"]])


def test_drift_is_reported_and_warned_without_registration(drifting):
    results = run(drifting, ["signal"])
    np.testing.assert_allclose(measured_shifts(results), SHIFTS, atol=0.25)
    assert "drift" in codes(results)


@pytest.mark.parametrize("rows", [96, 7])
def test_registration_puts_each_frame_back(drifting, rows):
    results = run(drifting, ["signal"], corrections__register_drift=True, compute__chunk_rows=rows)
    np.testing.assert_allclose(measured_shifts(results), SHIFTS, atol=0.05)
    np.testing.assert_allclose(
        results.maps["signal"].values[:, 20:76, 22:104] / scene()[20:76, 22:104], 1, atol=0.08
    )
    assert "drift" not in codes(results)


def test_what_drifts_out_of_the_frame_is_flagged(drifting):
    results = run(drifting, ["signal"], corrections__register_drift=True, sample__mask="none")
    assert (results.maps["flags"].values[2][:, -4:] & Flag.BAD_PIXEL).all()


def test_a_frame_of_noise_is_not_shifted(tmp_path):
    noise = np.random.default_rng(0).poisson(50, (96, 128)).astype(np.float32)
    folder = write_folder(tmp_path, [{"image": scene(), "suns": 1}, {"image": noise, "suns": 0.1}])
    assert "registration-failed" in codes(run(folder, ["signal"], corrections__register_drift=True))


def test_a_still_sample_whose_pattern_changes_is_not_said_to_drift(test_images):
    assert not {"drift", "registration-failed"} & codes(run(test_images / "cigs_cell", ["vint"]))
    registered = run(test_images / "cigs_cell", ["vint"], corrections__register_drift=True)
    assert abs(measured_shifts(registered)).max() < 0.15


def test_deconvolution_restores_a_dark_spot_across_chunk_borders(tmp_path):
    y, x = np.indices((41, 41)) - 20
    psf = np.exp(-np.hypot(y - 2, x) / 5)
    psf *= 0.4 / psf.sum()
    psf[20, 20] += 0.6
    blurred = fftconvolve(scene(), psf, "same").astype(np.float32)
    write_folder(tmp_path, [{"image": blurred, "suns": 1}])
    tifffile.imwrite(tmp_path / "psf.tif", (1e4 * psf).astype(np.float32))
    maps = [
        run(tmp_path, ["signal"], corrections__psf="psf.tif", compute__chunk_rows=rows)
        .maps["signal"]
        .values[0]
        for rows in (96, 5)
    ]
    assert blurred[40, 60] / scene()[40, 60] > 1.4
    np.testing.assert_allclose(maps[0][20:76, 22:104], scene()[20:76, 22:104], rtol=0.003)
    np.testing.assert_array_equal(*maps)


def test_an_empty_point_spread_function_is_refused(tmp_path):
    write_folder(tmp_path, [{"image": scene(), "suns": 1}])
    tifffile.imwrite(tmp_path / "psf.tif", np.zeros((9, 9), np.float32))
    with pytest.raises(InputError, match=r"psf\.tif"):
        run(tmp_path, corrections__psf="psf.tif")
