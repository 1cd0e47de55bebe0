from dataclasses import replace

import numpy as np
import pytest
from builders import VT, codes, run
from device_builders import (
    CIGS,
    J0,
    JL,
    OPEN,
    RS,
    SETTINGS,
    SILICON,
    TWO_SWEEPS,
    covered,
    error,
    figures,
    record,
)

from lumimage import InputError
from lumimage.model.flags import Flag
from lumimage.physics.device.selectivity import diode_efficiency

MAPS = ["rs_local", "rs_local_sigma", "j0", "j0_sigma"]
CIGS_SWEEPS = [(0, 1), *((v, 1) for v in (0.3, 0.55, 0.6, 0.65, OPEN)), *((v, 0) for v in (0.68, 0.72, 0.76))]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return record(tmp_path_factory.mktemp("silicon"), TWO_SWEEPS)


@pytest.mark.parametrize(("electrons", "sign", "limit"), [(40_000, 1, 0.015), (2000, -1, 0.06)])
def test_fit_with_uneven_optics_in_either_convention(tmp_path, electrons, sign, limit):
    optics = np.random.default_rng(0).uniform(0.5, 1.5, RS.shape)
    results = run(record(tmp_path, TWO_SWEEPS, electrons=electrons, sign=sign, optics=optics), MAPS)
    maps = results.maps.compute()
    assert figures(results)["diode_method"] == "fit"
    assert codes(results) <= {"no-dark"}
    for name, truth in (("rs_local", RS), ("j0", 1e-3 * J0)):
        assert error(maps[name], truth) < limit
        assert 0.6 < covered(maps, name, truth) < 0.76


@pytest.mark.parametrize(
    ("points", "method", "limit"),
    [
        ([(0, 1), (OPEN, 0.1), (0.615, 1)], "two-image", 0.04),
        ([(0, 1), (OPEN, 1), (0.697, 0)], "equal-luminescence", 0.02),
        ([(0, 1), (OPEN, 0.1), (0.59, 1), (0.63, 1)], "fit", 0.02),
    ],
)
def test_few_frames_get_the_best_method_they_allow(tmp_path, points, method, limit):
    results = run(record(tmp_path, points), ["rs_local"])
    assert figures(results)["diode_method"] == method
    assert error(results.maps.rs_local, RS) < limit


def test_a_bright_open_circuit_is_a_poor_reference(tmp_path):
    assert "bright-reference" in codes(run(record(tmp_path, [(0, 1), (0.59, 1), (OPEN, 1)]), ["rs_local"]))


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-10, 0.59)])
def test_dark_sweep_where_brightness_is_inverse_to_j0(tmp_path, scale, shift):
    cell = replace(SILICON, j0=scale * J0)
    points = [(v + shift, 0) for v in (0.6, 0.63, 0.66, 0.69)]
    results = run(record(tmp_path, points, cell, optics=scale * J0.mean() / J0), MAPS)
    assert "dark-sweep-only" in codes(results)
    assert error(results.maps.rs_local, RS) < 0.02
    assert error(results.maps.j0, 1e-3 * scale * J0) < 0.02


def test_a_thin_film_gets_its_own_ideality_unless_one_is_stated(tmp_path):
    folder = record(tmp_path, CIGS_SWEEPS, CIGS)
    results = run(folder, ["rs_local", "j0"])
    found = results.findings().results
    assert found["diode_ideality"].value == pytest.approx(1.3, abs=0.01)
    assert "diode-model-misfit" not in codes(results)
    assert error(results.maps.rs_local, 4 * RS) < 0.01
    assert abs(found["j0_A_cm2"].value - 2e-11) < 2 * found["j0_A_cm2"].uncertainty < 1.5e-11
    stated = run(folder, ["j0"], diode__ideality=1)
    assert figures(stated)["diode_ideality"] == 1
    assert "diode-model-misfit" in codes(stated)
    assert stated.findings().verdicts["j0"].verdict == "biased"
    assert error(run(folder, ["rs_local"], diode__method="equal-luminescence").maps.rs_local, 4 * RS) < 0.04


