import format_builders as write
import h5py
import numpy as np
import pytest
from format_builders import CUBE, STACK, WAVELENGTHS, exposures, opened, pages

from lumimage.calibration.spectral.axis import wavelengths
from lumimage.errors import InputError
from lumimage.settings import Settings


@pytest.mark.parametrize("stored", ["<u2", ">u2", ">i4", "<f4", ">f8"])
@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi_in_every_interleave_and_type(tmp_path, interleave, stored):
    write.envi(tmp_path / "a.hdr", interleave=interleave, stored=stored)
    for name in ("a.hdr", "a.raw"):
        source = opened(tmp_path / name)
        np.testing.assert_array_equal(source.read(0), CUBE)
        np.testing.assert_array_equal(source.read(0, slice(2, 5)), CUBE[2:5])


@pytest.mark.parametrize(
    ("unit", "axis"),
    [
        *[(unit, WAVELENGTHS) for unit in ("nm", "Nanometers", None, "Unknown")],
        *[(unit, [0.9, 0.95, 1.0, 1.05]) for unit in ("um", "µm", "Micrometers", "microns")],
        ("eV", 1239.842 / np.array(WAVELENGTHS)),
        ("Wavenumber", 1e7 / np.array(WAVELENGTHS)),
    ],
)
def test_the_unit_of_the_axis_is_honoured(tmp_path, unit, axis):
    write.envi(tmp_path / "a.hdr", wavelengths=axis, unit=unit)
    assert wavelengths(opened(tmp_path / "a.hdr"), Settings()) == pytest.approx(WAVELENGTHS)


def test_an_axis_that_could_be_micrometres_or_electronvolts_is_asked_about(tmp_path):
    write.envi(tmp_path / "a.hdr", wavelengths=[0.9, 0.95, 1.0, 1.05], unit=None)
    source = opened(tmp_path / "a.hdr")
    with pytest.raises(InputError, match=r"µm or eV\. Set spectral\.axis"):
        wavelengths(source, Settings())
    assert wavelengths(source, Settings(spectral={"axis": "um"})) == pytest.approx(WAVELENGTHS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_envi_header_from_notepad(tmp_path, encoding):
    header = tmp_path / "a.hdr"
    write.envi(header, wavelengths=[0.9, 0.95, 1.0, 1.05], unit="µm", more="Exposure Time (ms) = 250\n")
    header.write_text(header.read_text("utf-8"), encoding, newline="\r\n")
    source = opened(header)
    assert (source.axis_unit, exposures(source), source.shape) == ("um", [0.25], CUBE.shape)


def test_envi_gains_and_the_ignored_value(tmp_path):
    write.envi(tmp_path / "a.hdr", more="data gain values = {1, 2, 3, 4}\ndata ignore value = 300\n")
    expected = np.where(CUBE == 300, np.nan, CUBE * np.arange(1, 5))
    np.testing.assert_array_equal(opened(tmp_path / "a.hdr").read(0), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lines = 6", "lines = 7", "cut off"),
        ("lines = 6", "lines = 5", "accounts for"),
        ("interleave = bil", "", "'interleave' is missing"),
        ("data type = 12", "data type = 6", "data type"),
        (", 1050.0", "", "3 wavelengths for 4 bands"),
        ("950.0", "850.0", "rise or fall"),
        ("= nm", "= furlong", "furlong"),
    ],
)
def test_an_envi_header_that_does_not_fit_is_refused(tmp_path, old, new, message):
    header = tmp_path / "a.hdr"
    write.envi(header)
    header.write_text(header.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        opened(header)


@pytest.mark.parametrize("chunks", [None, True])
@pytest.mark.parametrize("data", [CUBE, STACK], ids=["bands last", "bands first"])
def test_an_hdf5_cube_with_its_bands_on_any_axis(tmp_path, data, chunks):
    write.hdf5(tmp_path / "a.h5", data, chunks=chunks)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file.create_dataset("entry/wavelength", data=WAVELENGTHS).attrs["units"] = "nm"
    source = opened(tmp_path / "a.h5")
    np.testing.assert_array_equal(source.read(0, slice(1, 3)), CUBE[1:3])
    assert (source.axis.tolist(), source.axis_unit) == (WAVELENGTHS, "nm")


def test_a_band_axis_that_the_sizes_do_not_settle_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", cube=STACK[:, :, :4], wavelength_nm=WAVELENGTHS)
    with pytest.raises(InputError, match="more than one axis"):
        opened(tmp_path / "a.npz")


def test_several_arrays_need_a_choice(tmp_path):
    np.savez(tmp_path / "a.npz", before=STACK, after=STACK + 1)
    with pytest.raises(InputError, match=r"frames\.dataset to one of: after, before"):
        opened(tmp_path / "a.npz")
    np.testing.assert_array_equal(pages(opened(tmp_path / "a.npz", frames={"dataset": "after"})), STACK + 1)


def test_a_fits_cube(tmp_path):
    write.fits(tmp_path / "a.fits", CTYPE3="WAVE", CUNIT3="Angstrom", CRVAL3=9500, CRPIX3=2, CDELT3=500)
    source = opened(tmp_path / "a.fits")
    np.testing.assert_array_equal(source.read(0), CUBE)
    assert wavelengths(source, Settings()) == pytest.approx(WAVELENGTHS)


def test_one_row_of_an_spe_file_is_a_spectrum_whose_pixels_count_from_1(tmp_path):
    write.spe_2(tmp_path / "a.spe", STACK[:, :1], polynomial=(800.0, 2.0, 0.5))
    source = opened(tmp_path / "a.spe")
    assert (source.pages, source.shape, source.axis[:2].tolist()) == (4, (1, 1, 8), [802.5, 806.0])
