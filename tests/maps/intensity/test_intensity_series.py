import numpy as np
import pytest
import tifffile
from absorber_builders import (
    ONE_SUN,
    axis,
    covered,
    edge,
    emission,
    green_fill_factor,
    kt,
    write_cubes,
    write_series,
)
from builders import VT, codes, ideal_diode, run, voc, write_folder
from scipy.constants import e

from lumimage.errors import InputError
from lumimage.model.flags import Flag

SUNS = np.geomspace(0.01, 2, 6)
ODF = np.linspace(1.0, 1.8, 50)


def figures(results):
    return results.summary["results"]


def test_each_pixel_has_its_own_power_law(tmp_path):
    results = run(write_series(tmp_path, SUNS[::-1], lambda suns: suns**ODF, seed=1))
    maps = results.maps.compute()
    assert maps.odf.values.mean(axis=0) == pytest.approx(ODF, abs=0.003)
    assert covered(maps.odf.values, ODF, maps.odf_sigma.values) == pytest.approx(0.68, abs=0.08)
    assert covered(maps.odf_local.values, ODF, maps.odf_local_sigma.values) == pytest.approx(0.68, abs=0.08)
    assert "known voltage" in results.findings().skipped["implied_fill_factor"]


def test_the_local_factor_follows_a_bend(tmp_path):
    suns = np.geomspace(0.01, 10, 13)
    results = run(write_series(tmp_path, suns, lambda suns: suns * (1 + suns)))
    expected = (1 + 2 * suns) / (1 + suns)
    assert results.maps.odf_local.values[:, 0, 0] == pytest.approx(expected, abs=0.03)
    assert results.curves["odf_local"].tolist() == pytest.approx(expected, abs=0.03)
    assert figures(results)["odf"] == pytest.approx(
        np.polyfit(np.log(suns), np.log(suns + suns**2), 1)[0], abs=1e-4
    )


def test_jitter_in_the_logged_light_makes_no_local_slope(tmp_path):
    results = run(write_series(tmp_path, [0.1, 0.97, 1.0], lambda suns: round(suns, 1) ** 1.2))
    assert results.curves["odf_local"].tolist() == pytest.approx([1.2] * 3, abs=0.02)


def test_saturated_and_dead_pixels(tmp_path):
    def signal(suns):
        image = np.full((6, 50), suns**1.3)
        image[0, :2] *= [100 if suns > 1 else 1, 0]
        return image

    results = run(write_series(tmp_path, SUNS, signal), absorber__voc_V=0.7)
    maps = results.maps.compute()
    assert maps.odf.values[0, :3] == pytest.approx([1.3, np.nan, 1.3], abs=1e-4, nan_ok=True)
    assert maps.odf_flags.values[0, :3].tolist() == [0, Flag.BELOW_NOISE, 0]
    np.testing.assert_array_equal(np.isnan(maps.implied_fill_factor), maps.implied_fill_factor_flags != 0)
    assert figures(results)["odf"] == pytest.approx(1.3, abs=1e-3)


def test_an_unusual_factor_is_warned_of(tmp_path):
    assert "odf-unusual" in codes(run(write_series(tmp_path, SUNS, np.sqrt)))


def test_fill_factor_and_efficiency_from_a_stated_voc(tmp_path):
    folder = write_series(tmp_path, np.geomspace(0.01, 1, 5), lambda suns: suns**ODF, seed=2)
    maps = run(folder, absorber__voc_V=0.9, absorber__jsc_mA_cm2=30).maps.compute()
    expected = green_fill_factor(0.9, ODF)
    assert maps.implied_fill_factor.values.mean(axis=0) == pytest.approx(expected, abs=5e-4)
    assert maps.implied_efficiency.values.mean(axis=0) == pytest.approx(expected * 0.9 * 0.30, abs=2e-4)
    for name in ("implied_fill_factor", "implied_efficiency"):
        scatter = np.sqrt(maps[name].values.var(axis=0, ddof=1).mean())
        assert 0.6 < scatter / maps[f"{name}_sigma"].values.mean() < 1.2


def test_a_best_power_below_the_dimmest_level_is_warned_of(tmp_path):
    results = run(write_series(tmp_path, [0.1, 0.3, 1], lambda suns: suns), absorber__voc_V=0.8)
    assert figures(results)["implied_fill_factor"] == pytest.approx(green_fill_factor(0.8, 1), abs=3e-4)
    assert "implied-jv-extrapolated" in codes(results)
    assert "jsc_mA_cm2" in results.findings().skipped["implied_efficiency"]


