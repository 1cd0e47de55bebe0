"""The errors of the spectral maps and figures, against simulated repeats or a closed form."""

from functools import partial
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from absorber_builders import HC, axis, edge, emission, film, kt
from builders import run

from lumimage.calibration.signal import Signal
from lumimage.maps import _beam
from lumimage.maps._excitation import excitation
from lumimage.maps.spectral import implied_voc, photon_flux, qfls_ere, relative_flux, voltage_losses
from lumimage.maps.spectral._mean import absorption, spread
from lumimage.maps.spectral._mean.spectrum import Spectrum
from lumimage.maps.spectral._mean.tail_errors import TailDiagnosis, _AbsorptanceSlope
from lumimage.maps.spectral._tail import TailFitter
from lumimage.model.findings import Findings
from lumimage.physics.absorber.bands import find_edge
from lumimage.physics.absorber.peak import integrate_spectra
from lumimage.physics.uncertainty import Estimate
from lumimage.settings import Settings

KT = kt(300)


def normal(*pairs):
    rng = np.random.default_rng(0)
    return [rng.normal(value, sigma, 40000) for value, sigma in pairs]


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("power", [0, 0.5])
@pytest.mark.parametrize(("gap", "width"), [(1.0, 0.015), (2.1, 0.008)])
def test_the_loss_chain(gap, width, power, free):
    energy = axis(gap, 300, 160)
    clean = emission(energy, gap - 0.4, 300, edge(energy, gap, width))
    noise = 0.001 * clean.max() * np.maximum(clean / clean.max(), 1e-4) ** power
    flux = np.random.default_rng(0).normal(clean, noise, (3000, 160))
    sigma, tail = (
        np.broadcast_to(noise, flux.shape),
        TailFitter(energy, np.ones(160), (gap + 0.08, gap + 0.18), free),
    )
    qfls, qfls_sigma, kelvin, _, start = tail.fit_pixels(
        300, flux, sigma, **find_edge(energy, flux, sigma, 300)._asdict()
    )
    peak_sigma = qfls_sigma.mean()
    peak = np.random.default_rng(1).normal(gap, peak_sigma, 3000)
    known = (
        qfls,
        qfls_sigma,
        kelvin,
        start,
        integrate_spectra(energy, flux)[0],
        peak,
        peak_sigma + 0 * peak,
        1,
    )
    chain = np.array(
        voltage_losses._pixel_chain(tail, 300, partial(excitation, None, 1), 0.5, flux, sigma, *known)
    )
    ratio = chain[5:].mean(axis=1) / chain[:5].std(axis=1)
    assert ratio[[0, 1, 2, 4]] == pytest.approx(1, abs=0.06)
    # With a free temperature, the error of the non-radiative loss is approximate.
    assert 0.94 < ratio[3] < (1.3 if free else 1.04)


@pytest.mark.parametrize(("sigma", "gap_sigma"), [(1e13, 1e-5), (1e11, 1e-3), (2e13, 5e-4)])
def test_the_splitting_from_the_ere(sigma, gap_sigma):
    flux, gap = normal((1e15, sigma), (0.7, gap_sigma))
    stated = qfls_ere._sigma(300, 1e15, sigma, 0.7, gap_sigma)
    assert stated == pytest.approx(qfls_ere._value(300, flux, 1, gap).std(), rel=0.02)


def test_a_plain_camera():
    rate, flat = normal((400, 8), (1, 0.03))
    sigma = photon_flux._scaled_sigma(5 * 400, 400, 8**2, 0.03**2)
    assert sigma == pytest.approx(np.std(5 * rate / flat), rel=0.02)
    assert implied_voc._sigma(KT, 5 * 400, sigma) == pytest.approx(np.std(KT * np.log(rate / flat)), rel=0.02)
    assert relative_flux._noise(np.array(64.0), np.array(0)) == 8


