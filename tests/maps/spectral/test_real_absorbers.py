"""Baselines, second phases, thin films and tandems, from calibrated cubes."""

import numpy as np
import pytest
from absorber_builders import HC, coefficient, edge, emission, film, kt, noisy, write_spectra
from builders import codes, run

from lumimage.errors import InputError
from lumimage.model.flags import Flag
from lumimage.model.verdicts import EVERY_MAP

KELVIN = 298.15
KT = kt(KELVIN)


UNTESTED_DETECTOR = {"camera-nonlinear", "no-dark", "light-scatter", "saturated", "light-leak"}


def doubts(results):
    """The checks that the QFLS has not passed."""
    return {
        check.name
        for check in results.findings().checks
        if check.outcome != "sound" and ("qfls" in check.maps or check.maps == EVERY_MAP)
    }


def grid(gap, below=0.3, above=0.42, bands=200):
    return np.linspace(gap - below, gap + above, bands)


def counted(energy, flux, counts=2e4, level=0.0, seed=0):
    """Noise and a level, both even per nm. ``level`` is a share of the peak."""
    per_nm = flux * energy**2
    return (noisy(per_nm, counts, seed)[0] + level * per_nm.max()) / energy**2


def qfls_of(results):
    return results.findings().results["qfls_eV"]


@pytest.mark.parametrize(("gap", "level"), [(1.0, -0.008), (1.6, 0.02), (2.1, 0.5)])
def test_a_baseline_is_removed_and_recorded(tmp_path, gap, level):
    energy = grid(gap)
    flux = emission(energy, np.full((2, 6), gap - 0.45), KELVIN, edge(energy, gap, 0.012))
    folder = write_spectra(tmp_path, energy, counted(energy, flux, level=level))
    results = run(folder, ["qfls", "urbach_energy"])
    found = results.findings()
    assert results.maps.qfls.values == pytest.approx(gap - 0.45, abs=0.001)
    assert found.results["urbach_energy_eV"].value == pytest.approx(0.012, rel=0.03)
    assert found.results["baseline"].value == pytest.approx(level * (flux * energy**2 / HC).max(), rel=0.02)
    assert "Baseline" in found.tables["corrections"].columns["correction"]
    assert (codes(results), doubts(results)) == (set(), UNTESTED_DETECTOR)
    labels = {series.label.split()[0].strip(",") for chart in found.charts for series in chart.series}
    assert {"Baseline", "Fit", "Emission"} <= labels
    kept = run(folder, ["qfls"], spectral__baseline="none").findings()
    assert any(one.name == "spectral-baseline" and one.outcome == "biased" for one in kept.checks)


def test_a_baseline_that_drifts_along_a_scan_is_removed_from_each_spectrum(tmp_path):
    energy, level = grid(1.5), np.linspace(-0.01, 0.03, 12).reshape(1, 12, 1)
    flux = emission(energy, np.full((1, 12), 1.05), KELVIN, edge(energy, 1.5, 0.012))
    results = run(write_spectra(tmp_path, energy, counted(energy, flux, level=level)), ["qfls"])
    assert results.maps.qfls.values == pytest.approx(1.05, abs=0.001)


@pytest.mark.parametrize("level", [-0.004, 0.006])
def test_a_baseline_that_no_band_shows_is_in_the_budget(tmp_path, level):
    energy = grid(1.4, below=0.08, above=0.13)
    flux = counted(energy, emission(energy, 1.0, KELVIN, edge(energy, 1.4, 0.008)), 1e5, level)
    results = run(write_spectra(tmp_path, energy, flux), ["qfls"])
    assert "spectral-baseline" in codes(results)
    assert "baseline" not in results.findings().results
    assert abs(qfls_of(results).value - 1.0) < 2 * qfls_of(results).budget["spectral-baseline"] < 0.015


