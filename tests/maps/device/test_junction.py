from dataclasses import replace

import numpy as np
import pytest
from builders import VT, codes, run
from device_builders import CIGS, JL, OPEN, RS, error, figures, record
from pixel_cells import FILM, PixelCell, check, write_rows

from lumimage import InputError
from lumimage.physics.device.junction import Junction
from lumimage.physics.device.junction_fit import fit_junction

LIT = [(v, 1) for v in (0, 0.3, 0.46, 0.5, 0.53, 0.56, 0.6, 0.66, OPEN, 0.77)]
DARK = [(v, 0) for v in (0.64, 0.68, 0.73, 0.8)]
MAPS = ["rs_external", "rs_internal"]


def internal(cell, points, light=JL):
    solved = [(v, *cell.solve(v, light * suns)) for v, suns in points]
    return np.array([1e3 * (vint - v) / current - cell.r_ext for v, vint, current in solved])


@pytest.mark.parametrize("points", [LIT + DARK, LIT])
def test_pn_cell(tmp_path, points):
    results = run(record(tmp_path, points, CIGS), MAPS)
    maps, found = results.maps.compute(), figures(results)
    assert found["junction_model"] == "pn"
    # One cell stands for pixels that differ by 40 %: that shifts the ideality, and its error must say so.
    ideality = results.findings().results["ideality"]
    assert abs(ideality.value - 1.3) < 1.5 * ideality.sigma < 0.15
    assert found["r_ext_ohm_cm2"] == pytest.approx(3.4, rel=0.04)
    assert found["j_b_mA_cm2"] == pytest.approx(2e-9, rel=0.15)
    assert error(maps.rs_external, 4 * RS) < 0.025
    for point, truth in enumerate(internal(CIGS, LIT[:8])):
        assert error(maps.rs_internal[point], truth) < 0.05


def test_losses_of_the_papers_cell(tmp_path):
    cell = replace(CIGS, j_b=2.5e-9, j0=2.45e-8, r_ext=3.5)
    found = figures(run(record(tmp_path, LIT + DARK, cell, light=32.5), ["rs_external"]))
    # The reference values hold at Vt = 26 mV, with the power divided by 1.06.
    scale = 1.06 * VT / 0.026
    losses = [found[f"loss_{part}_percent"] / scale for part in ("internal", "external", "both")]
    assert found["efficiency_percent"] / scale == pytest.approx(14.34, abs=0.06)
    assert losses == pytest.approx([0.33, 2.86, 3.39], abs=0.05)
    assert found["efficiency_terminal_percent"] == pytest.approx(found["efficiency_percent"], abs=0.03)
    assert found["efficiency_internal_percent"] / scale == pytest.approx(17.73, abs=0.05)


@pytest.mark.parametrize(
    "traits",
    [
        {"even_shunt": 3.0},
        {"unlit": 0.2},
        {**FILM, "glow": 0.3, "even_shunt": 0.8},
        {**FILM, "glow": 1e-5, "constant_glow": 0.2},
    ],
    ids=["shunt", "unlit diodes", "bright and shunted", "constant glow"],
)
def test_all_take_one_account_of_the_cell(tmp_path, traits):
    cell = PixelCell(**traits)
    folder = write_rows(tmp_path, rows := cell.rows())
    results = run(folder, [*MAPS, "rs_local", "rs", "collection", "collection_estimate"])
    maps, found = results.maps.compute(), figures(results)
    assert check(results, "junction-model-misfit") == "sound"
    assert found["ideality"] == pytest.approx(cell.ideality, abs=0.005)
    assert found["shunt_mS_cm2"] == pytest.approx(cell.even_shunt, abs=0.05)
    assert error(maps.rs_external, cell.rs) < 0.015 > error(maps.rs_external, maps.rs_local.values)
    best = max(v * cell.current(v, 1) for v in cell.voc * np.linspace(0.78, 0.92, 15))
    assert found["efficiency_percent"] == pytest.approx(best, abs=0.03)
    for point in (0, 5, 8, 11):
        collected = cell.pixels(rows[point]["voltage_V"], 1)[1] / cell.light
        assert np.median(maps.collection_estimate[point].values - collected) == pytest.approx(0, abs=0.004)
    if cell.glow <= 0.01:
        vext = rows[8]["voltage_V"]
        gained = (cell.pixels(vext, 1.001)[1] - cell.pixels(vext, 1)[1]).mean() / (0.001 * cell.light)
        assert results.curves.collection_corrected[8] == pytest.approx(gained, abs=0.02)


def test_a_shaded_cell_has_the_efficiency_of_its_terminals_and_the_resistance_of_its_pixels():
    cell, vext = (
        PixelCell(unlit=0.25, spread=0),
        np.array([0, 0.5, 0.55, 0.58, 0.61, 0.64, 0.67, 0.7, 0.64, 0.7]),
    )
    cell.rs, suns = np.full(cell.rs.shape, 0.8), np.repeat([1, 0], [8, 2])
    vint = [cell.pixels(*point)[0].mean() for point in zip(vext, suns, strict=True)]
    current = [0.8 * cell.current(*point) for point in zip(vext, suns, strict=True)]
    found = fit_junction("pn", vext, vint, current, suns, VT, shadows=(0.25, 0.8)).junction
    assert (found.r_ext, found.j_light, found.ideality) == pytest.approx((0.8, 38, 1), rel=2e-3)
    best = max(0.8 * v * cell.current(v, 1) for v in np.linspace(0.55, 0.57, 5))
    assert found.max_powers()["as it is"] == pytest.approx(best, abs=0.01)


class PinCell:
    r_ext = 3.0

    def solve(self, vext, light):
        return Junction("pin", 5e10, 2e-8, 1.3, self.r_ext, 1.0, VT).solve(vext, light)


def test_pin_cell(tmp_path):
    results = run(record(tmp_path, LIT + DARK, PinCell()), MAPS)
    maps, found = results.maps.compute(), figures(results)
    assert found["junction_model"] == "pin"
    assert found["r0_ohm_cm2"] == pytest.approx(5e10, rel=0.02)
    assert error(maps.rs_external, 3.0) < 0.01
    assert error(maps.rs_internal[4], internal(PinCell(), LIT[4:5])[0]) < 0.02


def test_a_wrong_temperature_fits_neither_model(tmp_path):
    assert "junction-model-misfit" in codes(
        run(record(tmp_path, LIT + DARK, CIGS), MAPS, sample__temperature_K=400)
    )


def test_an_offset_taken_under_current_is_refused(tmp_path):
    with pytest.raises(InputError, match="through open circuit"):
        run(record(tmp_path, LIT[:6] + DARK, CIGS), MAPS)
