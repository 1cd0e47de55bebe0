"""The implied voltage from a camera with no spectral axis."""

from functools import partial

import numpy as np
import pytest
import rig_builders as rig
from absorber_builders import HC, covered, edge
from builders import VT, codes, run
from rig_builders import QFLS, total_flux, write_curve, write_plain_rig

from lumimage.errors import InputError

FINE = np.arange(700.0, 1600.0, 2.0)


def test_a_known_implied_voltage_is_recovered(tmp_path):
    maps = run(write_plain_rig(tmp_path)).maps.compute()
    np.testing.assert_allclose(maps["implied_voc"][0], QFLS, atol=0.001)
    np.testing.assert_allclose(maps["photon_flux"][0], total_flux(), rtol=0.04)
    implied = maps["implied_voc"].values[0]
    assert covered(implied - np.mean(implied - QFLS), QFLS, maps["implied_voc_sigma"][0]) == pytest.approx(
        0.68, abs=0.1
    )


def test_a_gaussian_spot_sets_the_scale_at_its_centre(tmp_path, monkeypatch):
    monkeypatch.setattr(rig, "VIGNETTE", np.ones((100, 120)))
    monkeypatch.setattr(rig, "sample_light", partial(rig.sample_light, qfls=0.7))
    spot = np.exp(-2 * (np.hypot(*np.mgrid[-40:60, -60:60]) / 25) ** 2)
    results = run(write_plain_rig(tmp_path, beam=spot), ["implied_voc"])
    assert results.curves["implied_voc_V"][0] == pytest.approx(0.7, abs=2e-4)


def test_the_absorptance_may_stand_in_for_the_emission_spectrum(tmp_path):
    folder = write_plain_rig(
        tmp_path, seed=None, spectral={"emission_spectrum": None, "absorptance": "a.csv"}
    )
    write_curve(
        folder / "a.csv", "Wavelength (nm),Absorptance", FINE[::5], edge(HC / FINE[::5], rig.GAP, 0.010)
    )
    np.testing.assert_allclose(run(folder, ["implied_voc"]).maps["implied_voc"][0], QFLS, atol=3e-4)


def test_a_responsivity_in_amperes_per_watt_is_converted(tmp_path):
    folder = write_plain_rig(tmp_path, seed=None)
    write_curve(
        folder / "qe.csv", "Wavelength (nm),Responsivity (A/W)", FINE, 0.6 * rig.response(FINE) * FINE / HC
    )
    np.testing.assert_allclose(run(folder, ["implied_voc"]).maps["implied_voc"][0], QFLS, atol=3e-4)


@pytest.mark.parametrize("contact_loss", [0.0, 0.04])
def test_a_contacted_cell_is_compared_with_its_terminal_voltage(tmp_path, contact_loss):
    terminal = VT * np.log(np.exp(QFLS / VT).mean()) - contact_loss
    results = run(write_plain_rig(tmp_path, seed=None, voltage_V=terminal, current_mA_cm2=0))
    np.testing.assert_allclose(results.maps["implied_voc_excess"], contact_loss, atol=3e-4)
    assert ("implied-voc-differs" in codes(results)) == bool(contact_loss)


def test_a_response_that_stops_short_of_the_emission_is_refused(tmp_path):
    folder = write_plain_rig(tmp_path)
    short = FINE[FINE < 1060]
    write_curve(folder / "qe.csv", "Wavelength (nm),QE", short, rig.response(short))
    with pytest.raises(InputError, match="never extrapolated"):
        run(folder, ["implied_voc"])


def test_without_the_laser_there_is_a_reason(tmp_path):
    results = run(write_plain_rig(tmp_path, ["signal", "flat"]))
    assert "implied_voc" not in results.maps
    assert "laser frames" in results.summary["skipped"]["implied_voc"]
