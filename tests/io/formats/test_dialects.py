"""What each program's own conventions mean for the counts, the exposure and the order of the axes."""

import json

import format_builders as write
import h5py
import numpy as np
import pytest
import tifffile
from builders import codes, run
from format_builders import CUBE, STACK, WAVELENGTHS, exposures, opened, pages
from PIL import Image, ImageCms

from lumimage.errors import InputError
from lumimage.io.formats._support.header import micrometres_per, posix_time, seconds_per

NM = np.arange(900.0, 649, -1)
EMISSION = np.exp(-(((1239.842 / NM - 1.6) / 0.04) ** 2))


def test_units_and_dates_of_headers():
    assert {micrometres_per(unit) for unit in ("\\u00B5m", "Micrometers", "[micron]", "µm\0")} == {1}
    assert [seconds_per(unit) for unit in ("msec", "(us)", None, "", "nm")] == [1e-3, 1e-6, None, None, None]
    assert posix_time("1970-01-01 02:00:01.5 +0200") == posix_time("1970:01:01 00:00:01.5Z") == 1.5
    assert posix_time("2024-13-01T00:00:00") is posix_time("2024-01-01") is posix_time(None) is None


@pytest.mark.parametrize("seconds", [0.1, 1.0])
def test_an_andor_rate_is_not_divided_by_the_exposure_again(tmp_path, seconds):
    write.sif(tmp_path / "a.sif", STACK / seconds, seconds, "Counts (Bg corrected per second)")
    write.sif(tmp_path / "b.sif", STACK, seconds)
    rate, counts = opened(tmp_path / "a.sif"), opened(tmp_path / "b.sif")
    np.testing.assert_allclose(pages(rate), pages(counts), rtol=1e-6)
    assert exposures(rate) == exposures(counts) == [seconds] * 4
    assert (list(rate.notes), list(counts.notes)) == (["background-subtracted"], [])
    assert [page["time_s"] - 1.7e9 for page in counts.header] == [0, 2, 4, 6]


def test_an_andor_transmittance_is_refused(tmp_path):
    write.sif(tmp_path / "a.sif", data_type="%Transmittance")
    with pytest.raises(InputError, match="no amount of light"):
        opened(tmp_path / "a.sif")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(("order", "step"), [("BOTTOM-UP", -1), ("TOP-DOWN", 1)])
def test_the_row_order_of_a_fits_file(tmp_path, order, step, compressed):
    write.fits(tmp_path / "a.fits", STACK[:, ::step], compressed, ROWORDER=order)
    source = opened(tmp_path / "a.fits")
    np.testing.assert_array_equal(pages(source), STACK)
    np.testing.assert_array_equal(source.read(1, slice(1, 5, 2)), STACK[1, 1:5:2])


def test_a_missing_reference_pixel_of_a_fits_axis_is_0(tmp_path):
    write.fits(tmp_path / "a.fits", CTYPE3="WAVE", CUNIT3="nm", CRVAL3=850, CDELT3=50)
    assert opened(tmp_path / "a.fits").axis.tolist() == WAVELENGTHS


