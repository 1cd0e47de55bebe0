"""``lumimage acquire`` with the example's simulated rig."""

from pathlib import Path

import pytest

import lumimage
from lumimage.cli import main

EXAMPLE = Path(__file__).parents[2] / "examples/simulated_rig.toml"


def test_calibrating_and_then_measuring_gives_sound_maps(tmp_path, capsys):
    assert main(["acquire", str(EXAMPLE), "--calibrate", "--out", str(tmp_path / "rig")]) == 0
    rig_file = tmp_path / "RIG.toml"
    rig_file.write_text(
        EXAMPLE.read_text(encoding="utf-8") + '[settings.calibration]\nfile = "rig/rig.lumcal"\n',
        encoding="utf-8",
    )
    assert main(["acquire", str(rig_file), "--out", str(tmp_path / "cell")]) == 0
    assert "Voc is 0.67" in capsys.readouterr().out
    verdicts = lumimage.analyze(lumimage.open(tmp_path / "cell")).summary["verdicts"]
    assert {verdicts[name]["verdict"] for name in ("vint", "rs", "rs_local")} == {"sound"}
    assert main(["acquire", str(rig_file), "--out", str(tmp_path / "cell")]) == 2


def test_a_dry_run_opens_and_writes_nothing(tmp_path, capsys, monkeypatch):
    monkeypatch.delattr("lumimage.acquisition.rig_file.RigFile.connect")
    assert main(["acquire", str(EXAMPLE), "--dry-run", "--out", str(tmp_path / "cell")]) == 0
    assert "1.3 V or 0.15 A" in capsys.readouterr().out
    assert not any(tmp_path.iterdir())


def test_ctrl_c_says_that_the_cell_is_safe(tmp_path, capsys, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("lumimage.simulation.rig.SimulatedRig.snap", interrupted)
    assert main(["acquire", str(EXAMPLE), "--out", str(tmp_path)]) == 130
    assert "at open circuit, and the light is off" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("right", "wrong", "cure"),
    [
        ("max_current_A = 0.15", "", "lacks max_current_A"),
        ("max_current_A", "max_current_mA", "Did you mean max_current_A?"),
        ("= 1.3", '= "1.3 V"', "max_voltage_V cannot be"),
        ("= 1.3", "= inf", "max_voltage_V cannot be"),
        ("= 1.3", "= 1,3", "decimal point"),
        ('driver = "simulated"', 'driver = "simulate"', "Did you mean simulated?"),
        ("[light]", "[lamp]", "[light]"),
        ("area_cm2", "area", "Did you mean sample.area_cm2?"),
        ("[light]", "[plan]\ndim_suns = 2\n[light]", "dim_suns is above suns"),
    ],
)
def test_a_wrong_entry_gives_exit_2_with_the_cure(tmp_path, capsys, right, wrong, cure):
    (tmp_path / "RIG.toml").write_text(
        EXAMPLE.read_text(encoding="utf-8").replace(right, wrong, 1), encoding="utf-8"
    )
    assert main(["acquire", str(tmp_path / "RIG.toml"), "--out", str(tmp_path / "cell")]) == 2
    message = capsys.readouterr().err
    assert "RIG.toml" in message
    assert cure in message
    assert not (tmp_path / "cell").exists()
