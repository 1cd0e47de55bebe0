"""Maps from calibrated cubes of a film with a 1.55 eV gap at 320 K."""

import numpy as np
import pytest
from absorber_builders import HC, ONE_SUN, axis, covered, edge, emission, kt, noisy, write_cubes
from builders import codes, run
from pvlib.spectrum import get_reference_spectra
from scipy.constants import e

from lumimage.errors import InputError
from lumimage.model.flags import Flag

KELVIN, GAP, WIDTH = 320, 1.55, 0.011
KT, ENERGY = kt(KELVIN), axis(GAP, KELVIN, 160)
EDGE = edge(ENERGY, GAP, WIDTH)
QFLS = np.array([[1.10, 1.13, 1.16], [1.11, 1.14, 1.17]])
SAMPLE = f'[sample]\ntemperature_K = {KELVIN}\nmask = "none"\n'
FINE = np.linspace(1.3, 2.2, 9001)
PEAK = FINE[emission(FINE, 1.1, KELVIN, edge(FINE, GAP, WIDTH)).argmax()]


def cube(folder, flux=None, **columns):
    flux = emission(ENERGY, QFLS, KELVIN, EDGE) if flux is None else flux
    return write_cubes(folder, ENERGY, [{"flux": flux, **(columns or {"suns": 1})}], SAMPLE)


def emitted(qfls, plateau=1.0):
    return np.trapezoid(emission(FINE, qfls, KELVIN, plateau * edge(FINE, GAP, WIDTH)), FINE)


def sunlight(absorptance):
    """Photons/(s cm²) of AM1.5G that ``absorptance(energy)`` takes up."""
    spectrum = get_reference_spectra()["global"]
    nm = spectrum.index.to_numpy()
    return np.trapezoid(spectrum.to_numpy() * 1e-4 / (e * HC / nm) * absorptance(HC / nm), nm)


def limit(absorptance, suns=1.0):
    """The voltage at which emission balances absorption."""
    dark = np.trapezoid(emission(FINE, 0.0, KELVIN, absorptance(FINE)), FINE)
    return KT * np.log(suns * sunlight(absorptance) / dark)


def absorptance_file(folder, values, energy=ENERGY):
    path = folder / "absorptance.txt"
    np.savetxt(
        path,
        np.column_stack([energy, 100 * values]),
        header="Energy (eV),A (%)",
        delimiter=",",
        comments="",
        encoding="utf-8",
    )
    return str(path)


def first(results, name):
    return results.maps[name].values[0]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    results = run(cube(tmp_path_factory.mktemp("clean")), absorber__voc_V=1.08, spectral__full_fit=True)
    return results, results.maps.compute().isel(point=0)


def test_the_fits_of_a_clean_cube(clean):
    results, maps = clean
    assert maps.qfls.values == pytest.approx(QFLS, abs=1e-4)
    assert maps.planck_qfls.values == pytest.approx(QFLS, abs=1e-4)
    assert maps.planck_gap.values == pytest.approx(GAP, abs=1e-4)
    assert maps.planck_edge_width.values == pytest.approx(WIDTH, abs=1e-4)
    assert maps.peak_energy.values == pytest.approx(PEAK, abs=5e-4)
    assert maps.urbach_energy.values == pytest.approx(WIDTH, rel=0.01)
    assert not maps["flags"].any()
    assert not codes(results)


def test_ere_and_the_splitting_from_it(clean):
    _, maps = clean
    ere = emitted(QFLS) / sunlight(lambda energy: energy > PEAK)
    assert maps.ere.values == pytest.approx(ere, rel=0.005)
    assert maps.qfls_ere.values == pytest.approx(
        limit(lambda energy: energy > PEAK) + KT * np.log(ere), abs=6e-4
    )


def test_the_loss_chain_adds_up_and_is_drawn(clean):
    results, maps = clean
    ideal, radiative = limit(lambda energy: energy > PEAK), limit(lambda energy: edge(energy, GAP, WIDTH))
    assert maps.voc_sq.values == pytest.approx(ideal, abs=6e-4)
    assert maps.voc_rad.values == pytest.approx(radiative, abs=2e-4)
    assert maps.loss_nonradiative.values == pytest.approx(radiative - QFLS, abs=2e-4)
    losses = maps.loss_radiative + maps.loss_nonradiative + maps.loss_interface
    assert (maps.voc_sq - losses).values == pytest.approx(1.08, abs=1e-5)
    (bars,) = next(
        chart.series for chart in results.findings().charts if chart.title == "Where the voltage goes"
    )
    mean = KT * np.log(np.exp(QFLS / KT).mean())
    assert bars.style == "bars"
    assert bars.y == pytest.approx(
        1e3 * np.array([ideal - radiative, radiative - mean, mean - 1.08]), abs=0.7
    )


