"""Gains, filters, a clamped black level and a missing dark, on simulated cameras whose truth is known."""

import numpy as np
import pytest
import tifffile

import lumimage
from lumimage.calibration.camera.black_level import black_level
from lumimage.calibration.camera.clamp import find_clamp

VT = 0.0256926
Y, X = np.mgrid[-1:1:64j, -1:1:72j]
SQUARE = 1.0 * ((abs(X) < 0.6) & (abs(Y) < 0.6))
SPOT = np.exp(-(X**2 + Y**2) / 0.1)
BROAD = np.exp(-(X**2 + 0.5 * Y**2) / 1.2)
EVEN = np.ones_like(X)
NOISE = "[camera]\ngain_e_per_count = 2.0\nread_noise_e = 6.0\n"
SERIES = '[frames]\nseries = "time"\n'


def shot(rng, counts, black=300, gain=1.0):
    electrons = rng.poisson(2.0 * counts) + rng.normal(0, 6, counts.shape)
    return np.rint(electrons * gain / 2 + black).clip(0, 65535).astype(np.uint16)


def opened(folder, header, rows, settings=NOISE):
    """Write rows of an image and the cells that follow its name."""
    folder.mkdir(exist_ok=True)
    for index, (image, _) in enumerate(rows):
        tifffile.imwrite(folder / f"{index}.tif", image)
    lines = [f"file,{header}", *(f"{index}.tif,{cells}" for index, (_, cells) in enumerate(rows))]
    (folder / "frames.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    (folder / "lumimage.toml").write_text(settings, encoding="utf-8")
    return lumimage.open(folder)


def warned(results):
    return {one["code"] for one in results.summary["warnings"]}


def middle(results, name="signal"):
    return results.maps[name].values[:, 20:44, 20:52]


@pytest.mark.parametrize(
    ("header", "cell", "gain", "passed"),
    [
        ("gain", "4", 4, 1),
        ("EM gain", "60", 60, 1),
        ("gain_dB", "20", 10, 1),
        ("Gain (dB)", "6.0206 dB", 2, 1),
        ("filter_OD", "1", 1, 0.1),
        ("Filter (OD)", "0.5", 1, 10**-0.5),
        ("ND filter [OD]", "OD 1", 1, 0.1),
    ],
)
def test_gain_and_filter_are_divided_out_with_their_noise_darks_and_leak(
    tmp_path, header, cell, gain, passed
):
    rng, black = np.random.default_rng(0), 300 + 20 * (gain - 1)
    rows = [(shot(rng, 0 * X), "dark,1,,") for _ in range(8)]
    rows += [(shot(rng, 0 * X, black, gain), f"dark,1,,{cell}") for _ in range(8)]
    rows += [(shot(rng, 5000 * EVEN), "blank,1,50,")]
    rows += [(shot(rng, 600 * SQUARE + 200), "signal,1,2,")]
    rows += [(shot(rng, passed * (300 * SQUARE + 100), black, gain), f"signal,1,1,{cell}")]
    results = lumimage.analyze(opened(tmp_path, f"kind,exposure_s,suns,{header}", rows), ["signal"])
    assert np.nanmean(middle(results), axis=(1, 2)) == pytest.approx([600, 300], rel=0.02)
    expected = np.sqrt(400 * passed / 2 + 9 * 9 / 8) / passed
    assert np.nanstd(middle(results)[1]) == pytest.approx(expected, rel=0.1)
    ratio = results.findings().tables["frames"].columns["signal_to_noise"][1]
    assert ratio == pytest.approx(300 * passed / np.sqrt(150 * passed + 10), rel=0.05)
    assert not warned(results) & {"unused-column", "stray-light", "light-leak", "black-clamped"}


@pytest.mark.parametrize("extra", ["", "[corrections]\nregister_drift = true\n"])
def test_repeats_at_other_gains_and_filters_fill_in_for_a_clipped_one(tmp_path, extra):
    rng = np.random.default_rng(1)
    rows = [(shot(rng, 0 * X), "dark,1,,,")]
    for gain, density in ((16, 0), (1, 0), (4, 1)):
        rows += [(shot(rng, 8000 * SQUARE / 10**density, gain=gain), f"signal,1,1,{gain},{density}")]
    results = lumimage.analyze(
        opened(tmp_path, "kind,exposure_s,suns,gain,OD", rows, NOISE + extra), ["signal"]
    )
    assert middle(results).mean(axis=(1, 2)) == pytest.approx([8000], rel=0.002)
    assert "repeats-disagree" not in warned(results)


def test_gain_and_filter_are_divided_out_of_cubes(tmp_path):
    rng, nm = np.random.default_rng(2), np.linspace(700, 900, 60)
    light = 4000 * np.exp(-(((nm - 800) / 20) ** 2)) * np.ones((6, 6, 1))
    cubes = [
        shot(rng, 0 * light),
        shot(rng, 0 * light, 900, 8),
        shot(rng, light),
        shot(rng, light / 10, 900, 8),
    ]
    for index, cube in enumerate(cubes):
        cube.astype("<u2").tofile(tmp_path / f"{index}.raw")
        (tmp_path / f"{index}.hdr").write_text(
            "ENVI\nsamples = 6\nlines = 6\nbands = 60\ndata type = 12\ninterleave = bip\nbyte order = 0\n"
            f"wavelength units = nm\nwavelength = {{{','.join(map(str, nm))}}}\n",
            encoding="utf-8",
        )
    (tmp_path / "frames.csv").write_text(
        "file,kind,exposure_s,suns,gain,OD\n0.hdr,dark,1,,1,\n1.hdr,dark,1,,8,\n2.hdr,,1,1,1,0\n3.hdr,,1,2,8,1\n",
        encoding="utf-8",
    )
    first, second = lumimage.analyze(lumimage.open(tmp_path)).maps["relative_flux"].values.mean(axis=(1, 2))
    assert second == pytest.approx(first, rel=0.01)


def test_a_live_preview_and_its_recording_divide_out_the_same(tmp_path):
    rng = np.random.default_rng(3)
    with lumimage.Live(tmp_path / "live") as live:
        live.push(shot(rng, 0 * X), kind="dark", exposure_s=1)
        live.push(shot(rng, 100 * SQUARE, gain=100), exposure_s=1, suns=1, gain=100)
        preview = live.push(shot(rng, 200 * SQUARE, gain=10), exposure_s=1, suns=2, gain_dB=20, filter_OD=1)
    assert preview.signal[20:44, 20:52].mean() == pytest.approx(2000, rel=0.01)
    results = lumimage.analyze(lumimage.open(tmp_path / "live"), ["signal"])
    assert middle(results).mean(axis=(1, 2)) == pytest.approx([100, 2000], rel=0.01)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("gain", ("0", "12")),
        ("gain", ("100", "800")),
        ("gain", ("low", "high")),
        ("gain", ("2.3", "0.6")),
        ("Gain (e-/ADU)", ("4", "1")),
        ("ISO", ("100", "200")),
        ("filter_OD", ("1", "0")),
    ],
)
def test_a_column_that_means_something_else_is_named_and_left(tmp_path, header, cells):
    rows = [
        (np.ones((4, 4), np.uint16), f"1,{suns},{cell}") for suns, cell in zip((0.1, 1), cells, strict=True)
    ]
    measurement = opened(tmp_path, f"exposure_s,suns,{header}", rows, "[camera]\ngain_e_per_count = 2.3\n")
    assert [frame.throughput for frame in measurement.frames] == [1, 1]
    assert [one.code for one in measurement.findings.warnings] == ["unused-column"]
    assert header in measurement.frames[0].extra


