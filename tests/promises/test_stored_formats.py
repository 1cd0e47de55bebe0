"""What a release has stored must open, whole, in every later one."""

from pathlib import Path

import numpy as np
import pytest
from builders import codes, run, voc
from rig_builders import QFLS, write_plain_rig, write_spectral_rig

import lumimage
from lumimage.io.settings_file import load_settings

STORED = Path(__file__).parents[1] / "stored"


def test_results_of_format_1(tmp_path):
    results = lumimage.load(STORED / "results-1")
    np.testing.assert_allclose(results.maps["vint"][:, 2, 3], voc() + np.array([-0.03, 0, 0.01]), atol=1e-6)
    np.testing.assert_allclose(results.curves["rs_ohm_cm2"], [2, np.nan, 2], rtol=1e-4)
    assert results.maps.attrs["pixel_size_um"] == 50
    assert results.summary["results"]["voc_V"] == pytest.approx(voc())
    assert codes(results) == {"no-dark", "no-exposure"}
    assert (len(results.findings().charts), list(results.findings().tables)) == (4, ["frames"])
    assert lumimage.load(results.save(tmp_path / "again")).summary == results.summary


def test_a_comparison_from_before_the_attribute_kind(tmp_path):
    comparison = lumimage.compare(STORED / "results-1", STORED / "results-1", maps=["vint"])
    assert comparison.is_comparison and not lumimage.load(STORED / "results-1").is_comparison
    del comparison.maps.attrs["kind"]
    assert lumimage.load(comparison.save(tmp_path / "out")).is_comparison


def test_a_spectral_calibration_of_format_1(tmp_path):
    sample = write_spectral_rig(tmp_path / "sample", ["signal"], pixels=np.s_[:2, :3])
    results = run(sample, ["qfls"], calibration__file=str(STORED / "spectral-1.lumcal"))
    np.testing.assert_allclose(results.maps["qfls"][0], QFLS[:2, :3], atol=3e-4)


def test_a_camera_calibration_of_format_1(tmp_path):
    results = run(write_plain_rig(tmp_path, ["signal"]), calibration__file=str(STORED / "camera-1.lumcal"))
    np.testing.assert_allclose(results.maps["implied_voc"][0], QFLS, atol=0.001)


def test_settings_of_format_1():
    settings = load_settings(STORED, [STORED / "results-1/summary.json", STORED / "settings-1.toml"])
    assert (settings.sample.area_cm2, settings.voltage.offset, settings.frames.table) == (0.64, 0.41, None)
    assert tuple(settings.spectral.fit_range_eV) == (1.2, 1.28)
    assert settings.compute.chunk_rows == 2


def test_compact_results_with_budgets_and_verdicts(tmp_path):
    results = lumimage.load(STORED / "results-1-compact")
    np.testing.assert_allclose(results.maps["vint"][:, 2, 3], voc() + np.array([-0.03, 0, 0.01]), atol=1e-5)
    np.testing.assert_allclose(results.maps["rs"][:, 2, 3], [2, np.nan, 2], rtol=1e-3)
    assert results.summary["result_details"]["rs_mpp_ohm_cm2"]["budget"]["area"] == pytest.approx(
        0.1, rel=0.06
    )
    assert results.summary["verdicts"]["rs"]["verdict"] == "unchecked"
    assert lumimage.load(results.save(tmp_path / "again")).summary == results.summary