@pytest.mark.parametrize(("gap", "spacing"), [(1.75, 0.2), (2.0, 0.3)])
def test_a_second_phase_is_mapped_and_named(tmp_path, gap, spacing):
    energy, brightness = grid(gap, below=0.55), np.array([[0, 0.5, 3, 30]])
    own = emission(energy, np.full((1, 4), gap - 0.62), KELVIN, edge(energy, gap, 0.012))
    low = emission(energy, gap - 0.62, KELVIN, edge(energy, gap - spacing, 0.012))
    low = low / low.max() * own.max() * brightness[..., None]
    results = run(write_spectra(tmp_path, energy, counted(energy, own + low, 3e5)))
    maps, share = results.maps.compute().isel(point=0), low.sum(-1) / (own + low).sum(-1)
    assert maps.qfls.values == pytest.approx(gap - 0.62, abs=0.001)
    assert np.ptp(maps.qfls_ere.values) < 0.003
    assert maps.band_count.values.tolist() == [[1, 2, 2, 2]]
    assert maps.band1_energy.values == pytest.approx(gap, abs=0.004)
    assert maps.band2_energy.values[0] == pytest.approx(
        [np.nan, *[gap - spacing] * 3], abs=0.004, nan_ok=True
    )
    assert maps.band2_share.values == pytest.approx(share, abs=0.02)
    assert codes(results) == {"several-peaks"}
    verdicts = results.findings().verdicts
    assert (doubts(results), verdicts["urbach_energy"].verdict) == (UNTESTED_DETECTOR, "biased")


def test_a_pixel_too_dim_to_show_the_edge_has_no_splitting(tmp_path):
    energy = grid(1.8, below=0.5)
    absorptance = edge(energy, 1.8, 0.012) + 0.02 * edge(energy, 1.55, 0.012)
    flux = emission(energy, np.array([[1.2, 1.2, 1.2, 1.03]]), KELVIN, absorptance)
    maps = run(write_spectra(tmp_path, energy, counted(energy, flux, 1e6)), ["qfls"]).maps.compute()
    assert maps.qfls.values.ravel() == pytest.approx([1.2, 1.2, 1.2, np.nan], abs=0.002, nan_ok=True)
    assert maps["flags"].values[0, 0, 3] == Flag.NO_FIT


def test_an_edge_beyond_the_range_is_warned_of(tmp_path):
    energy = grid(1.8, below=0.5, above=-0.01)
    absorptance = edge(energy, 1.8, 0.012) + 1e-3 * edge(energy, 1.5, 0.012)
    results = run(write_spectra(tmp_path, energy, emission(energy, 1.2, KELVIN, absorptance)), ["qfls"])
    assert "light-above-edge" in codes(results)
    assert doubts(results) > UNTESTED_DETECTOR


def test_a_laser_line_that_nobody_stated_is_cut_out(tmp_path):
    energy = grid(1.6, above=0.6, bands=400)
    flux = emission(energy, 1.15, KELVIN, edge(energy, 1.6, 0.012))
    line = 30 * flux.max() * np.exp(-(((energy - 1.96) / 0.004) ** 2))
    results = run(write_spectra(tmp_path, energy, counted(energy, flux + line, 1e6)))
    assert results.curves["qfls_eV"][0] == pytest.approx(1.15, abs=0.001)
    assert results.curves["photon_flux_cm2_s"][0] == pytest.approx(np.trapezoid(flux, energy), rel=0.01)
    assert not codes(results)


@pytest.mark.parametrize(("gap", "counts"), [(1.1, 3e6), (1.9, 5e4)])
@pytest.mark.parametrize("thickness", [0.08, 0.15, 0.3, 0.6, 1.2, 4.0])
def test_the_uncertainty_covers_a_thin_film(tmp_path, gap, counts, thickness):
    energy = grid(gap)
    flux = counted(energy, emission(energy, gap - 0.4, KELVIN, film(energy, gap, thickness)), counts)
    results = run(write_spectra(tmp_path, energy, flux), ["qfls"])
    figure = qfls_of(results)
    error = gap - 0.4 - figure.value
    assert -0.001 < error < 2 * figure.uncertainty < 0.012 + 5 * error
    if thickness <= 0.3:
        assert "absorptance-rising" in codes(results)
    if thickness > 2:
        assert (codes(results), doubts(results)) == (set(), UNTESTED_DETECTOR)


