from dataclasses import replace

import numpy as np
import pytest
from builders import VT
from hypothesis import given, settings, strategies as st
from pixel_cells import FILM, PixelCell

from lumimage.physics.cell.currents import current_law
from lumimage.physics.cell.glow import fit_cell
from lumimage.physics.cell.least_squares import fit_linear, try_candidates
from lumimage.physics.cell.model import Cell, Terminals, junction_signal
from lumimage.physics.cell.voltages import measure_drops, net_with_variance, resolved_points


def test_the_net_signal_gives_the_published_junction_voltage():
    """The table of the pn model with the parameters of Rau, Huhn and Pieters (2020), where Rext is 3.5 Ω cm²."""
    vext, vint = np.array([0, 0.5, 0.6, 0.75]), np.array([0.60433, 0.62239, 0.67480, 0.71829])
    current, ones = np.array([31.074, 30.067, 21.029, -9.034]), np.ones(4)
    terminals = Terminals(vext, current, ones, 31.074 * ones, ones, 0.026, np.zeros(4, int), ones)
    net = Cell().net(terminals, np.exp(vint / 0.026))
    assert net[0] == 0
    assert 0.026 * np.log(net[1:]) == pytest.approx((vext + 3.5e-3 * current)[1:], abs=3e-5)


@settings(max_examples=8)
@given(st.floats(1, 2), st.sampled_from([0, 1, 4]), st.floats(0.01, 0.25), st.floats(0.5, 3))
def test_the_shared_parameters_are_found(ideality, shunt, glow, resistance):
    truth = PixelCell(ideality, 0.9, 25.0, resistance, glow, even_shunt=shunt)
    fit = fit_cell(truth.sample())
    assert fit.cell.ideality == pytest.approx(ideality, abs=0.005)
    assert fit.cell.shunt == pytest.approx(shunt, rel=0.03)
    assert (fit.cell.following, fit.cell.unlit, fit.cell.pin) == (1, 0, 0)
    assert 1e3 * fit.cell.resistance == pytest.approx(1 / np.mean(1 / truth.rs), rel=0.02)
    assert fit.equilibrium_offset[0] == pytest.approx(truth.offset, abs=3e-4)


def test_an_uneven_j0_does_not_raise_the_ideality():
    assert fit_cell(PixelCell(spread=0.7).sample()).cell.ideality == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize(("follows", "stays"), [(0.001, 0.15), (0.08, 0.08), (0.15, 0)])
def test_a_dark_sweep_tells_the_two_kinds_of_short_circuit_luminescence_apart(follows, stays):
    fit = fit_cell(PixelCell(**{**FILM, "glow": follows}, constant_glow=stays).sample())
    # At short circuit, recombination has taken some of the current that the first kind follows.
    assert fit.cell.following == pytest.approx(follows / (follows + stays), abs=0.1)
    assert fit.following_sigma < 0.1


def test_unlit_diodes_are_found_and_a_second_diode_is_no_shunt():
    assert fit_cell(PixelCell(unlit=0.25).sample()).cell.unlit == pytest.approx(0.25, abs=0.01)
    cell = fit_cell(PixelCell(second_diode=0.3).sample()).cell
    assert (cell.shunt, cell.unlit) == (0, 0)


def test_the_fit_settles_even_if_most_diodes_are_unlit():
    truth = PixelCell(**{**FILM, "glow": 0.01}, unlit=0.75)
    fit = fit_cell(truth.sample())
    assert fit.cell.ideality == pytest.approx(truth.ideality, abs=0.02)
    assert fit.equilibrium_offset[0] == pytest.approx(truth.offset, abs=3e-4)


@given(st.floats(-0.2, 0.2), st.floats(15, 40), st.booleans())
def test_the_pin_junction_carries_the_current_of_its_law(held, pin, flooded):
    signal = np.array([1.0])
    net, lever = junction_signal(signal, held * signal, pin, flooded)
    conductance = np.maximum(signal, net) if flooded else signal
    assert conductance * np.log(signal / net) == pytest.approx(pin * held, abs=1e-9)
    moved = junction_signal(signal, (held + 1e-8) * signal, pin, flooded)[0]
    assert (net - moved) / 1e-8 == pytest.approx(lever, rel=1e-3)