def test_a_contacted_cell_implies_its_curve_without_the_resistance(tmp_path):
    rows = [ideal_diode(voc(suns), suns) for suns in (0.02, 0.1, 1)] + [ideal_diode(0.07)]
    results = run(write_folder(tmp_path, rows, '[sample]\nmask = "none"'), ["implied_efficiency"])
    assert figures(results)["odf"] == pytest.approx(1, abs=1e-3)
    efficiency = green_fill_factor(voc(), 1) * voc() * 0.35
    assert figures(results)["implied_efficiency"] == pytest.approx(efficiency, abs=1e-4)
    assert results.maps.implied_efficiency.values == pytest.approx(efficiency, abs=1e-4)


def spectral_series(folder, gap, qfls, odf, plateau=1.0):
    energy = axis(gap, 298.15, 80)
    absorptance = plateau * edge(energy, gap, 0.012)
    rows = [
        {"flux": emission(energy, [[qfls + odf * VT * np.log(suns)]], 298.15, absorptance), "suns": suns}
        for suns in (0.02, 0.2, 2)
    ]
    return write_cubes(folder, energy, rows)


def test_calibrated_spectra_need_no_voltage(tmp_path):
    folder = spectral_series(tmp_path, 1.7, 1.25, 1.5, plateau=0.8)
    settings = {"spectral__absorptance": str(folder / "a.csv"), "spectral__excitation_flux_cm2_s": ONE_SUN}
    (folder / "a.csv").write_text("Energy (eV),A\n1.699,0\n1.7,0.8\n3,0.8\n", encoding="utf-8")
    results = run(folder, ["implied_efficiency"], **settings)
    efficiency = green_fill_factor(1.25, 1.5) * 1.25 * 0.8 * ONE_SUN * e / 0.1
    assert results.maps.implied_efficiency.values == pytest.approx(efficiency, rel=1e-3)
    assert figures(results)["implied_efficiency"] == pytest.approx(efficiency, rel=1e-3)
    table = results.findings().tables["implied_jv"].columns
    assert table["voltage_V"] == pytest.approx(1.25 + 1.5 * VT * np.log(table["suns"]), abs=1e-4)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    run(write_series(folder / "frames", SUNS, lambda suns: suns**1.2), ["odf"]).save(folder / "out")
    return str(folder / "out")


@pytest.mark.parametrize(
    ("scale", "odf", "trend", "meaning"),
    [
        (0.1, 1.1, "diverge", "surface recombination in the sample"),
        (0.1, 1.3, "converge", "lower doping in the sample"),
        (10, 1.3, "diverge", "surface recombination in the reference"),
        (0.1, 1.2, "parallel", "bulk lifetime"),
    ],
)
def test_against_a_reference(tmp_path, reference, scale, odf, trend, meaning):
    results = run(
        write_series(tmp_path, SUNS, lambda suns: scale * suns**odf), ["odf"], absorber__reference=reference
    )
    assert figures(results)["reference_trend"] == trend
    assert figures(results)["reference_odf_difference"] == pytest.approx(odf - 1.2, abs=1e-4)
    deficit = -kt(298.15) * np.log(scale * SUNS ** (odf - 1.2)).mean()
    assert figures(results)["reference_deficit_V"] == pytest.approx(deficit, abs=1e-5)
    assert any(meaning in chart.caption for chart in results.findings().charts)


def test_a_wider_gap_does_not_make_the_better_sample(tmp_path):
    run(spectral_series(tmp_path / "narrow", 1.1, 0.75, 1.3), ["odf", "photon_flux"]).save(tmp_path / "out")
    results = run(
        spectral_series(tmp_path / "wide", 1.6, 1.1, 1.1), absorber__reference=str(tmp_path / "out")
    )
    assert figures(results)["reference_deficit_V"] > 0.1
    assert figures(results)["reference_trend"] == "diverge"


def test_references_that_do_not_serve(tmp_path, reference):
    folder = write_series(tmp_path, [3, 10], lambda suns: suns)
    assert "reference-no-overlap" in codes(run(folder, absorber__reference=reference))
    with pytest.raises(InputError, match="holds no results of an intensity series"):
        run(folder, absorber__reference=str(folder))


def test_a_series_lost_in_the_noise_gives_no_figures(tmp_path):
    folder = write_series(tmp_path, [0.05, 0.5, 1], lambda suns: suns)
    for number in (0, 1):
        tifffile.imwrite(folder / f"{number}.tif", np.zeros((6, 50), np.float32))
    results = run(folder, voltage__offset=0.4)
    assert {"odf-incomplete", "no-implied-jv"} <= codes(results)
    assert np.isnan(results.maps.odf).all()