def test_a_measured_absorptance_settles_a_thin_film(tmp_path):
    energy = grid(1.6)
    absorptance = 0.85 * film(energy, 1.6, 0.1)
    folder = write_spectra(tmp_path, energy, emission(energy, 1.2, KELVIN, absorptance))
    np.savetxt(
        folder / "a.csv",
        np.column_stack([energy, absorptance]),
        header="Energy (eV)\tA",
        delimiter="\t",
        comments="",
        encoding="utf-8",
    )
    settings = {"absorber__thickness_um": 0.1, "absorber__reflectance": 0.15}
    results = run(folder, spectral__absorptance=str(folder / "a.csv"), **settings)
    assert qfls_of(results).value == pytest.approx(1.2, abs=2e-4)
    assert qfls_of(results).uncertainty < 0.004
    table = results.findings().tables["absorption_coefficient"].columns
    assert table["alpha_per_cm"] == pytest.approx(coefficient(table["energy_eV"], 1.6), rel=0.01)
    assert not codes(results)


@pytest.mark.parametrize(
    ("gap", "thickness", "urbach"), [(1.05, 2.0, 0.016), (1.45, 5.0, 0.009), (1.8, 3.0, 0.013)]
)
def test_the_absorption_coefficient_comes_back_over_three_decades(tmp_path, gap, thickness, urbach):
    energy = grid(gap, bands=300)
    flux = emission(energy, np.full((4, 4), gap - 0.4), KELVIN, 0.8 * film(energy, gap, thickness, urbach))
    folder = write_spectra(tmp_path, energy, counted(energy, flux, 5e4))
    found = run(folder, absorber__thickness_um=thickness, absorber__reflectance=0.2).findings()
    table = found.tables["absorption_coefficient"].columns
    alpha, truth = table["alpha_per_cm"], coefficient(table["energy_eV"], gap, urbach)
    decades = truth > truth.max() / 2000
    assert truth.max() / truth[decades].min() > 1000
    assert alpha[decades] == pytest.approx(truth[decades], rel=0.1)
    assert found.results["urbach_energy_alpha_eV"].value == pytest.approx(urbach, rel=0.02)
    assert found.results["qfls_eV"].value == pytest.approx(gap - 0.4, abs=0.002)


def test_the_budget_is_what_each_input_does_to_the_result(tmp_path):
    energy = grid(1.5)
    flux = emission(energy, 1.1, KELVIN, edge(energy, 1.5, 0.01))
    folder = write_spectra(tmp_path / "plain", energy, flux)
    figures = run(folder).findings().results
    changed = {
        "calibration": run(write_spectra(tmp_path / "bright", energy, 1.1 * flux)),
        "temperature": run(folder, sample__temperature_K=KELVIN + 1),
        "light": run(write_spectra(tmp_path / "lit", energy, flux, suns=1.02)),
    }
    for source, results in changed.items():
        for key in ("qfls_eV", "qfls_ere_eV", "ere", "voc_sq_V", "loss_nonradiative_V", "urbach_energy_eV"):
            moved = results.summary["results"][key] - figures[key].value
            assert figures[key].shifts.get(source, 0) == pytest.approx(
                moved, rel=0.15, abs=1e-5 * (key != "ere") + 1e-9
            ), (source, key)


def tandem(folder, gaps, top, bottom):
    energy = np.linspace(gaps[1] - 0.25, gaps[0] + 0.4, 300)
    upper, lower = (edge(energy, gap, 0.012) * (energy > gap - 0.3) for gap in gaps)
    parts = [emission(energy, np.array([qfls]), KELVIN, a) for qfls, a in ((top, upper), (bottom, lower))]
    return write_spectra(folder, energy, counted(energy, sum(parts), 1e6), "tandem = true"), energy, parts


