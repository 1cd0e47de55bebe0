from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from builders import codes, run, write_folder
from scipy import ndimage
from typer.testing import CliRunner

import lumimage
from lumimage.calibration.images import image_signal
from lumimage.calibration.optics.lens import Lens
from lumimage.calibration.optics.lens_fit import fit_lens, working_picture
from lumimage.calibration.spectral.store import store_calibration
from lumimage.cli import build_app
from lumimage.errors import InputError
from lumimage.maps._lens import check_lens
from lumimage.model.findings import Findings
from lumimage.model.flags import Flag

SHAPE = (300, 450)
SETTINGS = "[sample]\ncells_in_series = 60\n[camera]\ngain_e_per_count = 1\nread_noise_e = 3\n"
STORED = Path(__file__).parents[2] / "stored"


def ideal_places(places, k1, shape=SHAPE):
    """Invert the lens by a table, apart from the code under test."""
    middle, half = complex(shape[1] - 1, shape[0] - 1) / 2, np.hypot(*shape) / 2
    true = np.linspace(0, 1.3, 2000)
    radius = half * np.interp(abs(places - middle) / half, true * (1 + k1 * true**2), true)
    return middle + radius * np.exp(1j * np.angle(places - middle))


@cache
def light(k1, board=False, turn=0.02, slant=0.15, shape=SHAPE, pitch=0.08):
    """A simulated module of 6 x 10 cells with cut corners and busbars, or a checkerboard, seen at a slant."""
    y, x = (np.mgrid[: 3 * shape[0], : 3 * shape[1]] - 1) / 3
    z = (ideal_places(x + 1j * y, k1, shape) - complex(shape[1], shape[0]) / 2) / shape[1] * np.exp(1j * turn)
    z /= 1 + slant * (z.real + z.imag)
    u, v = z.real / pitch + 5, z.imag / pitch + 3
    inside, a, b = (abs(u - 5) < 5) & (abs(v - 3) < 3), abs(u % 1 - 0.5), abs(v % 1 - 0.5)
    levels = np.random.default_rng(0).uniform(0.6, 1, (6, 10))[
        v.clip(0, 5).astype(int), u.clip(0, 9).astype(int)
    ]
    cells = (
        inside
        * (np.maximum(a, b) < 0.475)
        * (a + b < 0.88)
        * np.where(abs(v * 3 % 1 - 0.5) < 0.05, 0.6, levels)
    )
    fine = np.where(inside, 0.1 + 0.9 * ((u // 1 + v // 1) % 2), 0.8) if board else cells
    return 4000 * ndimage.gaussian_filter(fine.reshape(shape[0], 3, -1, 3).mean(axis=(1, 3)), 0.7)


def photo(k1, seed=0, **options):
    rng, clean = np.random.default_rng(seed), light(k1, **options)
    return (rng.poisson(clean) + rng.normal(0, 3, clean.shape)).astype(np.float32)


def module(folder, image, more=()):
    return write_folder(folder, [{"image": image}, {"image": 0 * image, "kind": "dark"}, *more], SETTINGS)


def worst_shift(signal):
    """The largest shift of a patch against the picture through a perfect lens, from the patch's gradients."""
    truth, shifts = light(0.0), []
    gradient = np.stack(np.gradient(truth), axis=-1)
    for y in range(40, 260, 44):
        for x in range(45, 405, 45):
            part = np.s_[y : y + 44, x : x + 45]
            known = np.isfinite(signal[part])
            shifts.append(np.hypot(*np.linalg.lstsq(gradient[part][known], (signal - truth)[part][known])[0]))
    return max(shifts)


@pytest.mark.parametrize("lens", [True, "auto", "grid", -0.03])
def test_three_percent_of_barrel_are_straightened_to_half_a_pixel(tmp_path, lens):
    results = run(module(tmp_path, photo(-0.03)), ["signal", "cell"], corrections__lens=lens)
    assert worst_shift(results.maps["signal"].values[0]) < 0.2
    assert not any(code.startswith("lens") for code in codes(results))
    assert results.summary["results"]["lens_distortion"] == pytest.approx(-0.03, abs=0.002)
    assert "Lens distortion" in results.findings().tables["corrections"].columns["correction"]


@pytest.mark.parametrize(
    ("k1", "lens", "warned"),
    [
        (-0.03, None, True),
        (0.03, False, True),
        (-0.004, None, False),
        (0.0, None, False),
        (-0.03, 0.03, True),
    ],
)
def test_distortion_is_warned_of_only_if_it_matters(tmp_path, k1, lens, warned):
    results = run(module(tmp_path, photo(k1)), ["signal", "straightened"], corrections__lens=lens)
    assert ("lens-distortion" in codes(results)) == warned
    assert (results.summary["verdicts"]["straightened"]["verdict"] == "biased") == warned
    if warned:
        assert worst_shift(results.maps["signal"].values[0]) > 0.7


@pytest.mark.parametrize("seed", range(5))
def test_any_lens_is_found_at_any_slant(seed):
    rng = np.random.default_rng(seed)
    k1, turn, slant = rng.uniform(-0.08, 0.05), rng.uniform(-0.4, 0.4), rng.uniform(-0.3, 0.3)
    image = photo(k1, seed, board=bool(seed % 2), turn=turn, slant=slant)
    image[100:135, 200:240], image[rng.random(SHAPE) < 0.001] = 0, np.nan
    y, x = np.mgrid[30:270:10, 45:405:10]
    found = fit_lens(working_picture(image), SHAPE).lens
    assert abs(found.true(x + 1j * y) - ideal_places(x + 1j * y, k1)).max() < 0.5


def test_a_picture_without_lines_is_left_as_it_is(tmp_path):
    y, x = np.ogrid[:120, :160]
    disc = np.random.default_rng(0).poisson(2000.0 * (np.hypot(y - 60, x - 80) < 50)).astype(np.float32)
    results = run(write_folder(tmp_path, [{"image": disc}]), ["signal"], corrections__lens=True)
    assert "lens-not-corrected" in codes(results) and results.maps["signal"][0, 30, 60] == disc[30, 60]
    assert fit_lens(np.random.default_rng(0).random((200, 300)), (200, 300)) is None


def test_the_stated_noise_covers_pixels_and_averages(tmp_path):
    even = np.random.default_rng(0).poisson(4000, SHAPE).astype(np.float32)
    maps = run(
        module(tmp_path, even), ["signal", "signal_sigma"], corrections__lens=-0.05, sample__mask="none"
    ).maps
    z = ((maps["signal"] - 4000) / maps["signal_sigma"]).values[0]
    assert 0.75 < z.std() < 1
    assert 0.9 < 10 * z.reshape(30, 10, 45, 10).mean(axis=(1, 3)).std() < 1.1


def test_flags_and_a_drawn_mask_move_with_their_pixels(tmp_path):
    image, drawn = np.full(SHAPE, 1000, np.float32), np.ones(SHAPE, np.uint8)
    image[40, 50], image[260, 400], drawn[255:262, 45:52] = 60000, np.nan, 0
    folder = write_folder(tmp_path, [{"image": image}])
    tifffile.imwrite(folder / "drawn.tif", drawn)
    more = {"camera__saturation_counts": 50000, "sample__mask": "drawn.tif"}
    maps = run(folder, ["signal"], corrections__lens=0.1, **more).maps
    flags, signal = maps["flags"].values[0], maps["signal"].values[0]
    for seen, flag in ((50 + 40j, Flag.SATURATED), (400 + 260j, Flag.BAD_PIXEL), (48 + 258j, Flag.OUTSIDE)):
        place = ideal_places(np.array(seen), 0.1)
        assert flags[round(float(place.imag)), round(float(place.real))] & flag
        assert not flags[int(seen.imag), int(seen.real)]
    assert flags[0, 0] & Flag.OUTSIDE and (np.isnan(signal) == (flags != 0)).all()
    np.testing.assert_allclose(signal[flags == 0], 1000, rtol=1e-5)


def test_a_sample_that_is_pushed_out_of_the_picture_is_warned_of(tmp_path):
    results = run(module(tmp_path, photo(-0.08, pitch=0.105)), ["signal"], corrections__lens=-0.08)
    assert "lens-crops-sample" in codes(results)


def test_a_checkerboard_is_stored_and_undone_on_request(tmp_path):
    tifffile.imwrite(tmp_path / "board.tif", photo(-0.03, board=True, turn=0.1))
    done = CliRunner().invoke(
        build_app(), ["calibrate", str(tmp_path / "board.tif"), "--out", str(tmp_path / "r.lumcal")]
    )
    assert done.exit_code == 0 and "barrel" in done.output
    folder, stored = module(tmp_path / "in", photo(-0.03)), str(tmp_path / "r.lumcal")
    for settings in (
        {"calibration__file": stored, "corrections__lens": True},
        {"corrections__lens": stored},
        {"corrections__lens": str(tmp_path / "board.tif")},
    ):
        results = run(folder, ["signal"], **settings)
        assert worst_shift(results.maps["signal"].values[0]) < 0.25
        assert not any("edges in frame" in sentence for sentence in results.findings().assumptions)
    assert worst_shift(run(folder, ["signal"], calibration__file=stored).maps["signal"].values[0]) > 0.7
    with pytest.raises(InputError, match="300 x 450"):
        run(module(tmp_path / "small", photo(-0.03)[:200]), corrections__lens=stored)


def test_a_checkerboard_among_the_calibration_frames(tmp_path):
    board = {"image": photo(0.02, board=True), "kind": "checkerboard"}
    findings = store_calibration(
        lumimage.open(module(tmp_path / "in", photo(0.0), [board])), tmp_path / "r.lumcal"
    )
    assert findings.results["lens_distortion"].value == pytest.approx(0.02, abs=0.002)
    with h5py.File(tmp_path / "r.lumcal") as file:
        assert file.attrs["format_version"] > 2 and len(file["frames"]) == 1
    board["image"] = np.ones(SHAPE, np.float32)
    with pytest.raises(InputError, match="too few long, straight lines"):
        store_calibration(
            lumimage.open(module(tmp_path / "blank", photo(0.0), [board])), tmp_path / "r.lumcal"
        )


def test_the_stored_example_of_a_lens_opens(tmp_path):
    stored = {"calibration__file": str(STORED / "lens-3.lumcal"), "corrections__lens": True}
    results = run(module(tmp_path, photo(-0.03)), ["signal"], **stored)
    assert worst_shift(results.maps["signal"].values[0]) < 0.25
    assert any("lens-3.lumcal" in one and "barrel" in one for one in results.findings().assumptions)


@pytest.mark.parametrize(
    ("lens", "message"),
    [(3, r"-0\.03"), ("barrel", "grid"), (str(STORED / "camera-1.lumcal"), "holds no lens")],
)
def test_a_wrong_setting_is_explained(tmp_path, lens, message):
    with pytest.raises(InputError, match=message):
        run(module(tmp_path, photo(0.0)), corrections__lens=lens)


def test_a_lens_off_the_middle_is_inverted():
    lens, places = Lens(SHAPE, -0.15, 0.04, 0.05, -0.02), np.array([20 + 30j, 225 + 150j, 440 + 290j])
    np.testing.assert_allclose(lens.true(lens.seen(places)), places, atol=1e-3)


@pytest.mark.parametrize("k1", [0.0, -0.03])
def test_the_fingers_of_one_cell_show_the_lens_to_the_network_fit(tmp_path, k1):
    y, x = np.mgrid[: SHAPE[0], : SHAPE[1]]
    place = ideal_places(x + 1j * y, k1)
    inside = np.minimum(190 - abs(place.real - 225), 125 - abs(place.imag - 150)).clip(0, 1)
    cell = 4000 * inside * (1 - 0.6 * np.exp(-((place.real % 15 - 7.5) ** 2) / 2))
    measurement = lumimage.open(
        write_folder(tmp_path, [{"image": np.random.default_rng(0).poisson(cell).astype("f4")}])
    )
    check_lens(measurement, image_signal(measurement, Findings()), findings := Findings())
    assert any("network_j0" in check.maps for check in findings.checks) == bool(k1)