def test_a_very_uneven_wafer_keeps_an_ideality_of_1(tmp_path):
    rng = np.random.default_rng(0)
    cell = replace(SILICON, j0=2e-10 * rng.lognormal(0, 0.8, RS.shape), r_ext=rng.lognormal(0, 0.3, RS.shape))
    results = run(record(tmp_path, TWO_SWEEPS, cell), ["j0"])
    assert figures(results)["diode_ideality"] == 1
    assert error(results.maps.j0, 1e-3 * cell.j0) < 0.03
    assert any("several times too low" in reason for reason in results.findings().verdicts["j0"].reasons)


def test_without_currents_the_ideality_is_1_and_unchecked(tmp_path):
    folder = record(tmp_path, TWO_SWEEPS, sign=np.nan)
    (folder / "frames.csv").write_text(
        (folder / "frames.csv").read_text(encoding="utf-8").replace("nan", ""), encoding="utf-8"
    )
    found = run(folder, ["j0"], diode__jsc_mA_cm2=JL).findings()
    assert (found.results["diode_ideality"].value, found.results["diode_ideality"].uncertainty) == (1, 0.3)
    assert any("diode law" in reason for reason in found.verdicts["j0"].reasons)


def test_without_a_short_circuit_frame(tmp_path):
    folder = record(tmp_path, TWO_SWEEPS[1:6])
    with pytest.raises(InputError, match=r"diode\.jsc_mA_cm2"):
        run(folder, ["rs_local"])
    assert "no-short-circuit" in codes(run(folder, ["rs_local"], diode__jsc_mA_cm2=JL))


def test_open_circuits_alone_give_nan_and_a_warning(tmp_path):
    folder = record(tmp_path, [(0, 1), (OPEN, 1), (OPEN, 0.5), (OPEN, 0.2), (OPEN, 0.1)])
    results = run(folder, ["rs_local", "j0", "rs_local_flags"])
    assert "ill-conditioned-fit" in codes(results)
    assert np.isnan(results.maps.rs_local).all() and np.isnan(results.maps.j0).all()
    assert (results.maps.rs_local_flags == Flag.NO_FIT).all()


def test_an_unknown_gain_takes_the_errors_from_the_scatter(tmp_path):
    folder = record(tmp_path, TWO_SWEEPS, settings=SETTINGS.split("[camera]")[0])
    assert 0.53 < covered(run(folder, MAPS).maps.compute(), "rs_local", RS) < 0.76


def test_an_absent_second_diode_averages_to_nothing(folder):
    maps = run(folder, ["j02", "j02_sigma"], diode__second_diode=True).maps.compute()
    assert abs(maps.j02.mean()) < 0.3 * maps.j02_sigma.mean()


def test_a_module_has_no_local_diode(folder):
    with pytest.raises(InputError, match="single cell"):
        run(folder, ["rs_local"], sample__cells_in_series=2)


def test_selectivity_against_the_exact_diode(folder):
    maps = run(folder, ["selectivity", "best_efficiency", "best_concentration"]).maps.compute()
    assert error(maps.selectivity, VT / (1e-3 * J0 * RS)) < 0.02
    suns = float(maps.best_concentration[4, 5])
    exact = 100 * diode_efficiency(1e-3 * J0[4, 5], RS[4, 5], 1e-3 * JL, VT, suns)
    assert suns == pytest.approx(VT / (1e-3 * JL * RS[4, 5]), rel=0.03)
    assert float(maps.best_efficiency[4, 5]) == pytest.approx(exact, abs=0.15)


@pytest.mark.parametrize("method", ["fit", "two-image", "equal-luminescence", "dark-sweep"])
def test_chunks_change_nothing(folder, method):
    names = ["rs_local", *(["rs_internal", "rs_external", "collection_estimate"] if method == "fit" else [])]
    whole, parts = (
        run(folder, names, diode__method=method, compute__chunk_rows=n).maps.compute() for n in (20, 7)
    )
    for name in names:
        assert whole[name].dtype == np.float32 and np.isfinite(whole[name]).any()
        np.testing.assert_array_equal(whole[name], parts[name])
