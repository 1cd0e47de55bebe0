import numpy as np
import pytest
from builders import codes, run
from device_builders import error, figures

import lumimage
from lumimage.model.flags import Flag
from lumimage.simulation import network, silicon
from lumimage.simulation.scene import simulate


def test_the_sample_cell_shows_its_finger_in_rs_and_its_cluster_in_j0(test_images):
    folder = test_images / "silicon_cell"
    results, truth = run(folder, ["rs_local", "j0"]), np.load(folder / "truth.npz")
    maps = results.maps.compute()
    inside = np.isfinite(truth["j0"]) & (maps["flags"].values[0] & Flag.SHADED.value == 0)
    finger, cluster = truth["rs_local"] > 1.5, truth["j0"] > 6e-13
    assert not results.warnings
    for name, shown, hidden in (("rs_local", finger, cluster), ("j0", cluster, finger)):
        relative = maps[name].values / np.nanmedian(maps[name])
        assert np.nanmedian(relative[shown]) > 2.5
        assert np.nanmedian(relative[hidden]) == pytest.approx(1, abs=0.1)
        assert error(maps[name].values[inside], truth[name][inside]) < 0.01


def test_the_network_has_the_textbook_emitter_resistance():
    resistance = network.EmitterNetwork(np.full((60, 80), 2e-13)).resistance()
    # Between intact fingers, less the finger's own row: p² R / 12, on a grid of six steps.
    between = resistance[45:51, 40]
    assert between.mean() - between[0] == pytest.approx(0.18**2 * 100 / 12 * (1 - 1 / 36), rel=0.03)


def test_independent_diode_maps_are_off_on_the_network_as_the_manual_says(tmp_path):
    folder = simulate(tmp_path / "network", "silicon_network")
    results, truth = run(folder, ["rs_local", "j0"]), np.load(folder / "truth.npz")
    assert any("several times too low" in reason for reason in results.findings().verdicts["j0"].reasons)
    maps = results.maps.compute()
    inside = np.isfinite(truth["j0"]) & (maps["flags"].values[0] & Flag.SHADED.value == 0)
    for name, within, at_peak in (("rs_local", 0.02, 1.04), ("j0", 0.04, 0.91)):
        ratio, highest = maps[name].values / truth[name], truth[name] > np.nanpercentile(truth[name], 99)
        assert np.nanpercentile(abs(ratio[inside] - 1), 95) == pytest.approx(within, abs=0.003)
        assert np.nanmedian(ratio[highest]) == pytest.approx(at_peak, abs=0.01)


def test_a_diode_behind_a_resistor():
    current = silicon.diode_current(0.6, 1.0, 0.8, np.array([2e-13]))
    assert current == pytest.approx(0.039 - 2e-13 * np.exp((0.6 + 0.8 * current) / silicon.VT))


def test_a_module_gives_each_cells_voltage(tmp_path):
    folder = simulate(tmp_path / "module", "module", (120, 200))
    results, truth = run(folder, ["cell"]), np.load(folder / "truth.npz")
    assert (figures(results)["cells"], figures(results)["weakest_cell"]) == (60, 17)
    assert np.mean((results.maps.cell.values == truth["cell"])[np.isfinite(truth["cell"])]) > 0.95
    voltages = np.array(list(results.findings().tables["cells"].columns.values())[-5:])
    # The offset neglects the resistive drop at the lowest current, which is 0.9 mV. Busbars alias at this size.
    assert np.percentile(abs(voltages - truth["cell_vint"] - 0.0009), 95) < 0.002
    assert "cell-count-differs" in codes(run(folder, ["cell"], sample__cells_in_series=30))


def test_the_real_module_has_72_cells(shared):
    measurement = lumimage.open(shared / "measured" / "module-el")
    assert float(lumimage.analyze(measurement, ["cell"]).maps.cell.max()) == 72
