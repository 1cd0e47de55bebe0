import numpy as np
import pytest
from absorber_builders import axis, covered, edge, emission, kt, noisy
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays

from lumimage.physics.absorber.absorption import fit_urbach
from lumimage.physics.absorber.peak import find_peak, integrate_spectra, peak_width
from lumimage.physics.absorber.planck import absorptance_from_flux, fit_tail, planck_flux
from lumimage.physics.absorber.planck_fit import fit_planck

# Gap, temperature, edge width in kT, bands, counts at the peak.
FILMS = pytest.mark.parametrize(
    ("gap", "kelvin", "width", "bands", "counts"),
    [
        (1.65, 350, 0.4, 60, 5000),
        (0.75, 150, 0.5, 600, 1000),
        (2.3, 298, 0.7, 256, 3000),
        (1.42, 80, 0.3, 100, 8000),
    ],
)


def film(gap, kelvin, width, bands, counts):
    """Energies, 400 noisy spectra, their errors, and their true splitting."""
    energy, qfls = axis(gap, kelvin, bands), gap - 12 * kt(kelvin)
    flux = emission(energy, np.full(400, qfls), kelvin, edge(energy, gap, width * kt(kelvin)))
    return energy, *noisy(flux, counts), qfls


def assert_honest(values, sigma, truth, bias):
    assert np.mean(values) == pytest.approx(truth, abs=bias)
    assert 0.6 < covered(values, truth, sigma) < 0.85


def test_the_law_has_the_published_prefactor():
    assert planck_flux(1.0, 0.5, 300) == pytest.approx(9.88329e22 / np.expm1(0.5 / 0.025852), rel=1e-4)
    assert np.isnan(planck_flux([0.4, 0.5], 0.5, 300)).all()


@FILMS
def test_the_tail_gives_the_splitting(gap, kelvin, width, bands, counts):
    energy, flux, sigma, qfls = film(gap, kelvin, width, bands, counts)
    fit = fit_tail(energy, flux, kelvin, sigma)
    assert_honest(fit.qfls, fit.qfls_sigma, qfls, 3e-4)


@FILMS
def test_a_free_tail_finds_the_temperature(gap, kelvin, width, bands, counts):
    energy, flux, sigma, qfls = film(gap, kelvin, width, bands, counts)
    fit = fit_tail(energy, flux, 1.1 * kelvin, sigma, free_temperature=True)
    assert_honest(fit.temperature, fit.temperature_sigma, kelvin, 0.01 * kelvin)
    assert_honest(fit.qfls, fit.qfls_sigma, qfls, 3e-3)


@FILMS
def test_the_peak_is_the_maximum_of_the_true_curve(gap, kelvin, width, bands, counts):
    energy, flux, sigma, qfls = film(gap, kelvin, width, bands, counts)
    fine = axis(gap, kelvin, 20001)
    true = emission(fine, qfls, kelvin, edge(fine, gap, width * kt(kelvin)))
    peak = find_peak(energy, flux, sigma, kelvin)
    assert_honest(peak.energy, peak.sigma, fine[true.argmax()], 5e-4)
    assert peak_width(energy, peak, kelvin).mean() == pytest.approx(
        np.ptp(fine[true > true.max() / 2]), rel=0.015
    )


@FILMS
def test_the_foot_gives_the_urbach_energy(gap, kelvin, width, bands, counts):
    energy, flux, sigma, qfls = film(gap, kelvin, width, bands, counts)
    urbach, error = fit_urbach(energy, flux, kelvin, sigma, qfls, gap)
    assert_honest(urbach, error, width * kt(kelvin), 0.015 * width * kt(kelvin))


@FILMS
@pytest.mark.parametrize("free", [False, True])
def test_the_full_fit_finds_splitting_and_edge(gap, kelvin, width, bands, counts, free):
    energy, flux, sigma, qfls = film(gap, kelvin, width, bands, counts)
    expected = np.broadcast_to(sigma.mean(axis=0), flux.shape)
    fit = fit_planck(energy, flux, kelvin * (1 + 0.05 * free), expected, free_temperature=free)
    assert_honest(fit.qfls, fit.qfls_sigma, qfls, 3e-4)
    assert_honest(fit.gap, fit.gap_sigma, gap, 1e-4)
    assert_honest(fit.width, fit.width_sigma, width * kt(kelvin), 5e-5)
    assert fit.temperature.mean() == pytest.approx(kelvin, abs=0.3)


