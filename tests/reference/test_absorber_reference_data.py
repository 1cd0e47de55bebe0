"""Against real files that are not ours. Skipped where they are absent."""

import json

import numpy as np
import pytest
from builders import codes, run


def test_a_real_point_scan_with_its_black_body(shared, tmp_path):
    folder = shared / "measured/confocal-pl"
    lamp_dark, lamp = (path.relative_to(folder) for path in sorted(folder.glob("calibration/*")))
    rows = f"2018_10-12 FAGACs XY.txt,signal\n2018_10-12 Dark.txt,dark\n{lamp},lamp\n{lamp_dark},dark\n"
    (tmp_path / "frames.csv").write_text(f"file,kind\n{rows}", encoding="utf-8")
    results = run(folder, frames__table=str(tmp_path / "frames.csv"), spectral__lamp_temperature_K=1323.15)
    # There is no reference value: the raw counts peak between 690 and 715 nm.
    assert ((results.maps["peak_energy"] > 1.73) & (results.maps["peak_energy"] < 1.80)).all()
    assert "no-spectral-calibration" not in codes(results)
    assert "laser" in results.skipped["qfls"]


def test_a_real_absolute_spectrum_on_an_over_subtracted_baseline(shared):
    path = shared / "measured/luqy/Standard_Avg.txt"
    raw, results = run(path, spectral__baseline="none"), run(path)
    assert raw.curves["photon_flux_cm2_s"][0] == pytest.approx(6.50e14, rel=0.002)
    assert {"spectral-baseline", "fit-temperature-mismatch"} <= codes(raw)
    figures = results.summary["results"]
    assert figures["baseline"] == pytest.approx(-52, abs=1)
    assert figures["peak_energy_eV"] == pytest.approx(1.422, abs=0.002)
    assert figures["qfls_eV"] == pytest.approx(1.001, abs=0.005)
    assert figures["fit_temperature_K"] == pytest.approx(300, abs=12)
    assert not codes(results)


@pytest.mark.parametrize(
    ("name", "disagreement"),
    [
        ("Standard_Avg", 0),
        ("Standard_Cont_sweep", 0),
        ("Power_HET_Avg_sweep", 0),
        ("Power_Avg_sweep", 0.100),
        ("100_40-1.abspl", 0.050),
    ],
)
def test_headers_that_disagree_with_their_spectra(shared, name, disagreement):
    results = run(shared / f"measured/luqy/{name}.txt")
    difference = np.asarray(abs(results.curves["qfls_eV"] - results.curves["instrument_qfls_eV"]))
    assert difference == pytest.approx(disagreement, abs=0.01)
    assert ("header-disagrees" in codes(results)) == bool(disagreement)
    # The sweeps hold no raw counts, and are 0 beyond the emission.
    assert ("spectral-baseline" in codes(results)) == ("sweep" in name)


def test_real_decays(shared, cli):
    results = {}
    for path in (shared / "measured/trpl").glob("*.dat"):
        status, printed = cli("lifetime", path, "--json")
        assert status == 0, printed
        results[path.name] = json.loads(printed)
    assert len(results) == 3
    # Noise crosses the level many times between 115 and 140 ns.
    assert results["TRPL_MBG_Air_OD0.dat"]["tau_1e_ns"] == pytest.approx(128, abs=4)