@pytest.mark.parametrize("wrapped", [False, True])
def test_separate_image_files_of_micro_manager(tmp_path, wrapped):
    def info(milliseconds):
        values = {
            "Exposure-ms": milliseconds,
            "BitDepth": 12,
            "ReceivedTime": "1970-01-01 00:01:00.000 +0000",
        }
        return json.dumps(
            {key: {"PropVal": one} if wrapped else one for key, one in values.items()}, indent=2
        )

    write.imagej_tiff(tmp_path / "a.tif", STACK[0] // 4, Info=info("250"))
    source = opened(tmp_path / "a.tif")
    assert (source.header, source.saturation) == (({"exposure_s": 0.25, "time_s": 60},), 4095)
    write.imagej_tiff(
        tmp_path / "a.tif", STACK, Info=info(10), Labels=[f"img\n{info(n)}" for n in (10, 20, 30, 40)]
    )
    assert exposures(opened(tmp_path / "a.tif")) == [0.01, 0.02, 0.03, 0.04]
    write.imagej_tiff(tmp_path / "a.tif", STACK[0], Info="Notes {of mine")
    assert opened(tmp_path / "a.tif").header == ()


def test_signed_data_from_imagej(tmp_path):
    signed = STACK.astype(int) - 20_000
    write.imagej_tiff(
        tmp_path / "a.tif", (signed + 32768).astype("u2"), "cf=0\nc0=-32768.0\nc1=1.0\nvunit=Gray Value\n"
    )
    source = opened(tmp_path / "a.tif")
    np.testing.assert_array_equal(pages(source), signed)
    assert (source.saturation, dict(source.notes)) == (32767, {})
    write.imagej_tiff(tmp_path / "a.tif", STACK, "cf=0\nc0=-100.0\nc1=1.0\n")
    assert list(opened(tmp_path / "a.tif").notes) == ["calibration-ignored"]


@pytest.mark.parametrize("link", ["hard", "soft", "none"])
@pytest.mark.parametrize("detector", ["detector", "camera"])
def test_nexus_keeps_exposure_and_clip_level_with_the_detector(tmp_path, link, detector):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        camera, shown = file.create_group(f"entry/instrument/{detector}"), file.create_group("entry/data")
        camera.attrs["NX_class"], shown.attrs["signal"] = "NXdetector", "data"
        camera.create_dataset("count_time", data=250).attrs["units"] = "ms"
        camera["saturation_value"] = 40_000
        if link != "none":
            camera["data"] = STACK
        shown["data"] = {
            "hard": camera.get("data"),
            "soft": h5py.SoftLink(f"{camera.name}/data"),
            "none": STACK,
        }[link]
    source = opened(tmp_path / "a.nxs")
    assert (exposures(source), source.saturation, dict(source.notes)) == ([0.25] * 4, 40_000, {})


def test_a_fill_value_is_not_scaled(tmp_path):
    write.hdf5(
        tmp_path / "a.h5", attributes={"_FillValue": np.uint16([300]), "scale_factor": 2.0, "add_offset": 5}
    )
    np.testing.assert_array_equal(
        pages(opened(tmp_path / "a.h5")), np.where(STACK == 300, np.nan, 2.0 * STACK + 5)
    )


def test_an_exposure_without_a_unit_is_named(tmp_path):
    write.hdf5(tmp_path / "a.h5", attributes={"ExposureTime": 250})
    assert "'ExposureTime'" in opened(tmp_path / "a.h5").notes["exposure-unread"]


def test_the_exposures_of_photon_etc_images_enter_the_diode_factor(tmp_path):
    for suns in (0.1, 0.3, 1):
        seconds, rng = 0.1 / suns, np.random.default_rng(0)
        write.physpec(
            tmp_path / f"{suns}.h5", rng.normal(1e5 * suns**1.5 * seconds, 5, (1, 20, 24)), [0.0], [seconds]
        )
    (tmp_path / "frames.csv").write_text("file,suns\n0.1.h5,0.1\n0.3.h5,0.3\n1.h5,1\n", encoding="utf-8")
    assert np.median(run(tmp_path, ["odf"]).maps["odf"]) == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("seconds", [[2.0] * 4, [2.0, 1.0, 0.5, 2.0]])
def test_a_photon_etc_cube_has_an_exposure_for_each_band(tmp_path, seconds):
    write.physpec(tmp_path / "a.h5", STACK[:, :4, :4] * np.reshape(seconds, (4, 1, 1)), WAVELENGTHS, seconds)
    source = opened(tmp_path / "a.h5")
    np.testing.assert_array_equal(source.read(0) / exposures(source)[0], CUBE[:4, :4])
    assert (source.axis_unit, "band-exposures" in source.notes) == ("nm", len(set(seconds)) > 1)


def test_a_photon_etc_series_at_one_wavelength_is_a_stack(tmp_path):
    write.physpec(tmp_path / "a.h5", STACK, [760.0] * 4, [1.0, 2, 3, 4])
    assert opened(tmp_path / "a.h5").header[3] == {"exposure_s": 4, "wavelength_nm": 760}


def test_bad_bands_of_an_envi_cube_change_no_result(tmp_path):
    cube = np.random.default_rng(0).normal(1e12 * EMISSION, 1e9, (2, 3, NM.size))
    good = ~np.isin(NM, [900, 899, 790, 789, 760, 650])
    unit, found = "data units = photons/(s cm2 nm)\n", []
    for values, more in (
        (cube, ""),
        (np.where(good, cube, 9e12), f"bbl = {{{', '.join(map(str, 1 * good))}}}\n"),
    ):
        write.envi(tmp_path / "a.hdr", values, stored="<f4", wavelengths=NM, more=unit + more)
        results = run(tmp_path / "a.hdr", ["peak_energy", "photon_flux"])
        assert ("bad-bands" in codes(results)) == bool(more)
        found.append([results.maps[name].values for name in ("peak_energy", "photon_flux")])
    assert np.isfinite(found).all()
    np.testing.assert_allclose(*found, rtol=5e-4)


@pytest.mark.parametrize("kind", ["u2", "i4", "f4"])
def test_a_calibrated_cube_may_be_stored_as_integers(tmp_path, kind):
    np.savez(
        tmp_path / "a.npz",
        data=np.random.default_rng(0).poisson(3000 * EMISSION, (4, 4, NM.size)).astype(kind),
        wavelength_nm=NM,
    )
    peak = (
        run(tmp_path / "a.npz", ["peak_energy"], spectral__unit="photons/(s cm2 nm)")
        .maps["peak_energy"]
        .values
    )
    assert peak == pytest.approx(1.599, abs=3e-3)


STACK_WRITERS = {"a.npy": np.save, "a.npz": np.savez_compressed, "a.h5": write.hdf5, "a.tif": write.tiff}


@pytest.mark.parametrize("frames", [2, 5, 20])
@pytest.mark.parametrize("name", STACK_WRITERS)
def test_a_stack_with_its_frames_last_needs_a_setting(tmp_path, name, frames):
    stack = np.arange(48 * 64 * frames, dtype="u2").reshape(frames, 48, 64)
    STACK_WRITERS[name](tmp_path / name, np.moveaxis(stack, 0, -1).copy())
    with pytest.raises(InputError, match=r"frames\.stack_axis"):
        opened(tmp_path / name)
    source = opened(tmp_path / name, frames={"stack_axis": "last"})
    np.testing.assert_array_equal(source.read(frames - 1, slice(3, 9)), stack[-1, 3:9])
    assert (source.pages, opened(tmp_path / name, frames={"stack_axis": "first"}).pages) == (frames, 48)


@pytest.mark.parametrize(
    ("shape", "doubted"), [((48, 64, 200), True), ((200, 48, 64), False), ((5, 48, 64), False)]
)
def test_a_stack_that_could_be_either_way_round_is_noted(tmp_path, shape, doubted):
    np.save(tmp_path / "a.npy", np.zeros(shape, "u1"))
    assert ("stack-axis-assumed" in opened(tmp_path / "a.npy").notes) == doubted


def test_a_photograph_states_its_exposure_iso_and_aperture(tmp_path):
    exif = Image.Exif()
    exif[0x8769] = {0x829A: 0.25, 0x829D: 2.8, 0x8827: 400}
    Image.new("L", (16, 16)).save(tmp_path / "a.jpg", exif=exif)
    assert opened(tmp_path / "a.jpg").header == ({"exposure_s": 0.25, "iso": 400, "f_number": 2.8},)


def test_an_8_bit_colour_tiff_is_not_taken_as_linear(tmp_path):
    Image.new("RGB", (16, 16), (128, 128, 128)).save(tmp_path / "a.tif")
    source = opened(tmp_path / "a.tif")
    assert (list(source.notes), source.read(0) / 255) == (
        ["tone-curve-assumed"],
        pytest.approx(0.21586, abs=1e-5),
    )
    source = opened(tmp_path / "a.tif", camera={"response": "linear"})
    assert (list(source.notes), source.read(0)) == ([], pytest.approx(128))


@pytest.mark.parametrize("developed", [False, True])
def test_a_16_bit_colour_tiff_clips_in_one_channel_and_may_have_a_tone_curve(tmp_path, developed):
    light = np.linspace(2000, 5000, 64)[:, None] * [1, 0.6, 0.5]
    picture = np.random.default_rng(0).poisson(light, (48, 64, 3)).clip(max=4094).astype("u2")
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes() if developed else None
    tifffile.imwrite(tmp_path / "a.tif", picture, photometric="rgb", iccprofile=profile)
    source = opened(tmp_path / "a.tif")
    np.testing.assert_array_equal(source.read(0) >= source.saturation, picture[..., 0] == 4094)
    assert ("tone-curve-assumed" in source.notes) == developed


@pytest.mark.parametrize(
    ("order", "drawn", "lit", "warned"),
    [(None, -1, True, True), (None, 1, True, False), (None, 1, False, True), ("BOTTOM-UP", 1, False, False)],
)
def test_a_mask_for_fits_frames_does_not_land_mirrored_in_silence(tmp_path, order, drawn, lit, warned):
    sample = np.zeros((24, 32), bool)
    sample[2:14, 4:28] = True
    frame = np.random.default_rng(0).poisson(np.where(sample | (not lit), 3000, 50)).astype("u2")
    write.fits(tmp_path / "a.fits", frame[:: -1 if order else 1], **({"ROWORDER": order} if order else {}))
    write.imagej_tiff(tmp_path / "mask.tif", 255 * sample[::drawn].astype("u1"))
    results = run(tmp_path / "a.fits", ["vint"], voltage__offset=0.4, sample__mask=str(tmp_path / "mask.tif"))
    np.testing.assert_array_equal(np.isfinite(results.maps["vint"].values[0]), sample)
    assert ("mask-orientation" in codes(results)) == warned
