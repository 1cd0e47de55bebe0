import pickle

import numpy as np
import pytest

import lumimage
from lumimage.calibration.spectral.axis import wavelengths
from lumimage.errors import InputError

NM = np.linspace(700, 850, 31)
SHIFT = 1e7 / 532 - 1e7 / NM
RAMAN = {"spectral.axis": "raman", "spectral.laser_wavelength_nm": 532}
PICTURE = np.random.default_rng(0).poisson(500 + 20 * np.hanning(30)[:, None] * np.arange(20))


@pytest.fixture
def opened(tmp_path):
    def opened(header, rows, overrides=None, footer=""):
        np.savetxt(
            tmp_path / "a.txt",
            rows,
            "%.10g",
            "\t",
            header=header,
            footer=footer,
            comments="",
            encoding="utf-8",
        )
        measurement = lumimage.open(tmp_path / "a.txt", overrides=overrides)
        return measurement.frames[0].source, measurement

    return opened


def spectrum(axis):
    return np.column_stack([axis, np.hanning(len(axis))])


def codes(measurement):
    return {notice.code for notice in measurement.findings.warnings}


@pytest.mark.parametrize(
    ("header", "axis", "overrides"),
    [
        ("#Wave\t\t#Intensity", SHIFT, RAMAN),
        ("", SHIFT, RAMAN),
        ("Raman shift (cm-1)\tRaman intensity", SHIFT, {"spectral.laser_wavelength_nm": 532}),
        ("Laser: 532 nm\nX (rel. 1/cm)\tCounts", SHIFT, {}),
        ("#Laser=532nm\n#AxisUnit[1]=1/cm", 1e7 / 600 - 1e7 / NM, {"spectral.laser_wavelength_nm": 600}),
        ("Wavenumber (cm⁻¹)\tPL", 1e7 / NM, {"spectral.axis": "wavenumber"}),
        ("Wavelength (nm)\tPL", NM, {"spectral.axis": "eV"}),
        ("Wavelength (n#)\tPL", NM, {"spectral.axis": "nm"}),
        ("Wavelength\tPL", NM, {}),
        ("", NM, {}),
    ],
)
def test_every_axis_gives_the_same_wavelengths(opened, header, axis, overrides):
    source, measurement = opened(header, spectrum(axis), overrides)
    assert wavelengths(source, measurement.settings) == pytest.approx(NM)
    assert not codes(measurement)


def test_a_shift_may_pass_through_the_laser_line(opened):
    source, measurement = opened("", spectrum([-100, 0, 100]), RAMAN)
    assert wavelengths(source, measurement.settings) == pytest.approx([529.185, 532, 534.845], abs=1e-3)


@pytest.mark.parametrize(
    ("header", "axis", "setting"),
    [
        ("#Wave\t\t#Intensity", SHIFT[::-1], 'spectral.axis = "raman"'),
        ("Wavenumber (1/cm)\tPL", 1e7 / NM, '"wavenumber"'),
        ("Raman shift\tPL", SHIFT, "spectral.laser_wavelength_nm"),
        ("", NM - 710, 'spectral.axis = "raman"'),
    ],
)
def test_an_axis_in_wavenumbers_is_never_taken_as_nm(opened, header, axis, setting):
    with pytest.raises(InputError, match=setting):
        source, measurement = opened(header, spectrum(axis))
        wavelengths(source, measurement.settings)


@pytest.mark.parametrize("axis", [SHIFT, NM[::-1], NM - 600, NM + 600])
def test_a_bare_axis_unlike_a_spectrometers_is_doubted(opened, axis):
    assert codes(opened("", spectrum(axis))[1]) == {"axis-assumed"}
    assert not codes(opened("", spectrum(axis), {"spectral.axis": "nm"})[1])


def test_a_setting_overrules_the_file_and_says_so(opened):
    source, measurement = opened("Wavelength (nm)\tPL", spectrum(SHIFT), RAMAN)
    assert wavelengths(source, measurement.settings) == pytest.approx(NM)
    assert codes(measurement) == {"unit-overruled"}


@pytest.mark.parametrize(
    ("written", "setting"),
    [
        ("cmｲ", None),
        ("cm\ufffd", None),
        ("cm?", None),
        ("cm#", "photons/(s cm2 nm)"),
        ("m2", "photons/(s cm2 nm)"),
    ],
)
def test_a_mangled_or_wrong_unit_gives_the_right_flux(opened, written, setting):
    rows = np.column_stack([NM, 1e12 * np.hanning(31)])
    _, measurement = opened(f"nm\tFlux (photons/(s {written} nm))", rows, {"spectral.unit": setting})
    flux = lumimage.analyze(measurement, ["photon_flux"]).maps["photon_flux"]
    assert float(flux.squeeze()) == pytest.approx(75e12, rel=0.01)


def test_a_map_that_lists_one_spectrum_below_the_other(opened):
    rows = [(x, y, shift, 10 * y + x) for y in range(2) for x in range(3) for shift in SHIFT]
    header = "#X\t\t#Y\t\t#Wave\t\t#Intensity"
    source, _ = opened(header, rows, RAMAN)
    assert (source.shape, source.read(0)[..., 4].tolist()) == ((2, 3, 31), [[0, 1, 2], [10, 11, 12]])
    with pytest.raises(InputError, match="cut off"):
        opened(header, rows[:-3], RAMAN)


def numbered(first):
    return np.column_stack([first + np.arange(30), PICTURE])


@pytest.mark.parametrize(
    ("header", "rows", "overrides"),
    [
        ("", PICTURE, {}),
        ("\t".join(f"X{x}" for x in range(20)), PICTURE, {}),
        ("", np.vstack([np.arange(20), PICTURE]), {}),
        ("\t" + "\t".join(map(str, range(20))), numbered(0), {}),
        ("", numbered(1), {}),
        ("", numbered(701), {"frames.text": "image"}),
    ],
)
def test_a_text_image(opened, header, rows, overrides):
    source, measurement = opened(header, rows, overrides, footer="Exposure Time (secs): 0.5")
    assert np.array_equal(pickle.loads(pickle.dumps(source)).read(0), PICTURE)
    assert (source.dtype, measurement.frames[0].exposure_s) == (np.uint16, 0.5)
    assert codes(measurement) <= {"text-image"}


def test_a_smooth_picture_is_no_spectrum(opened):
    glow = np.exp(np.arange(30)[:, None] / 9 + np.arange(20) / 80)
    assert opened("", glow)[0].read(0) == pytest.approx(glow)


def test_numbers_that_may_be_pixels_or_wavelengths_get_a_question(opened):
    with pytest.raises(InputError, match=r"a\.txt.*pixel numbers or wavelengths\? Set frames\.text"):
        opened("", numbered(701))
    assert opened("", numbered(701), {"frames.text": "spectra"})[0].pages == 20
    assert opened("", numbered(701.5))[0].pages == 20


@pytest.mark.parametrize("gap", ["\t", " "])
def test_a_picture_that_is_cut_off_is_refused(tmp_path, gap):
    np.savetxt(path := tmp_path / "a.txt", PICTURE, "%d", gap, encoding="utf-8")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"a\.txt, line 30"):
        lumimage.open(path)
