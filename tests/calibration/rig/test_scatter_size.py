import re

import numpy as np
import pytest
from builders import VT, run, write_folder
from scipy.ndimage import gaussian_filter


def test_the_warning_gives_the_size_by_which_the_correction_moves_narrow_dark_lines(tmp_path):
    cell = np.full((330, 420), 5000.0)
    cell[5::11] *= 0.3
    cell = np.pad(cell, 100)
    seen = np.random.default_rng(0).poisson(0.8 * cell + 0.2 * gaussian_filter(cell, 30)).astype(np.float32)
    folder = write_folder(tmp_path, [{"image": seen}, {"image": 0 * seen, "kind": "dark"}])
    left, undone = (
        run(folder, ["signal"], corrections__psf=psf, sample__find_shadows=False) for psf in ("none", "edge")
    )
    (message,) = (one.message for one in left.findings().warnings if one.code == "light-scatter")
    moved = 1e3 * VT * np.log(undone.maps["signal"] / left.maps["signal"]).values
    expected = np.nanpercentile(abs(moved - np.nanmedian(moved)), 95)
    assert float(re.search(r"([\d.]+) mV in 95 %", message)[1]) == pytest.approx(expected, rel=0.1)
