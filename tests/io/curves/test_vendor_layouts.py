"""Layouts of other programs in which a plausible wrong column or unit lies close at hand."""

import numpy as np
import pytest
from builders import codes, run

import lumimage
from lumimage.calibration.spectral.axis import wavelengths
from lumimage.errors import InputError
from lumimage.io.curves.decay import read_decay
from lumimage.io.curves.eqe import read_eqe
from lumimage.io.curves.jv import CurveChoices, read_light_jv, read_voc_series
from lumimage.model.findings import Findings

NM = np.arange(700, 860, 0.5)
SHIFT = 1e7 / 633 - 1e7 / NM
V = np.linspace(-0.1, 0.72, 42)
J = 1e-10 * np.expm1(V / 0.026) - 30
SUNS = np.geomspace(0.01, 1, 12)
VOC = 0.7 + 0.026 * np.log(SUNS)
RAMAN = {"spectral.axis": "raman", "spectral.laser_wavelength_nm": 633}


def band(width_eV=0.03):
    return np.random.default_rng(0).poisson(2e4 * np.exp(-(((1239.84 / NM - 1.6) / width_eV) ** 2) / 2) + 5)


@pytest.fixture
def write(tmp_path):
    def write(header, *columns):
        rows = np.column_stack(np.broadcast_arrays(*columns))
        np.savetxt(tmp_path / "a.txt", rows, "%.9g", "\t", header=header, comments="", encoding="utf-8")
        return tmp_path / "a.txt"

    return write


@pytest.mark.parametrize(
    ("header", "columns", "overrides"),
    [
        ("Wavelength\tRaman Shift\tIntensity", (NM, SHIFT), {}),
        ("X-Axis\tSpec 1\nrel. 1/cm\tCCD cts", (SHIFT,), RAMAN),
        ("[Header]\nXAxisUnit = rel. 1/cm\n\n[Data]", (SHIFT,), {"spectral.laser_wavelength_nm": 633}),
    ],
)
def test_the_axis_comes_from_the_right_column_and_unit(write, header, columns, overrides):
    measurement = lumimage.open(write(header, *columns, band()), overrides=overrides)
    assert wavelengths(measurement.frames[0].source, measurement.settings) == pytest.approx(NM)


def test_a_shift_is_never_taken_for_nm_in_silence(write):
    shift = np.linspace(400, 1620, NM.size)
    with pytest.raises(InputError, match=r"spectral\.axis"):
        run(write("##TITLE=x\n##XUNITS=1/CM", shift, band()))
    for axis, warned in ((shift, True), (NM, False)):
        assert ("axis-assumed" in codes(lumimage.open(write("", axis, band())).findings)) == warned


def test_an_exposure_with_a_serial_number(write):
    assert (
        lumimage.open(write("Integration Time (usec): 100000 (USB2+H1)", NM, band())).frames[0].exposure_s
        == 0.1
    )


def test_spectra_in_rows_are_no_picture(write):
    with pytest.raises(InputError, match="looks like a spectral axis"):
        lumimage.open(write("", *np.vstack([NM, np.random.default_rng(0).normal(600, 5, (20, NM.size))]).T))


@pytest.mark.parametrize("width_eV", [0.016, 0.018, 0.02])
def test_a_narrow_band_is_not_cut_out_as_a_laser_line(write, width_eV):
    results = run(write("Wavelength (nm)\tCounts", NM, band(width_eV)), ["peak_energy"])
    assert results.summary["results"]["peak_energy_eV"] == pytest.approx(1.6, abs=0.001)


@pytest.mark.parametrize("rate", [0.1, 0.3, 1.0])
def test_dark_counts_have_no_peak(write, rate):
    counts = np.random.default_rng(5).poisson(rate, (40, NM.size))
    header = "Wavelength (nm)" + "".join(f"\ts{number}" for number in range(40))
    assert run(write(header, NM, *counts), ["peak_energy"]).maps["peak_energy"].isnull().all()


def test_the_measured_voltage_wins_over_the_source(write):
    header = "Source Voltage (V)\tMeasured Voltage (V)\tCurrent density (mA/cm2)"
    assert sorted(read_light_jv(write(header, V + 1e-3 * J, V, J)).voltage) == pytest.approx(V)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Suns\tPhotodiode Voltage (V)\tCell Voltage (V)", (SUNS, 0.1 * SUNS, VOC)),
        ("Effective Suns\tJ equivalent (A/cm2)\tVoc (V)", (SUNS, 0.04 * (1 - SUNS), VOC)),
    ],
)
def test_suns_voc_beside_other_columns(write, header, columns):
    series = read_voc_series(write(header, *columns))
    assert np.polyfit(np.log(series.light), series.voc, 1)[0] == pytest.approx(0.026)


@pytest.mark.parametrize(
    ("header", "more", "suns"),
    [
        ("V (V)\tJ (mA/cm2)\tIrradiance (W/m2)", (500,), 0.5),
        ("V (V)\tJ 0.5 sun (mA/cm2)", (), 0.5),
        ("Intensity: 100\nV (V)\tJ (mA/cm2)", (), 1),
        ("Suns: 100\nV (V)\tJ (mA/cm2)", (), 100),
    ],
)
def test_a_jv_curve_keeps_its_light_level(write, header, more, suns):
    assert read_light_jv(write(header, V, J, *more)).suns == pytest.approx(suns)


def test_given_units_never_turn_a_stated_time_into_a_current(write):
    with pytest.raises(InputError):
        read_light_jv(
            write("Drive (V)\tTime (s)\tReply (Q)", V, 10 - 15 * V, J), choices=CurveChoices("V, A")
        )


@pytest.mark.parametrize("others", ["Refl. (%)\tEQE_1 (%)", "IQE cell (%)\tEQE cell (%)"])
def test_the_eqe_among_other_curves(write, others):
    assert read_eqe(write(f"Wavelength (nm)\t{others}", NM, 12, 85), Findings()).values == pytest.approx(0.85)


def test_a_stated_resolution_does_not_replace_a_column_of_times(write):
    time = np.arange(0, 400, 0.5)
    file = write("Resolution: 25 ps", time, np.rint(1e4 * np.exp(-time / 100)))
    with pytest.raises(InputError, match="--time-unit"):
        read_decay(file)
    assert read_decay(file, "ns")[0] == pytest.approx(time)
