import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from builders import codes, run
from network_builders import (
    STRIP,
    VT,
    comb,
    defects,
    h_pattern,
    layers,
    strip_voltage,
    write_cell,
    write_glowing,
    write_strip,
)

from lumimage.errors import Cancelled
from lumimage.maps.network import _tasks
from lumimage.physics.network.fit import MAX_ITERATIONS

CELL = np.s_[4:-4, 4:-4]
MAPS = ["network_j0", "network_j0_sigma", "network_current", "network_loss", "network_metal"]


@pytest.fixture(scope="module")
def strip(tmp_path_factory):
    return write_strip(tmp_path_factory.mktemp("strip"), dust=True)


@pytest.fixture(scope="module")
def fitted(strip):
    return run(strip, MAPS)


def outcomes(findings):
    return {check.name: check.outcome for check in findings.checks if check.name.startswith("network")}


def test_a_closed_form_case(fitted):
    figures, maps = fitted.findings().results, fitted.maps
    for key, truth in (("sheet_resistance_ohm", STRIP["sheet"]), ("network_ideality", STRIP["ideality"])):
        assert figures[key].value == pytest.approx(truth, rel=0.01)
        assert abs(figures[key].value - truth) < figures[key].uncertainty < 0.04 * truth
    assert figures["sheet_resistance_ohm"].budget["area"] == pytest.approx(0.02 * STRIP["sheet"], rel=0.05)
    j0 = maps.network_j0.values[CELL]
    assert j0 / np.median(j0) == pytest.approx(1, abs=0.05)
    assert np.median(j0) == pytest.approx(STRIP["j0"], rel=0.15)
    voltage = strip_voltage((np.arange(24) + 0.5) * STRIP["pixel_cm"], 0.68)[0]
    exact = -1e3 * STRIP["j0"] * np.exp(voltage / (STRIP["ideality"] * VT))
    assert maps.network_current.values[-1][CELL].mean(axis=1) == pytest.approx(exact, rel=0.03)
    assert maps.network_metal.values[CELL].sum(axis=1).tolist() == [0] * 23 + [40]
    assert np.isnan(maps.network_loss.values[0]).all()


def test_dust_is_no_defect_and_one_light_level_is_unchecked(fitted):
    assert defects(fitted.findings()).empty
    assert not [code for code in codes(fitted) if code.startswith("network")]
    assert outcomes(fitted.findings()) == {
        "network-area": "sound",
        "network-light": "unchecked",
        "network-model": "sound",
        "network-undetermined": "sound",
    }


def test_the_fit_is_made_once_and_is_the_same_in_chunks_and_pickled(strip, fitted, monkeypatch):
    whole = fitted.maps.network_j0.values
    copy = pickle.loads(pickle.dumps(run(strip, ["network_j0"], compute__chunk_rows=7).maps.network_j0.data))
    real = _tasks.iterate
    monkeypatch.setattr(_tasks, "iterate", lambda fit: real(pickle.loads(pickle.dumps(fit))))
    np.testing.assert_array_equal(copy.compute(), whole)
    monkeypatch.setattr(_tasks, "iterate", None)
    assert np.isfinite(fitted.maps.network_loss.values[CELL]).all()


def test_it_shows_progress_and_can_be_cancelled(strip, monkeypatch):
    steps, seen = [], []
    monkeypatch.setattr(_tasks, "iterate", lambda fit: steps.append(fit) or fit)

    def progress(share):
        seen.append((len(steps), share))
        if len(steps) >= 3:
            raise Cancelled

    with pytest.raises(Cancelled):
        run(strip, ["network_j0"]).findings(progress)
    assert len(steps) < MAX_ITERATIONS / 2
    assert dict(seen)[1] < dict(seen)[3] < 1


def test_frames_that_no_network_explains(tmp_path):
    findings = run(write_strip(tmp_path, drift_V=0.008), ["network_j0"]).findings()
    assert outcomes(findings)["network-misfit"] == findings.verdicts["network_j0"].verdict == "biased"


def test_a_cell_that_warms_by_six_kelvin(strip, tmp_path):
    """At equal signal and current, V - Eg/q goes with the temperature, and the emission's factor T adds a little."""
    folder = shutil.copytree(strip, tmp_path / "warming")
    table = pd.read_csv(folder / "frames.csv")
    ratio = 1 + (table.kind == "signal").cumsum().clip(1).sub(1) / 298.15
    table["voltage_V"] = 1.15 + ratio * (table.voltage_V - 1.15 - VT * np.log(ratio))
    table.assign(temperature_K=298.15 * ratio).to_csv(folder / "frames.csv", index=False)
    findings = run(folder, ["network_j0"], absorber__band_gap_eV=1.15).findings()
    assert findings.results["network_ideality"].value == pytest.approx(STRIP["ideality"], abs=0.02)
    assert outcomes(findings)["network-model"] == "sound"


