"""Faults that lie in a part of the picture or of the tail, and a gap that varies."""

import numpy as np
import pytest
from absorber_builders import HC, PREFACTOR, edge, kt, noisy, write_spectra
from builders import codes, run

KELVIN = 298.15
ENERGY = np.linspace(1.3, 2.15, 240)


def film(gap, energy=ENERGY):
    gap = np.asarray(gap, float)[..., None]
    return edge(energy, gap, 0.012) * PREFACTOR * energy**2 * np.exp((gap - 0.42 - energy) / kt(KELVIN))


def counted(flux, more=0.0, energy=ENERGY):
    per_nm = flux * energy**2
    return (noisy(per_nm, 2e4)[0] + more * per_nm.max()) / energy**2


@pytest.mark.parametrize(("corner", "slope", "varies"), [(0, 0.02, False), (0, 0.2, True), (0.16, 0, True)])
def test_figures_allow_for_a_gap_that_varies(tmp_path, corner, slope, varies):
    gap = 1.62 + slope * np.linspace(-0.5, 0.5, 12) * np.ones((6, 1))
    gap[2, :2] += corner
    results = run(write_spectra(tmp_path, ENERGY, counted(film(gap))), ["qfls", "peak_energy"])
    figures = results.findings().results
    assert ("gap-varies" in codes(results)) == ("gap-varies" in figures["qfls_eV"].budget) == varies
    assert results.maps.qfls.values[0] == pytest.approx(gap - 0.42, abs=0.003)
    for key, name in (("qfls_eV", "qfls"), ("peak_energy_eV", "peak_energy")):
        assert (
            abs(figures[key].value - results.maps[name].median(["y", "x"]).compute())
            < 2 * figures[key].uncertainty + 0.002
        )


@pytest.mark.parametrize("height", [0, 0.3])
def test_a_stray_line_on_the_tail_is_named_and_covered(tmp_path, height):
    line = height * np.exp(-(((HC / ENERGY - 715) / 3) ** 2) / 2)
    results = run(write_spectra(tmp_path, ENERGY, counted(film(1.62), line)), ["qfls"])
    figure = results.findings().results["qfls_eV"]
    assert abs(figure.value - 1.2) < 2 * figure.uncertainty
    assert ("light-above-edge" in codes(results)) == bool(height)


def test_a_baseline_outside_the_middle_rows_is_removed(tmp_path):
    level = np.zeros((24, 4, 1))
    level[:3, :2] = -0.008
    results = run(write_spectra(tmp_path, ENERGY, counted(film(np.full((24, 4), 1.62)), level)), ["qfls"])
    assert results.maps.qfls.values == pytest.approx(1.2, abs=0.001)


@pytest.mark.parametrize(
    ("gaps", "doubtful"), [((1.8, 1.58), True), ((1.8, 1.12), False), ((1.95, 1.75, 1.55, 1.12), False)]
)
def test_two_phases_of_one_subcell_are_no_tandem(tmp_path, gaps, doubtful):
    energy = np.linspace(0.9, 2.35, 400)
    flux = counted(sum(film(gap, energy) for gap in gaps), energy=energy)
    results = run(write_spectra(tmp_path, energy, flux, "tandem = true"), ["qfls_top", "qfls_bottom"])
    assert ("subcells-doubtful" in codes(results)) == doubtful
    assert doubtful or results.summary["results"]["qfls_bottom_eV"] == pytest.approx(0.7, abs=0.003)
