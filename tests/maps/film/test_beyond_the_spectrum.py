"""Reciprocity, the hole density, the split against a reference, a graded gap and a back step."""

import numpy as np
import pytest
from absorber_builders import (
    HC,
    ONE_SUN,
    axis,
    edge,
    emission,
    film,
    kt,
    write_cubes,
    write_series,
    write_spectra,
)
from builders import codes, run
from pvlib.spectrum import get_reference_spectra
from scipy.constants import e

from lumimage.physics.absorber.reciprocity import radiative_dark_current

KELVIN = 298.15
KT, STATES = kt(KELVIN), 7e17 * 1.5e19
FILM = {"absorber__nc_cm3": 7e17, "absorber__nv_cm3": 1.5e19, "spectral__excitation_flux_cm2_s": ONE_SUN}


def dark_current(gap, width):
    """In mA/cm², of an EQE of 0.9."""
    fine = np.linspace(gap - 0.7, gap + 0.8, 20001)
    return 1e3 * e * np.trapezoid(emission(fine, 0.0, KELVIN, 0.9 * edge(fine, gap, width)), fine)


def write_eqe(folder, gap, width, scale=1.0, floor=1e-4, longest=1400):
    nm = np.arange(280.0, longest, 5.0)
    eqe = 0.9 * edge(HC / nm, gap, width) + np.random.default_rng(0).normal(0, floor, nm.size)
    np.savetxt(
        folder / "eqe.txt",
        np.column_stack([nm, scale * eqe]),
        header="Wavelength\tEQE",
        delimiter="\t",
        comments="",
        encoding="utf-8",
    )
    return str(folder / "eqe.txt")


@pytest.mark.parametrize("floor", [0, 1e-5, 2e-3])
@pytest.mark.parametrize("offset", [0, 3])
@pytest.mark.parametrize(("gap", "width", "step"), [(1.12, 0.012, 10), (1.6, 0.015, 5), (1.42, 0.007, 5)])
def test_the_floor_of_an_eqe_does_not_rule_its_dark_current(floor, offset, gap, width, step):
    energy = HC / np.arange(1400.0, 300, -step)
    eqe = 0.9 * edge(energy, gap, width) + np.random.default_rng(1).normal(offset * floor, floor, energy.size)
    dark = radiative_dark_current(energy, eqe, KELVIN)
    ratio = (dark.measured + dark.continued) / dark_current(gap, width)
    assert ratio == pytest.approx(1, abs=0.12 if floor > 1e-3 else 0.02)


def test_reciprocity_agrees_with_the_luminescence_of_the_same_cell(tmp_path):
    energy = np.linspace(1.25, 2.0, 200)
    folder = write_spectra(tmp_path, energy, emission(energy, 1.15, KELVIN, 0.9 * edge(energy, 1.55, 0.014)))
    sun = get_reference_spectra()["global"]
    nm = sun.index.to_numpy()
    jsc = np.trapezoid(sun.to_numpy() * 0.1 * nm / HC * 0.9 * edge(HC / nm, 1.55, 0.014), nm)
    limit = KT * np.log(jsc / dark_current(1.55, 0.014))
    for scale in (1, 100):
        eqe = write_eqe(folder, 1.55, 0.014, scale, floor=1e-3)
        found = run(folder, absorber__eqe=eqe, absorber__voc_V=1.15, spectral__absorptance=0.9).findings()
        assert found.results["eqe_j0_rad_mA_cm2"].value / dark_current(1.55, 0.014) == pytest.approx(
            1, abs=0.04
        )
        assert found.results["eqe_voc_rad_V"].value == pytest.approx(limit, abs=0.001)
        assert found.results["eqe_ere"].value == pytest.approx(np.exp((1.15 - limit) / KT), rel=0.04)
        table = found.tables["reciprocity"].columns
        assert table["quantity"] == ["voc_rad_V", "ere"]
        assert table["from_eqe"] == pytest.approx(table["from_luminescence"], rel=0.15)
        assert not found.warnings


def test_an_eqe_that_ends_on_its_edge_gives_no_limit(tmp_path):
    folder = write_series(tmp_path, [1], lambda suns: suns)
    whole = run(folder, absorber__eqe=write_eqe(folder, 1.55, 0.012))
    assert "eqe_voc_rad_V" in whole.summary["results"]
    assert "eqe-cut-off" not in codes(whole)
    cut = run(folder, absorber__eqe=write_eqe(folder, 1.55, 0.012, longest=800))
    assert "eqe_voc_rad_V" not in cut.summary["results"]
    assert "eqe-cut-off" in codes(cut)


def analyse(folder, acceptors, gap=1.05, lifetime=30.0, thickness=2.0, levels=(1.0,), **settings):
    """A film with ``acceptors(suns)`` in cm⁻³."""
    energy, rows = axis(gap, KELVIN, 90), []
    for suns in levels:
        excess = suns * ONE_SUN * lifetime * 1e-9 / (thickness * 1e-4)
        qfls = gap + KT * np.log(excess * (acceptors(suns) + excess) / STATES)
        rows.append({"flux": emission(energy, [[qfls]], KELVIN, edge(energy, gap, 0.01)), "suns": suns})
    known = {
        "absorber__lifetime_ns": lifetime,
        "absorber__thickness_um": thickness,
        "absorber__band_gap_eV": gap,
    }
    return run(write_cubes(folder, energy, rows), **FILM | known | settings)


