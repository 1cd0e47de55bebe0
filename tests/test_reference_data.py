"""Against simulations and real files that are not ours. Skipped where they are absent."""

import subprocess
import sys

import pytest
from builders import codes, run


def test_the_thin_film_case_scores(shared, tmp_path):
    results = run(shared / "cases/thinfilm")
    results.save(tmp_path / "out")
    command = [sys.executable, shared / "cases/score.py", shared / "cases/thinfilm", tmp_path / "out"]
    score = subprocess.run(command, capture_output=True, text=True, check=False)
    assert score.returncode == 0, score.stdout
    assert "collection-theorem-violated" in codes(results)
    assert "vint-exceeds-terminal" not in codes(results)


def test_a_real_module_in_jpeg(shared):
    results = run(shared / "measured/module-el", ["vint"])
    assert results.curves["vint_V"].tolist() == pytest.approx([0.583, 0.637, 0.662], abs=0.004)
    assert {"vint-exceeds-terminal", "no-dark"} <= codes(results)