def test_without_errors_the_scatter_gives_them():
    energy, flux, _, qfls = film(1.3, 300, 0.5, 300, 1e5)
    fit = fit_tail(energy, flux, 300, fit_range=(1.42, 1.48))
    assert_honest(fit.qfls, fit.qfls_sigma, qfls, 1e-4)


def test_absorptance_as_a_number_or_a_spectrum():
    energy = axis(1.5, 300, 200)
    sloped = edge(energy, 1.5, 0.01) * (0.4 + 1.5 * (energy - 1.5))
    flux = emission(energy, 1.2, 300, sloped)
    fit = fit_tail(energy, flux, 280, absorptance=sloped, free_temperature=True)
    assert (fit.qfls, fit.temperature) == pytest.approx((1.2, 300), rel=1e-4)
    black, grey = (
        fit_tail(energy, flux, 300, fit_range=(1.6, 1.7), absorptance=one).qfls for one in (1, 0.5)
    )
    assert black - grey == pytest.approx(kt(300) * np.log(0.5), abs=1e-6)
    assert absorptance_from_flux(energy, flux, 1.2, 300) == pytest.approx(sloped, rel=1e-5)


def test_near_degeneracy_the_bose_term_counts():
    energy = np.linspace(1.42, 1.6, 60)
    fit = fit_tail(energy, emission(energy, 1.40, 300, 1), 300, fit_range=(1.42, 1.5))
    assert fit.qfls == pytest.approx(1.40, abs=1e-5)


def test_band_order_and_missing_bands_change_nothing_and_the_input_stays():
    energy = axis(1.2, 300, 150)
    flux = emission(energy, [0.8, 0.9], 300, edge(energy, 1.2, 0.01)).astype(np.float32)
    flux[0, 100] = np.nan
    before = flux.copy()
    for order in (slice(None), slice(None, None, -1)):
        for fit_range in (None, (1.32, 1.42)):
            fit = fit_tail(energy[order], flux[:, order], 300, fit_range=fit_range)
            assert fit.qfls == pytest.approx([0.8, 0.9], abs=5e-5)
    np.testing.assert_array_equal(flux, before)


def test_a_tail_in_the_noise_gives_no_temperature():
    energy, flux, sigma, _ = film(1.12, 296, 0.5, 128, 100)
    assert np.isnan(fit_tail(energy, flux, 296, sigma, free_temperature=True).temperature).all()


def test_noise_alone_gives_nothing():
    energy, flux = axis(1.2, 300, 128), np.random.default_rng(0).normal(0, 1e12, (300, 128))
    sigma = np.full(flux.shape, 1e12)
    assert np.isfinite(fit_tail(energy, flux, 300, sigma).qfls).mean() < 0.01
    assert np.isfinite(fit_planck(energy, flux, 300, sigma).qfls).mean() < 0.01


def test_a_spectrum_that_breaks_off_has_no_integral():
    energy = np.linspace(1.0, 1.4, 200)
    lines = np.exp(-0.5 * ((energy - np.array([[1.2], [1.38]])) / 0.02) ** 2)
    total, _ = integrate_spectra(energy, lines, height=1.0)
    assert total == pytest.approx([0.02 * np.sqrt(2 * np.pi), np.nan], rel=1e-5, nan_ok=True)


@given(arrays(np.float32, (3, 24), elements=st.floats(width=32)), st.booleans())
def test_any_numbers_give_values_or_nan_and_no_warning(flux, free):
    energy = axis(1.2, 300, 24)
    for sigma in (None, np.ones(flux.shape)):
        tail = fit_tail(energy, flux, 300, sigma, free_temperature=free)
        full = fit_planck(energy, flux, 300, sigma, free_temperature=free)
        urbach, _ = fit_urbach(energy, flux, 300, sigma, tail.qfls, 1.2)
        assert not np.isinf([tail.qfls, full.qfls, urbach]).any()
