import numpy as np
import pandas as pd
import pytest
from builders import codes, run
from device_builders import CIGS, JL, OPEN, SILICON, TWO_SWEEPS, covered, figures, record

from lumimage import InputError


def collected(cell, voltage, suns):
    return (cell.solve(voltage, JL * suns)[1] - cell.solve(voltage, 0)[1]) / (JL * suns)


def grid(levels, voltages=(0.62, 0.628, 0.64)):
    return [(0, 1), *((v + 0.002 * (s == 0.3), s) for s in levels for v in voltages)]


@pytest.mark.parametrize("levels", [(0, 0.3, 0.55, 1), (0.15, 0.3, 0.6, 1)])
def test_uneven_steps_with_and_without_a_dark_level(tmp_path, levels):
    results = run(record(tmp_path, grid(levels)), ["collection_total", "collection_total_sigma"])
    maps, truth = results.maps.isel(point=-2).compute(), collected(SILICON, 0.628, 1)
    assert float((maps.collection_total - truth).mean()) == pytest.approx(0, abs=0.005)
    assert 0.55 < covered(maps, "collection_total", truth) < 0.76
    assert np.isnan(results.curves.collection_total[:4]).all()
    assert codes(results) <= {"no-dark"}


def test_dark_and_one_sun_alone_are_too_far_apart(tmp_path):
    with pytest.raises(InputError, match="half a sun"):
        run(record(tmp_path, grid((0, 1))), ["collection_total"])


def test_terminal_currents_expose_a_wrong_slope(tmp_path):
    folder = record(tmp_path, grid((0, 0.5, 1)))
    assert "total-collection-mismatch" in codes(run(folder, ["collection_total"], sample__temperature_K=330))


def test_estimate_from_one_light_level(tmp_path):
    points = [(v, 1) for v in (0, 0.55, 0.6, 0.7, 0.73)]
    results = run(record(tmp_path, points, CIGS), ["collection_estimate"])
    truth = np.array([CIGS.solve(v, JL)[1] / JL for v, _ in points])
    assert np.median(abs(results.maps.collection_estimate.values - truth)) < 0.01
    assert figures(results)["collection_sc"] == pytest.approx(truth[0].mean(), abs=0.003)
    assert any("from a fit to the luminescence" in sentence for sentence in results.findings().assumptions)


def test_estimate_without_currents_takes_the_optical_diode_factor(tmp_path):
    folder = record(tmp_path, [*TWO_SWEEPS, (OPEN, 0.3)])
    table = pd.read_csv(folder / "frames.csv")
    table.assign(current_mA_cm2=table.current_mA_cm2.where(table.current_mA_cm2.abs() < 1e-3)).to_csv(
        folder / "frames.csv", index=False
    )
    results = run(folder, ["collection_estimate"])
    assert any("from the optical diode factor" in sentence for sentence in results.findings().assumptions)
    assert results.curves.collection_estimate[2] == pytest.approx(
        SILICON.solve(0.6, JL)[1].mean() / JL, abs=0.005
    )