def test_the_absorptance_is_recovered(clean):
    table = clean[0].findings().tables["absorptance"].columns
    assert table["absorptance"] == pytest.approx(edge(table["energy_eV"], GAP, WIDTH), rel=0.005)


def test_a_region_is_probed(clean):
    charts = clean[0].probe(0, QFLS == 1.13)
    assert any("QFLS 1.1300 eV" in chart.caption for chart in charts)
    assert {"Absorptance", "Full Planck fit", "Spectrum"} <= {chart.title for chart in charts}
    assert len(clean[0].probe(0, QFLS < 0)) == len(charts)


def test_a_grey_absorber_under_a_dim_laser(tmp_path):
    folder = cube(tmp_path, emission(ENERGY, QFLS, KELVIN, 0.6 * EDGE), suns=0.2)
    results = run(
        folder, spectral__absorptance=0.6, spectral__excitation_flux_cm2_s=ONE_SUN, absorber__voc_V=1.0
    )
    suns = 0.2 * ONE_SUN / sunlight(lambda energy: energy > PEAK)
    assert first(results, "qfls") == pytest.approx(QFLS, abs=1e-4)
    assert first(results, "ere") == pytest.approx(emitted(QFLS, 0.6) / (0.2 * ONE_SUN), rel=0.002)
    assert first(results, "voc_rad") == pytest.approx(
        limit(lambda energy: edge(energy, GAP, WIDTH), suns), abs=2e-4
    )
    assert "one sun" in results.findings().skipped["loss_interface"]


def test_a_rising_absorptance_looks_hot_until_it_is_given(tmp_path):
    rising = EDGE * 0.1 * np.exp((ENERGY - GAP) / 0.15)
    folder = cube(tmp_path, emission(ENERGY, QFLS, KELVIN, rising))
    blind = run(folder, ["fit_temperature"], spectral__fit_temperature="free")
    assert first(blind, "fit_temperature") == pytest.approx(KELVIN / (1 - KT / 0.15), rel=0.005)
    assert "fit-temperature-mismatch" in codes(blind)
    assert "fit-temperature-mismatch" in codes(run(folder, ["qfls"]))
    told = run(
        folder, spectral__absorptance=absorptance_file(folder, rising), spectral__fit_temperature="free"
    )
    assert first(told, "qfls") == pytest.approx(QFLS, abs=2e-4)
    assert told.curves["fit_temperature_K"][0] == pytest.approx(KELVIN, abs=0.2)
    assert not codes(told)


def test_a_hot_point_is_named(tmp_path):
    rows = [
        {"flux": emission(ENERGY, QFLS, kelvin, EDGE), "suns": suns}
        for suns, kelvin in ((1, KELVIN), (50, 370))
    ]
    warnings = run(write_cubes(tmp_path, ENERGY, rows, SAMPLE), ["qfls"]).warnings
    assert any("point 1 falls as if at 370 K" in warning.message for warning in warnings), warnings


def test_ranges_that_do_not_fit(tmp_path):
    folder = cube(tmp_path)
    assert "fit-range-below-peak" in codes(run(folder, ["qfls"], spectral__fit_range_eV=[1.5, 1.7]))
    with pytest.raises(InputError, match="holds 0 band"):
        run(folder, spectral__fit_range_eV=[2.5, 2.6])
    with pytest.raises(InputError, match="has no absorptance at"):
        run(folder, spectral__absorptance=absorptance_file(folder, EDGE, ENERGY + 1))


def test_impossible_results_are_warned_of(tmp_path):
    results = run(cube(tmp_path), spectral__excitation_flux_cm2_s=1e13, absorber__voc_V=1.2)
    assert {"ere-exceeds-one", "voc-exceeds-qfls"} <= codes(results)


def test_electroluminescence_counts_injected_electrons(tmp_path):
    results = run(cube(tmp_path, voltage_V=1.2, current_mA_cm2=-20, suns=0), ["ere"])
    assert first(results, "ere") == pytest.approx(emitted(QFLS) / (0.020 / e), rel=0.002)


def test_a_cell_under_load_has_no_ere(tmp_path):
    folder = cube(tmp_path, voltage_V=0.5, current_mA_cm2=20, suns=1)
    assert "open circuit" in run(folder, frames__current_sign="extracted").findings().skipped["ere"]