@pytest.mark.parametrize("gaps", [(1.68, 1.12), (1.8, 1.25), (1.42, 1.0)])
def test_each_subcell_keeps_its_name_whichever_is_brighter(tmp_path, gaps):
    top, bottom = gaps[0] - np.array([0.38, 0.45, 0.52]), gaps[1] - np.array([0.5, 0.43, 0.38])
    folder, energy, parts = tandem(tmp_path, gaps, top, bottom)
    results = run(folder)
    maps, figures = results.maps.compute().isel(point=0, y=0), results.findings().results
    for cell, qfls, gap, part in zip(("top", "bottom"), (top, bottom), gaps, parts, strict=True):
        assert maps[f"qfls_{cell}"].values == pytest.approx(qfls, abs=0.002)
        assert maps[f"peak_energy_{cell}"].values == pytest.approx(gap, abs=0.004)
        assert maps[f"photon_flux_{cell}"].values == pytest.approx(np.trapezoid(part[0], energy), rel=0.03)
    assert maps.tandem_implied_voc.values == pytest.approx(top + bottom, abs=0.002)
    assert figures["implied_voc_V"].value == pytest.approx(
        figures["qfls_top_eV"].value + figures["qfls_bottom_eV"].value
    )
    assert figures["implied_voc_V"].budget["calibration"] == pytest.approx(2 * KT * np.log(1.1), rel=0.01)
    assert "one junction" in results.skipped["ere"]
    assert not codes(results)


def test_a_tandem_with_one_dark_subcell_needs_its_split(tmp_path):
    folder, *_ = tandem(tmp_path, (1.68, 1.12), [0.5], [0.7])
    assert "tandem_split_eV" in run(folder).skipped["qfls_top"]
    maps = run(folder, spectral__tandem_split_eV=1.45).maps.compute()
    assert np.isnan(maps.qfls_top).all()
    assert maps.qfls_bottom.values == pytest.approx(0.7, abs=0.001)
    with pytest.raises(InputError, match="leaves a subcell without spectrum"):
        run(folder, spectral__tandem_split_eV=3)


def test_a_tandem_that_is_not_declared_is_warned_of(tmp_path):
    folder, *_ = tandem(tmp_path, (1.68, 1.12), [1.25], [0.7])
    assert "several-peaks" in codes(run(folder, ["qfls"], sample__tandem=False))


def test_the_simulated_tandem(test_images):
    results, truth = run(test_images / "tandem"), np.load(test_images / "tandem/truth.npz")
    for name in truth:
        error = results.maps[name].values - truth[name]
        assert abs(error).max() < 0.003
        assert abs(error.mean()) < 3e-4
    assert not codes(results)


def test_spectra_of_offset_and_noise_have_no_peak(tmp_path):
    counts = np.random.default_rng(3).normal(15, 5, (900, 30)).round()
    np.savetxt(
        path := tmp_path / "noise.txt",
        np.column_stack([np.linspace(600, 820, 900), counts]),
        encoding="utf-8",
    )
    for baseline in ("auto", "none"):
        results = run(path, spectral__baseline=baseline)
        assert np.isnan(results.maps.peak_energy).all()
        assert "peak_energy_eV" not in results.summary["results"]


def test_a_cold_sample_that_is_stated_to_be_warm_has_no_splitting(tmp_path):
    energy = np.linspace(1.3, 1.7, 300)
    flux = counted(energy, emission(energy, np.full((2, 5), 1.25), 80, edge(energy, 1.55, 0.003)), 5e4)
    results = run(write_spectra(tmp_path, energy, flux), ["qfls"])
    assert np.isnan(results.maps.qfls).all()
    assert "no-tail-fit" in codes(results)