@pytest.mark.parametrize(
    ("level", "sigma", "step"), [(-4, 3, 1), (0, 1.2, 1), (5, 8, 1), (-20, 10, 1), (-1, 2, 16)]
)
def test_zeros_and_tail_give_the_hidden_level(level, sigma, step):
    values = np.rint(np.random.default_rng(4).normal(level, sigma, 40000)).clip(0) * step
    values[::500] = 4000 * step
    clamp = find_clamp(values)
    assert clamp.level == pytest.approx(level * step, abs=0.2 * sigma * step)
    assert clamp.sigma == pytest.approx(sigma * step, rel=0.1)


def test_padding_photon_counts_and_a_raised_level_are_no_clamp():
    rng = np.random.default_rng(5)
    raised = np.rint(rng.normal(12, 3, 9000)).clip(0)
    for values in (raised, np.append(raised, np.zeros(3000)), rng.poisson(0.05, 9000), np.zeros(99)):
        assert find_clamp(values) is None
    assert not find_clamp(np.zeros(99), read_noise=3).measured


@pytest.mark.parametrize("black", [-6, -3, 0, 3])
def test_faint_signals_survive_a_clamped_black_level(tmp_path, black):
    rng, levels = np.random.default_rng(6), (900, 40, 12, 6)
    rows = [(shot(rng, 0 * X, black), "dark,1,") for _ in range(4)]
    rows += [(shot(rng, level * SQUARE, black), f"signal,1,{level / 900}") for level in levels]
    results = lumimage.analyze(opened(tmp_path, "kind,exposure_s,suns", rows))
    assert results.curves["signal_counts_s"].to_numpy() == pytest.approx(levels, abs=0.7, rel=0.002)
    assert warned(results) & {"black-clamped", "stray-light", "light-scatter", "light-leak"} == {
        "black-clamped"
    }


