"""Against simulated rigs that are not ours, and a real module. Skipped where they are absent."""

import runpy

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