def test_the_noise_of_a_pin_junctions_signal_matches_a_monte_carlo():
    clean, random = PixelCell(pin=True).sample(), np.random.default_rng(0)
    sample, cell = (
        replace(clean, rate=clean.rate[:, :8], variance=clean.variance[:, :8]),
        fit_cell(clean).cell,
    )
    noisy = [random.normal(sample.rate, np.sqrt(sample.variance)) for _ in range(600)]
    nets, points = [cell.junction(sample.terminals, one)[0] for one in noisy], resolved_points(sample)
    assert cell.pin == pytest.approx((0.67 + VT * np.log(0.01)) / VT, rel=0.1)
    assert np.var(nets, axis=0)[points].mean(axis=1) == pytest.approx(
        net_with_variance(sample, cell)[1][points].mean(axis=1), rel=0.07
    )


def test_points_of_equal_current_fix_no_ideality():
    sample = PixelCell().sample()
    alike = replace(sample, terminals=replace(sample.terminals, current=sample.terminals.jsc - 30))
    assert current_law(alike, Cell(), sample.light, 10) is None


def test_the_errors_of_the_current_law_match_a_monte_carlo():
    sample, random = PixelCell(1.4, even_shunt=2).sample(), np.random.default_rng(0)
    found = fit_cell(sample)
    law = current_law(sample, found.cell, found.shares, found.reference)
    fit, moves = law.fit(["shunt"]), random.normal(size=(300, law.lost.size)) * law.sigma
    again = [replace(law, lost=law.lost + move).fit(["shunt"]) for move in moves]
    idealities = np.array([one.ideality for one in again])
    assert idealities.std() == pytest.approx(fit.error(0), rel=0.12)
    assert np.std([one.losses["shunt"] for one in again]) == pytest.approx(found.shunt_sigma, rel=0.12)
    assert idealities - fit.ideality == pytest.approx(-moves @ fit.influence, abs=fit.error(0) / 10)


def test_the_noise_of_the_drops_matches_a_monte_carlo():
    clean, random = PixelCell(**FILM).sample(), np.random.default_rng(0)
    sample = replace(
        clean, rate=clean.rate[:, :8], variance=20 * clean.variance[:, :8], light=clean.light[:8]
    )
    points, even = resolved_points(sample)[-6:], np.ones(8)
    noisy = [replace(sample, rate=random.normal(sample.rate, np.sqrt(sample.variance))) for _ in range(600)]
    nets = [Cell().net(sample.terminals, one.rate) for one in noisy]
    assert np.var(nets, axis=0)[points].mean(axis=1) == pytest.approx(
        net_with_variance(sample, Cell())[1][points].mean(axis=1), rel=0.07
    )
    stated = measure_drops(sample, Cell(), even, points[1:])
    scatter = np.std([measure_drops(one, Cell(), even, points[1:]).values for one in noisy], axis=0)
    assert np.hypot(scatter, 1e-4) == pytest.approx(stated.sigma, rel=0.1)
    assert scatter.min() > VT / 200


def test_trying_candidates_equals_fitting_each():
    random = np.random.default_rng(0)
    terms, rows, (values, sigma) = (
        list(random.random((2, 9))),
        random.random((4, 9)),
        random.random((2, 9)) + 0.1,
    )
    fits = [fit_linear([*terms, row], values, sigma) for row in rows]
    chi_square, sizes = try_candidates(terms, rows, values, sigma)
    assert chi_square == pytest.approx([fit.chi_square for fit in fits])
    assert sizes == pytest.approx([fit.coefficients[-1] for fit in fits])
    design = np.column_stack([*terms, rows[0]]) / sigma[:, None]
    assert fits[0].errors == pytest.approx(np.sqrt(np.diag(np.linalg.inv(design.T @ design))))
    assert fits[0].scatter == pytest.approx(np.sqrt(fits[0].chi_square / 6))
