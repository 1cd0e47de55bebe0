"""The error bars of a film's figures, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from absorber_builders import HC, ONE_SUN, axis, edge, emission, kt, write_cubes
from builders import run, write_folder

from lumimage.maps._reference import Reference
from lumimage.maps.film import back_surface, doping, reciprocity, reference_split
from lumimage.maps.film._lifetime import film_inputs
from lumimage.model.findings import Findings
from lumimage.physics.absorber.reciprocity import radiative_dark_current
from lumimage.physics.uncertainty import Estimate, propagate
from lumimage.settings import Settings
from lumimage.settings.spectral import Absorber

KT = kt(300)
ERRORS = {"thickness_um": 2.0, "thickness_sigma_um": 0.08, "lifetime_sigma_ns": 0.6}


def test_errors_that_are_not_stated_are_assumed():
    lifetime, thickness = film_inputs(Absorber(thickness_um=2.0), 30.0, Findings())
    assert (lifetime.uncertainty, thickness.uncertainty) == pytest.approx((3, 0.1))


@pytest.mark.parametrize(("gap", "energy"), [(1.1, 0.003), (None, 0.005)])
def test_the_relative_errors_of_a_pixels_doping_add_in_squares(gap, energy):
    sigma = doping._density_sigma(Absorber(band_gap_eV=gap, **ERRORS), 300, 1e16, 0.003, 0.004, 20.0)
    assert sigma == pytest.approx(1e16 * np.linalg.norm([energy / KT, 0.03, 0.04]), rel=1e-5)


@pytest.mark.parametrize(("flank", "spread"), [(KT * np.log(2) + 0.02, 0.02), (np.nan, 0.7 * KT)])
def test_the_error_of_a_peak_as_the_gap(monkeypatch, flank, spread):
    monkeypatch.setattr(doping, "main_point", lambda *_: 0)
    spectrum = SimpleNamespace(edge=SimpleNamespace(energy=1.1, upper_half=1.1 + flank))
    peaks = SimpleNamespace(spectra=SimpleNamespace(of_sample=lambda _: [spectrum]))
    measurement = SimpleNamespace(settings=Settings(), temperature=np.array([300.0]))
    gap = doping._gap(measurement, Estimate.of([1.1]), peaks, {"means": None}, Findings())
    assert gap.uncertainty == pytest.approx([np.hypot(KT / 2, spread)], rel=1e-4)


def test_the_sigma_of_the_samples_doping(tmp_path):
    energy = axis(1.02, 298.15, 100)
    flux = emission(energy, np.full((1, 3), 0.68), 298.15, edge(energy, 1.02, 0.01))
    film = {**ERRORS, "lifetime_ns": 20, "band_gap_eV": 1.02, "nc_cm3": 7e17, "nv_cm3": 1.5e19}
    folder = write_cubes(tmp_path, energy, [{"flux": flux, "suns": 1}], "")
    settings = {f"absorber__{key}": value for key, value in film.items()}
    findings = run(folder, ["doping"], spectral__excitation_flux_cm2_s=ONE_SUN, **settings).findings()
    figure = findings.results["doping_cm3"]
    assert figure.sigma == pytest.approx(np.hypot(0.05 * figure.value, figure.shifts["noise"]), rel=1e-4)
    states = findings.estimate(doping.Doping().curve).shifts["model/states"]
    assert states == pytest.approx([0.2 * figure.value])


def test_errors_stay_linear_beside_a_pole():
    found = back_surface._propagate_linearly(lambda x: 1 / x, Estimate.of(0.5).with_shift("x", 0.6))
    assert found.shifts["x"] == pytest.approx(-0.6 / 0.5**2, rel=1e-3)


@pytest.mark.parametrize(("stated", "key", "sign"), [(1e5, "effective", -1), (None, "contact", 1)])
def test_the_error_of_a_band_step(stated, key, sign):
    film, findings = Absorber(back_step_eV=0.05, back_velocity_cm_s=stated), Findings()
    back_surface._report_step(film, Estimate.of(300), Estimate.of(1e5), findings)
    figure = findings.results[f"back_velocity_{key}_cm_s"]
    assert figure.shifts["back-step"] / figure.value == pytest.approx(np.expm1(sign * 0.005 / KT), rel=1e-4)


@pytest.mark.parametrize("stated", [None, 30.0])
def test_the_errors_of_the_currents_from_an_eqe(stated):
    energy = np.linspace(1.16, 2.5, 1400)
    eqe, settings = 0.9 * edge(energy, 1.2, 0.012), Settings(absorber=Absorber(jsc_mA_cm2=stated))
    dark = radiative_dark_current(energy, eqe, 300.0)
    jsc, j0 = reciprocity._currents(SimpleNamespace(settings=settings), energy, eqe, Estimate.of(300), dark)
    assert jsc.uncertainty / jsc.value == pytest.approx(settings.uncertainty.light if stated else 0.03)
    assert dark.continued > 0.1 * dark.measured
    assert j0.value / (dark.measured + dark.continued) == pytest.approx(1)
    assert j0.shifts["eqe/scale"] / j0.value == pytest.approx(0.03)
    assert j0.shifts["model/foot"] / dark.continued == pytest.approx(0.5)
    moved = HC / (HC / dark.start - 1) - dark.start
    assert j0.shifts["eqe/wavelength"] / j0.value == pytest.approx(moved * (2 / 1.2 - 1 / KT), rel=0.03)


def test_a_references_own_errors_do_not_cancel_against_the_samples():
    columns = {"suns": 1.0, "qfls_eV": 0.7, "peak_energy_eV": 1.1, "ere": 0.01, "photon_flux_cm2_s": 1e15}
    summary = {
        "settings_used": {"absorber": {**ERRORS, "lifetime_ns": 20}},
        "result_details": {"qfls_eV": {"sigma": 0.003, "shifts": {"calibration": 0.01, "model": 0.004}}},
    }
    reference = Reference("other", {name: np.array([one]) for name, one in columns.items()}, summary)
    other = reference_split._reference_sample(reference, 1.0, 1.0, False)
    assert other.qfls.uncertainty == pytest.approx(0.005)
    own = film_inputs(Absorber(**ERRORS), 20.0, Findings())[0]
    assert propagate(np.subtract, own, other.lifetime).uncertainty == pytest.approx(0.6 * np.sqrt(2))


def test_the_sensitivity_of_the_bulk_lifetime(tmp_path):
    """A slow back surface has the lifetime d/S = 200 ns. With 100 ns in all, the bulk has 200 ns too."""
    film = Absorber(lifetime_ns=100, thickness_um=2.0, mobility_cm2_Vs=1e6, back_velocity_cm_s=1e3)
    frames = [{"image": np.ones((4, 4), "f4"), "suns": 1}]
    settings = {f"absorber__{key}": value for key, value in film.model_dump(exclude_unset=True).items()}
    checks = run(write_folder(tmp_path, frames, ""), **settings).findings().checks
    (reason,) = (one.reason for one in checks if one.name == "lifetime-ill-conditioned")
    assert reason.endswith(f"by {0.03 * np.hypot(2, 1):.0%}.")