def small_cell(pitch=8, busbar=slice(10, 12), **changes):
    metal, terminal = np.zeros((32, 32)), np.zeros((32, 32), bool)
    terminal[:, busbar] = True
    metal[pitch // 2 : -3 : pitch] = metal[terminal] = 40
    return replace(layers(metal, terminal, 0.03, 70, 1, 3e-13), **changes)


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"busbar": slice(3)}, id="a dark busbar beside the mask"),
        pytest.param({"pitch": 5, "step_cm": 0.05}, id="dense fingers"),
        pytest.param({"j02": 2e-8}, id="a second diode"),
        pytest.param({"ideality": 1.9, "j0": np.full((32, 32), 5e-8)}, id="one diode like a second"),
        pytest.param({"shows_metal": False}, id="metal that shades but does not show"),
    ],
)
def test_sound_cells_of_other_kinds_have_no_defects(tmp_path, changes):
    cell = small_cell(**changes)
    findings = run(write_cell(tmp_path, cell, 36), ["network_j0"]).findings()
    figures = {key: figure.value for key, figure in findings.results.items()}
    assert figures["sheet_resistance_ohm"] == pytest.approx(70, rel=0.04)
    assert figures["network_ideality"] == pytest.approx(cell.ideality, abs=0.02)
    assert figures.get("network_j02_A_cm2", 0) == pytest.approx(cell.j02, rel=0.25)
    assert defects(findings).empty and outcomes(findings)["network-model"] == "sound"


@pytest.mark.parametrize(
    "traits",
    [
        {"following": 0.05},
        {"following": 0.2, "shunt": 3e-4},
        {"following": 0.2, "sheet": 250.0},
        {"constant": 0.2},
        {"constant": 0.1, "following": 0.1},
    ],
    ids=str,
)
def test_short_circuit_luminescence_of_either_kind_is_no_defect(tmp_path, traits):
    efficiency = write_glowing(tmp_path, **traits)
    findings = run(tmp_path, ["network_j0"]).findings()
    figures = {key: figure.value for key, figure in findings.results.items()}
    assert figures["network_ideality"] == pytest.approx(1.69, abs=0.015)
    assert figures["sheet_resistance_ohm"] == pytest.approx(traits.get("sheet", 60), rel=0.02)
    assert figures["network_efficiency_percent"] == pytest.approx(efficiency, abs=0.04)
    shunts = [1 / traits["shunt"]] if "shunt" in traits else []
    assert defects(findings).resistance_ohm.tolist() == pytest.approx(shunts, rel=0.1)
    assert outcomes(findings)["network-model"] == "sound"


def test_a_fit_that_fails_leaves_empty_maps_and_a_reason(strip, monkeypatch):
    monkeypatch.setattr(_tasks, "_MIN_SEEN", 99)
    results = run(strip, MAPS)
    assert "network-failed" in codes(results) and "sheet_resistance_ohm" not in results.findings().results
    assert (
        np.isnan(results.maps.network_j0.values).all() and np.isnan(results.maps.network_current.values).all()
    )


def assert_priced(folder, make, side, expected):
    """``expected`` has, for each of ``make``'s defects, what it is called and where it lies."""
    cell = make()
    findings, efficiency = (
        run(write_cell(folder, cell, side), ["network_j0"]).findings(),
        cell.efficiency_percent(),
    )
    assert findings.results["sheet_resistance_ohm"].value == pytest.approx(cell.sheet_ohm, rel=0.03)
    assert findings.results["network_ideality"].value == pytest.approx(cell.ideality, abs=0.02)
    assert findings.results["network_efficiency_percent"].value == pytest.approx(efficiency, abs=0.05)
    found = defects(findings).query("efficiency_cost_percent > 0.02")
    assert found.efficiency_cost_percent.is_monotonic_decreasing and len(found) == len(expected)
    for name, (detail, *place) in expected.items():
        row = found.set_index("detail").loc[detail]
        assert (row.y, row.x) == pytest.approx(place, abs=1.5)
        cost = make(**{name: False}).efficiency_percent() - efficiency
        assert row.efficiency_cost_percent == pytest.approx(cost, rel=0.2)
    assert outcomes(findings)["network-light"] == "sound"
    return found


def test_a_comb_that_was_solved_on_a_finer_grid(tmp_path):
    expected = {"shunt": ("shunt", 15, 25), "patch": ("patch of recombination", 27, 23)}
    found = assert_priced(tmp_path, comb, 40, expected)
    assert found.resistance_ohm.dropna().tolist() == pytest.approx([1200], rel=0.15)


def test_opaque_metal_with_a_break_and_a_bad_contact(tmp_path):
    assert_priced(
        tmp_path, h_pattern, 44, {"broken": ("broken finger", 26, 7), "loose": ("bad contact", 25.5, 27)}
    )


def test_the_reference_film(shared, tmp_path):
    case = shared / "cases/network/film_network"
    run(case, ["network_j0"]).save(tmp_path / "results")
    command = [sys.executable, shared / "cases/score.py", case, tmp_path / "results"]
    scored = subprocess.run(command, capture_output=True, encoding="locale", check=False)
    assert scored.returncode == 0, scored.stdout


def test_shunting_that_is_spread_evenly_is_named_and_not_placed(tmp_path):
    cell = h_pattern(broken=False, loose=False)
    cell.shunts[:] = 0.03**2 / 300
    results = run(write_cell(tmp_path, cell, 40), ["network_j0"])
    assert "network-unplaced-shunt" in codes(results)
    assert results.summary["results"]["network_shunt_ohm_cm2"] == pytest.approx(300, rel=0.2)
    assert not (defects(results.findings())["efficiency_cost_percent"] > 0.02).any()


def test_the_sample_cell_has_its_three_defects_and_no_other(test_images):
    findings = run(test_images / "network_cell", ["network_j0"]).findings()
    assert defects(findings)["kind"].tolist() == ["resistance", "shunt", "recombination"]
    assert findings.results["sheet_resistance_ohm"].value == pytest.approx(90, rel=0.025)
