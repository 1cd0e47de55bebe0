import sys

import numpy as np
import pandas as pd
import pytest
from simulated_meters import Cell, Led, Meter, plug_in

import lumimage
from lumimage.acquisition.drivers import simulated
from lumimage.simulation.rig import SimulatedRig

STEP_S = 70e-6


@pytest.fixture
def cell(monkeypatch):
    """The simulated cell, whose camera rounds each exposure up to a whole number of its steps."""
    rig = SimulatedRig("wafer", shape=(32, 44))
    snap = rig.snap
    rig.nearest_exposure = lambda seconds: round(np.ceil(seconds / STEP_S - 1e-6) * STEP_S, 12)
    rig.snap = lambda seconds: snap(rig.nearest_exposure(seconds))
    monkeypatch.setattr(simulated, "SimulatedRig", lambda *_: rig)
    return rig


@pytest.fixture
def meters(monkeypatch, cell):
    return plug_in(monkeypatch, {"cell": Meter("2400", Cell(cell)), "lamp": Meter("2450", Led(cell))})


@pytest.fixture
def tables():
    table = {"suns": [0.2, 1.0], "current_A": [0.1, 0.5], "max_voltage_V": 4.0}
    return {
        "source": {"driver": "keithley2400", "address": "cell", "wires": 4},
        "light": {"driver": "keithley2450", "address": "lamp", **table},
        "settings": {"sample": {"area_cm2": 2.0, "temperature_K": 298.15}},
    }


def test_a_measurement_through_pymeasure_gives_the_cells_voltages(
    cli, rig_path, tables, meters, cell, tmp_path
):
    status, said = cli("acquire", rig_path(**tables), "--out", tmp_path / "cell")
    assert status == 0, said
    assert all(meter.relay_is_open and meter.closed and not meter.errors for meter in meters.values())
    for mode, level, limit in meters["cell"].driven:
        assert (0 <= level <= 0.8 and limit == 0.15) if mode == "VOLT" else (level, limit) == (0, 0.8)

    steps = pd.read_csv(tmp_path / "cell" / "frames.csv")["exposure_s"] / STEP_S
    assert np.allclose(steps, steps.round(), atol=1e-3)
    maps = lumimage.analyze(lumimage.open(tmp_path / "cell"), ["vint"]).maps
    for point in (0, int(maps["voltage"].values.argmax())):
        truth = cell.cell.at_voltage(float(maps["voltage"][point]), float(maps["suns"][point]))
        assert abs(np.nanmedian(maps["vint"][point].values - truth.vint)) < 5e-4


def test_a_dry_run_opens_nothing_and_needs_no_library(cli, rig_path, tables, meters, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymmcore_plus", None)
    camera = {"driver": "micro-manager", "config": "rig.cfg"}
    status, said = cli("acquire", rig_path(**tables, camera=camera), "--dry-run")
    assert status == 0, said
    assert not any(meter.commands for meter in meters.values())


def test_a_dry_run_finds_a_level_that_the_lights_table_lacks(cli, rig_path, tables):
    status, said = cli("acquire", rig_path(**tables, plan={"dim_suns": 0.1}), "--dry-run")
    assert status == 2
    assert "no setting for 0.1 suns" in " ".join(said.split())


def test_a_silent_meter_gives_exit_2_and_no_folder(cli, rig_path, tables, meters, tmp_path):
    meters["lamp"].deaf = True
    status, said = cli("acquire", rig_path(**tables), "--out", tmp_path / "cell")
    assert status == 2
    assert "Switch it on" in " ".join(said.split())
    assert meters["cell"].relay_is_open
    assert not (tmp_path / "cell").exists()