def test_the_sigma_maps_cover_the_errors(tmp_path):
    flux, _ = noisy(emission(ENERGY, np.full((12, 30), 1.1), KELVIN, EDGE), 4000)
    maps = run(
        cube(tmp_path, flux), spectral__excitation_flux_cm2_s=ONE_SUN, spectral__full_fit=True
    ).maps.compute()
    suns = ONE_SUN / sunlight(lambda energy: energy > PEAK)
    ideal, radiative = (
        limit(lambda energy: energy > PEAK, suns),
        limit(lambda energy: edge(energy, GAP, WIDTH), suns),
    )
    truths = {
        "qfls": 1.1,
        "planck_qfls": 1.1,
        "peak_energy": PEAK,
        "urbach_energy": WIDTH,
        "ere": emitted(1.1) / ONE_SUN,
        "qfls_ere": ideal + KT * np.log(emitted(1.1) / ONE_SUN),
        "voc_sq": ideal,
        "voc_rad": radiative,
        "loss_radiative": ideal - radiative,
        "loss_nonradiative": radiative - 1.1,
    }
    shares = {
        name: covered(maps[name].values, truth, maps[f"{name}_sigma"].values)
        for name, truth in truths.items()
    }
    assert shares == pytest.approx(dict.fromkeys(truths, 0.7), abs=0.15)


def test_every_pixel_with_no_value_is_flagged(tmp_path):
    flux, _ = noisy(emission(ENERGY, np.linspace(0.85, 1.15, 60).reshape(2, 30), KELVIN, EDGE), 1e4)
    flux[1, 20] = np.nan
    flux[1, 21] = np.nanmax(flux) * np.linspace(0.1, 1, ENERGY.size)
    results = run(cube(tmp_path, flux), spectral__full_fit=True, absorber__voc_V=1.0)
    maps = results.maps.compute()
    flags = maps["flags"].values
    for name in set(maps.data_vars) - {"flags"}:
        assert np.isfinite(maps[name].values[flags == 0]).all(), name
    assert np.isnan(maps.qfls.values[0, 1, 20:22]).all()
    assert flags[0, 1, 20:23].tolist() == [Flag.BAD_PIXEL, Flag.NO_FIT, 0]
    assert "no-tail-fit" in codes(results)


def test_two_phases_defeat_the_full_fit(tmp_path):
    absorptance = EDGE + 0.004 * edge(ENERGY, GAP - 0.13, 0.006)
    folder = cube(tmp_path, emission(ENERGY, QFLS, KELVIN, absorptance))
    assert "poor-planck-fit" in codes(run(folder, ["planck_qfls"], spectral__full_fit=True))


def test_laser_intensities_in_a_header_are_not_one_sun(tmp_path):
    lines = [
        "LuQY (%)\t0.1\t0.1",
        "Laser intensity (mW/cm²)\t10\t80",
        "Wavelength (nm)\tFlux (photons/s/cm²/nm)",
    ]
    qfls = 1.1 + 1.3 * KT * np.log([1, 8])
    per_nm = emission(ENERGY, qfls, KELVIN, EDGE) * ENERGY**2 / HC
    lines += ["\t".join(map(str, row)) for row in zip(HC / ENERGY, *per_nm, strict=True)]
    (path := tmp_path / "sweep.txt").write_text("\n".join(lines), encoding="utf-8")
    results = run(path, sample__temperature_K=KELVIN, spectral__excitation_flux_cm2_s=ONE_SUN)
    assert "laser_wavelength_nm" in results.findings().skipped["ere"]
    assert results.summary["results"]["odf"] == pytest.approx(1.3, abs=1e-3)
    results = run(path, ["ere"], sample__temperature_K=KELVIN, spectral__laser_wavelength_nm=532)
    photons = np.array([0.010, 0.080]) / (e * HC / 532)
    assert results.curves["ere"].tolist() == pytest.approx(emitted(qfls) / photons, rel=0.002)


@pytest.mark.parametrize(
    ("shape", "code"),
    [(np.exp(-(((ENERGY - 1.6) / 0.004) ** 2)), "narrow-line"), (np.exp(-ENERGY / KT), "no-peak")],
)
def test_what_is_no_emission_is_warned_of(tmp_path, shape, code):
    assert code in codes(run(cube(tmp_path, np.tile(1e15 * shape / shape.max(), (1, 2, 1)))))


def test_pixels_of_pure_noise_stop_nothing_and_chunks_change_nothing(tmp_path):
    flux, _ = noisy(emission(ENERGY, np.linspace(0.7, 1.15, 300).reshape(6, 50), KELVIN, EDGE), 1e4)
    folder = cube(tmp_path, flux)
    whole, split = (
        run(folder, spectral__full_fit=True, compute__chunk_rows=rows).maps.compute() for rows in (6, 2)
    )
    assert whole.equals(split)
    assert np.isnan(whole.qfls[0, :3]).all()
    assert np.isfinite(whole.qfls[0, 5]).all()
