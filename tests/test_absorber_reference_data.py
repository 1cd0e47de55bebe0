"""Against a simulation and real files that are not ours. Skipped where they are absent."""

import json
import subprocess
import sys

import numpy as np
import pytest
from builders import codes, run


def test_the_intensity_series_scores(shared, tmp_path):
    run(shared / "cases/suns", ["odf"]).save(tmp_path / "out")
    command = [sys.executable, shared / "cases/score.py", shared / "cases/suns", tmp_path / "out"]
    score = subprocess.run(command, capture_output=True, text=True, check=False)
    assert score.returncode == 0, score.stdout


def test_a_real_absolute_spectrum(shared):
    curves = run(shared / "measured/luqy/Standard_Avg.txt").curves
    assert curves["peak_energy_eV"][0] == pytest.approx(1.422, abs=0.002)
    assert curves["photon_flux_cm2_s"][0] == pytest.approx(6.50e14, rel=0.002)
    assert curves["qfls_eV"][0] == pytest.approx(1.001, abs=0.005)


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


def test_real_decays(shared, cli):
    results = {}
    for path in (shared / "measured/trpl").glob("*.dat"):
        status, printed = cli("lifetime", path, "--json")
        assert status == 0, printed
        results[path.name] = json.loads(printed)
    assert len(results) == 3
    # Noise crosses the level many times between 115 and 140 ns.
    assert results["TRPL_MBG_Air_OD0.dat"]["tau_1e_ns"] == pytest.approx(128, abs=4)
