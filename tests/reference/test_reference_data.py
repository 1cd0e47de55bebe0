"""Against simulations and real files that are not ours. Skipped where they are absent."""

import subprocess
import sys

import pytest
from builders import codes, run


@pytest.mark.parametrize(
    "case", ["thinfilm", "silicon", "collection", "cube", "suns", "rig/heating", "rig/clean_film"]
)
def test_each_case_scores(shared, tmp_path, case):
    results = run(shared / "cases" / case)
    results.save(tmp_path / "out")
    command = [sys.executable, shared / "cases/score.py", shared / "cases" / case, tmp_path / "out"]
    score = subprocess.run(command, capture_output=True, encoding="locale", check=False)
    assert score.returncode == 0, score.stdout
    assert case != "thinfilm" or "collection-theorem-violated" in codes(results)
    assert "vint-exceeds-terminal" not in codes(results)


def test_a_real_module_in_jpeg(shared):
    results = run(shared / "measured/module-el", ["vint"])
    assert results.curves["vint_V"].tolist() == pytest.approx([0.583, 0.637, 0.662], abs=0.004)
    assert {"vint-exceeds-terminal", "no-dark"} <= codes(results)
    assert results.findings().verdicts["vint"].verdict == "biased"