@pytest.mark.parametrize(
    ("pattern", "settings", "origin", "widest"),
    [
        (SQUARE, "", "margin", 0.001),
        (SPOT, "", "margin", 0.002),
        (BROAD, "", "fixed point", 0.008),
        (EVEN, "offset_counts = 1500\n", "stated", 0.001),
        (EVEN, "", "unknown", 0.06),
    ],
)
def test_a_fading_sample_with_no_dark_lies_within_its_uncertainty(
    tmp_path, pattern, settings, origin, widest
):
    rng = np.random.default_rng(7)
    rows = [(shot(rng, 2000 * pattern / 2**time, 1500), f"1,1,{time}") for time in range(4)]
    measurement = opened(tmp_path, "exposure_s,suns,time_s", rows, NOISE + settings + SERIES)
    assert black_level(measurement).origin in (origin, "fixed point" if origin == "margin" else origin)
    summary = lumimage.analyze(measurement).summary
    error = summary["results"]["vint_change_V"] + VT * np.log(8)
    assert abs(error) < 2 * summary["result_details"]["vint_change_V"]["uncertainty"] < 2 * widest


def test_several_exposures_give_the_offset_of_an_even_sample(tmp_path):
    rng = np.random.default_rng(8)
    rows = [(shot(rng, 900 * seconds * EVEN, 700), f"{seconds},1") for seconds in (0.1, 0.5, 2)]
    found = black_level(opened(tmp_path, "exposure_s,suns", rows))
    assert (found.origin, found.counts) == ("exposures", pytest.approx(700, abs=1))


@pytest.mark.parametrize("pattern", [1 + (X > 0), BROAD, 1 + SQUARE])
def test_a_dim_part_of_the_sample_is_no_margin(tmp_path, pattern):
    rng = np.random.default_rng(9)
    rows = [(shot(rng, level * pattern), f"1,{volts}") for level, volts in ((500, 0.6), (5000, 0.66))]
    found = black_level(opened(tmp_path, "exposure_s,voltage_V", rows))
    assert (found.origin, found.counts) == ("unknown", 0)
    assert found.error > 300


def test_with_no_dark_the_margin_shows_a_clamp(tmp_path):
    rng = np.random.default_rng(10)
    rows = [(shot(rng, level * SQUARE, -3), f"1,{level / 900}") for level in (900, 20)]
    results = lumimage.analyze(opened(tmp_path, "exposure_s,suns", rows), ["signal"])
    assert results.curves["signal_counts_s"].iloc[1] == pytest.approx(20, abs=1)
    assert {"black-clamped", "no-dark"} <= warned(results)