@pytest.mark.parametrize(
    ("doping", "rise", "share"), [(1e16, 0.25, 0.98), (1e14, 0.0, 0.0), (1e17, 0.0, None)]
)
def test_the_diode_factor_is_shared_between_defects_and_injection(tmp_path, doping, rise, share):
    levels = np.geomspace(0.05, 5, 5)
    found = analyse(tmp_path, lambda suns: doping * suns**rise, levels=levels).findings()
    figures, table = (
        {key: one.value for key, one in found.results.items()},
        found.tables["hole_density"].columns,
    )
    assert table["hole_density_cm3"] - table["excess_carriers_cm3"] == pytest.approx(
        doping * levels**rise, rel=0.02
    )
    assert figures["odf_metastable"] == pytest.approx(rise, abs=0.003)
    assert 1 + figures["odf_metastable"] + figures["odf_injection"] == pytest.approx(
        figures["odf"], abs=0.001
    )
    assert figures.get("odf_metastable_share") == (None if share is None else pytest.approx(share, abs=0.015))


def test_the_difference_from_a_reference_is_split_into_its_causes(tmp_path):
    analyse(tmp_path / "other", lambda _: 8e15, 1.0, 6.0, 1.5, levels=(0.1, 2.0)).save(tmp_path / "out")
    own = {"absorber__reference": str(tmp_path / "out"), "gap": 1.025, "lifetime": 28.8}
    truth = {
        "gap": 0.025,
        "lifetime": KT * np.log(4.8),
        "generation": KT * np.log(1.5 / 2 / 2),
        "doping": KT * np.log(2.5),
    }
    figures = analyse(tmp_path / "own", lambda _: 2e16, **own).findings().results
    assert {key: figures[f"reference_qfls_{key}_V"].value for key in truth} == pytest.approx(truth, abs=2e-4)
    assert figures["reference_qfls_difference_V"].value == pytest.approx(sum(truth.values()), abs=2e-4)
    assert figures["reference_qfls_lifetime_V"].uncertainty == pytest.approx(
        np.sqrt(2) * KT * np.log(1.1), rel=0.01
    )
    blind = analyse(
        tmp_path / "own", lambda _: 2e16, **own, absorber__lifetime_ns=None, absorber__band_gap_eV=None
    )
    assert blind.summary["results"]["reference_qfls_rest_V"] == pytest.approx(
        truth["lifetime"] + truth["doping"], abs=5e-4
    )
    assert "reference-no-overlap" in codes(
        analyse(tmp_path / "own", lambda _: 2e16, **own, sample__temperature_K=310)
    )


@pytest.mark.parametrize("rise", [0.0, 0.05, 0.15, 0.4])
def test_the_uncertainty_of_the_doping_covers_a_graded_gap(tmp_path, rise):
    gaps, energy = 1.1 + rise * np.linspace(-0.4, 1, 40) ** 2, np.linspace(0.85, 1.6, 200)
    absorptance = 1 - np.prod([1 - film(energy, gap, 2.5 / gaps.size) for gap in gaps], axis=0)
    gap, excess = -KT * np.log(np.mean(np.exp(-gaps / KT))), ONE_SUN * 30e-9 / 2.5e-4
    flux = emission(energy, gap + KT * np.log(excess * 1e16 / STATES), KELVIN, absorptance)
    settings = FILM | {"absorber__lifetime_ns": 30, "absorber__thickness_um": 2.5}
    folder = write_spectra(tmp_path, energy, flux)
    found = run(folder, ["doping"], **settings).findings()
    figure = found.results["doping_cm3"]
    assert abs(figure.value - 1e16) < 2 * figure.uncertainty
    assert found.verdicts["doping"].verdict != "sound"
    told = run(folder, ["doping"], absorber__band_gap_eV=gap, **settings).findings().results["doping_cm3"]
    assert told.value == pytest.approx(1e16, rel=0.15)


def test_a_step_before_the_back_contact(tmp_path):
    folder = write_series(tmp_path, [1], lambda suns: suns)
    step, effective = {"absorber__back_step_eV": 0.13}, 1e6 * np.exp(-0.13 / KT)
    alone = run(folder, absorber__back_velocity_cm_s=1e6, **step).summary["results"]
    assert alone["back_velocity_effective_cm_s"] == pytest.approx(effective)
    surface = 1e9 * (2e-4 / effective + 4 / (100 * KT) * (2e-4 / np.pi) ** 2)
    known = step | {"absorber__thickness_um": 2, "absorber__mobility_cm2_Vs": 100}
    known["absorber__lifetime_ns"] = 1 / (1 / 27 + 1 / surface)
    assert run(folder, absorber__back_velocity_cm_s=1e6, **known).summary["results"][
        "bulk_lifetime_ns"
    ] == pytest.approx(27)
    found = run(folder, absorber__bulk_lifetime_ns=27, **known).summary["results"]
    assert found["back_velocity_effective_cm_s"] == pytest.approx(effective)
    assert found["back_velocity_contact_cm_s"] == pytest.approx(1e6)


def test_a_reference_brings_its_own_errors_and_temperature(tmp_path):
    energy = np.linspace(1.3, 2.05, 200)

    def spectra(name, thickness_um, **columns):
        flux = emission(energy, 1.2, KELVIN, film(energy, 1.6, thickness_um))
        return write_spectra(tmp_path / name, energy, flux, **columns)

    run(spectra("thin", 0.15), **FILM).save(tmp_path / "thin-out")
    run(spectra("cold", 3, temperature_K=250), **FILM).save(tmp_path / "cold-out")
    thin, cold = (
        run(spectra("own", 3), **FILM, absorber__reference=str(tmp_path / f"{name}-out"))
        for name in ("thin", "cold")
    )
    difference = thin.findings().results["reference_qfls_difference_V"]
    assert 0.01 < difference.value < 2 * difference.uncertainty
    assert codes(cold) - codes(thin) == {"reference-no-overlap"}