def test_the_centre_of_a_spot_scales_the_variance_with_the_square():
    ones = xr.DataArray(da.ones((1, 1, 2)), dims=("point", "y", "x"))
    known = {
        "rate": ones,
        "variance": ones,
        "mask": np.ones((1, 2), bool),
        "illumination": np.array([[1, 0.92]]),
    }
    signal = Signal(**dict.fromkeys(Signal.__dataclass_fields__) | known)
    settings = SimpleNamespace(sample=SimpleNamespace(illumination="laser"))
    centre = _beam.at_centre(SimpleNamespace(signal=signal, measurement=SimpleNamespace(settings=settings)))
    assert (centre.rate.values[0, 0, 1], centre.variance.values[0, 0, 1]) == pytest.approx(
        (1 / 0.92, 0.92**-2)
    )


def test_the_spread_of_the_peaks_leaves_out_their_noise():
    gap, noise = normal((1.5, 0.02), (0, 0.015))
    sums = spread._row_sums((gap + noise)[None], np.full((1, gap.size), 0.015), np.full((1, gap.size), 3.0))
    assert spread._moments(sums) == pytest.approx([1.5, 0.02**2], rel=0.03)


def test_the_slope_of_the_absorptance_and_the_wavelength_error():
    energy = axis(1.5, 300, 160)
    clean = emission(energy, 1.1, 300, edge(energy, 1.5, 0.008))
    kelvin = Estimate.of(300.0).with_shift("temperature", 2.0)
    spectrum = Spectrum(energy, Estimate.of(clean), 0.03 * clean, kelvin, 0 * clean, 0.5)
    tail, window = TailFitter(energy, np.ones(160), None, False), (1.6, 1.7)
    noisy = np.random.default_rng(0).normal(clean, spectrum.sigma, (4000, 160))
    fitted = tail.fit(300, noisy, spectrum.sigma, window, True).temperature
    slopes = 1 / kt(np.random.default_rng(1).normal(300, 2, 4000)) - 1 / kt(fitted)
    assert TailDiagnosis(tail, spectrum)._rise_in(window).error == pytest.approx(slopes.std(), rel=0.04)
    peak = float(spectrum.edge.energy)
    shift = peak - HC / (HC / peak + 0.5)
    assert spectrum.on_axis(Estimate.of(peak)).uncertainty == pytest.approx(shift, rel=0.01)


def test_a_deficit_that_does_not_depend_on_the_slope_is_its_own_rms():
    assert _AbsorptanceSlope(0.004, -5, 1, 0.1, 300).rms_deficit == pytest.approx(0.004)


def test_the_absorption_coefficient_of_a_thin_foot_has_the_relative_errors_of_flux_and_thickness():
    energy, findings = axis(1.5, 300, 160), Findings()
    clean = emission(energy, 1.1, 300, film(energy, 1.5, 20))
    spectrum = Spectrum(energy, Estimate.of(clean), 0.02 * clean, Estimate.of(300.0), 0 * clean, 0)
    settings = Settings(absorber={"thickness_um": 20, "thickness_sigma_um": 0.6, "reflectance": 0})
    absorption.report_absorption(settings, TailFitter(energy, np.ones(160), None, False), spectrum, findings)
    table = findings.tables["absorption_coefficient"].columns
    errors = [
        table[f"alpha_{kind}_per_cm"][0] / table["alpha_per_cm"][0] for kind in ("sigma", "uncertainty")
    ]
    assert errors == pytest.approx([0.02, np.hypot(0.02, 0.03)], rel=0.03)


def test_the_errors_of_two_subcells_add_in_squares(test_images):
    maps = run(
        test_images / "tandem", ["qfls_top_sigma", "qfls_bottom_sigma", "tandem_implied_voc_sigma"]
    ).maps
    expected = np.hypot(maps.qfls_top_sigma.values, maps.qfls_bottom_sigma.values)
    np.testing.assert_allclose(maps.tandem_implied_voc_sigma, expected, rtol=1e-5, equal_nan=False)
