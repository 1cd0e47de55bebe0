"""Against simulated rigs that are not ours, and a real module. Skipped where they are absent."""

import runpy
import shutil

import pytest
from builders import run

CASES = [
    *("clean", "clean_film", "heating", "leads", "leak", "nonlinear", "scatter", "shutter", "uneven"),
    *("ambient_blind", "heating_blind", "leak_blind", "scatter_blind"),
]


@pytest.mark.parametrize("case", CASES)
def test_each_rig_scores(shared, tmp_path, capsys, monkeypatch, case):
    folder = shared / "cases/rig" / case
    # The score does not read the report, which takes longer to draw than all the rest.
    monkeypatch.setattr("lumimage.report.write_report", lambda *_, **__: None)
    run(folder, ["vint"] if case.endswith("_blind") else ["vint", "rs", "rs_local", "j0"]).save(
        tmp_path / "out"
    )
    failed = runpy.run_path(shared / "cases/score.py")["main"](str(folder), str(tmp_path / "out"))
    assert not failed, capsys.readouterr().out


def test_a_real_module_in_jpeg_is_not_called_sound(shared):
    findings = run(shared / "measured/module-el", ["vint"]).findings()
    assert findings.verdicts["vint"].verdict == "biased"
    assert "sRGB" in " ".join(findings.verdicts["vint"].reasons)


def test_the_scatter_in_a_series_of_real_jpegs_is_not_called_a_leak(shared, tmp_path):
    loads = ("0PA-BEFORE", "3000PA", "3600PA", "400PA", "0PA-LOW")
    for number, load in enumerate(loads):
        (picture,) = (shared / "measured/module-load").glob(f"*_{load}*")
        shutil.copyfile(picture, tmp_path / f"{number}.jpg")
    rows = "".join(f"{number}.jpg,{number}\n" for number in range(len(loads)))
    (tmp_path / "frames.csv").write_text(f"file,time_s\n{rows}", encoding="utf-8")
    found = run(tmp_path, ["signal"], frames__series="time").findings()
    assert {"light-leak", "light-scatter"} & {warning.code for warning in found.warnings} == {"light-scatter"}
