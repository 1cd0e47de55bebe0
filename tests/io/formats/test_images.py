import pickle
import sys

import format_builders as write
import numpy as np
import pytest
import tifffile
from builders import VT, run
from format_builders import IMAGE_FILES, STACK, exposures, opened, pages
from matplotlib import colormaps
from PIL import Image

import lumimage
from lumimage.errors import InputError
from lumimage.model.flags import Flag


@pytest.mark.parametrize("name", IMAGE_FILES)
def test_every_format_gives_the_same_counts(tmp_path, name):
    IMAGE_FILES[name](tmp_path / name)
    source = pickle.loads(pickle.dumps(opened(tmp_path / name)))
    expected = STACK[:1] if name.endswith((".PNG", ".b16", ".img")) else STACK
    np.testing.assert_array_equal(pages(source), expected, strict=True)
    for rows in (slice(1, 4), slice(5, None), slice(None, None, 2)):
        np.testing.assert_array_equal(source.read(source.pages - 1, rows), expected[-1, rows])
    with pytest.raises(InputError, match="no page"):
        source.read(source.pages)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["i2", "i4", "f4", "f8"])
@pytest.mark.parametrize(
    ("name", "writer"), [("a.tif", write.tiff), ("a.npy", np.save), ("a.h5", write.hdf5)]
)
def test_signed_and_big_endian_values_keep_their_sign(tmp_path, name, writer, kind, order):
    signed = (STACK.astype(int) - 20_000).astype(order + kind)
    writer(tmp_path / name, signed)
    np.testing.assert_array_equal(pages(opened(tmp_path / name)), signed)


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_short_stack_that_its_writer_called_rgb_is_a_stack(tmp_path, count, compression):
    write.tiff(
        tmp_path / "a.tif", STACK[:count], photometric="rgb", planarconfig="separate", compression=compression
    )
    np.testing.assert_array_equal(pages(opened(tmp_path / "a.tif")), STACK[:count])


def test_a_thumbnail_is_no_frame(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(STACK[0], metadata=None)
        file.write(STACK[0, ::2, ::2], subfiletype=1, metadata=None)
    np.testing.assert_array_equal(pages(opened(tmp_path / "a.tif")), STACK[:1])


@pytest.mark.parametrize(
    ("name", "writer", "seconds", "pixel_um"),
    [
        ("a.ome.tif", write.ome_tiff, [0.01, 0.02, 0.03, 0.04], 50),
        ("a.tif", write.micro_manager_tiff, [0.01, 0.02, 0.03, 0.04], 50),
        (
            "a.tif",
            lambda p: write.tiff(p, imagej=True, resolution=(0.02, 0.02), metadata={"unit": "micron"}),
            [],
            50,
        ),
        ("a.tif", lambda p: write.tiff(p, resolution=(200, 200), resolutionunit="centimeter"), [], 50),
        ("a.tif", lambda p: write.tiff(p, resolution=(72, 72), resolutionunit="inch"), [], None),
        ("a.spe", write.spe_2, [0.25] * 4, None),
        ("a.spe", lambda p: write.spe_2(p, accumulations=4), [1.0] * 4, None),
        ("a.spe", write.spe_3, [0.25] * 4, None),
        ("a.img", write.hamamatsu, [0.0145], 50),
        ("a.fits", lambda p: write.fits(p, EXPTIME=0.25, XPIXSZ=6.5), [0.25] * 4, None),
        (
            "a.h5",
            lambda p: write.hdf5(p, attributes={"exposure_ms": 250, "pixel_size_mm": 0.05}),
            [0.25] * 4,
            50,
        ),
        ("a.h5", lambda p: write.hdf5(p, attributes={"exposure": 250}), [], None),
        ("a.npz", lambda p: np.savez(p, frames=STACK, exposure_s=[1, 2, 3, 4]), [1, 2, 3, 4], None),
    ],
)
def test_exposure_and_pixel_size_come_from_the_file(tmp_path, name, writer, seconds, pixel_um):
    writer(tmp_path / name)
    source = opened(tmp_path / name)
    assert exposures(source) == pytest.approx(seconds)
    assert source.pixel_size_um == pytest.approx(pixel_um)


def test_a_stated_bit_depth_shows_saturation_in_a_16_bit_file(tmp_path):
    frames = np.minimum(STACK[:1], 4095)
    write.micro_manager_tiff(tmp_path / "a.tif", frames, bits=12)
    maps = run(tmp_path / "a.tif", ["vint"], voltage__offset=0.4, sample__mask="none").maps
    np.testing.assert_array_equal(maps["flags"].values & Flag.SATURATED > 0, frames == 4095)
    assert maps["vint"].values[0, 0, 0] == pytest.approx(0.4 + VT * np.log(300 / 0.01), abs=1e-6)
    assert opened(tmp_path / "a.tif").saturation == 4095


def test_each_region_of_an_spe_file_skips_the_others_and_the_time_stamps(tmp_path):
    small = STACK[:, :2, :5] + 1
    write.spe_3(tmp_path / "a.spe", [small, STACK], stamp_bytes=32)
    assert "region-chosen" in opened(tmp_path / "a.spe").notes
    np.testing.assert_array_equal(pages(opened(tmp_path / "a.spe")), STACK)
    np.testing.assert_array_equal(pages(opened(tmp_path / "a.spe", frames={"region": 0})), small)
    with pytest.raises(InputError, match=r"frames\.region"):
        opened(tmp_path / "a.spe", frames={"region": 2})


def test_the_time_stamp_of_a_pco_camera_is_no_light(tmp_path):
    frame = np.full((10, 20), 500, np.uint16)
    frame[0, :14] = list(bytes.fromhex("00000001 2024 03 15 12 30 59 123456"))
    write.b16(tmp_path / "a.b16", frame)
    values = opened(tmp_path / "a.b16").read(0).ravel()
    assert np.isnan(values[:14]).all()
    assert (values[14:] == 500).all()


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_photographs_are_decoded_from_srgb(tmp_path, name):
    Image.new("RGB", (16, 16), (128, 128, 128)).save(tmp_path / name)
    assert opened(tmp_path / name).read(0) / 255 == pytest.approx(0.21586, abs=1e-5)
    assert opened(tmp_path / name, camera={"response": "linear"}).read(0) == pytest.approx(128)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
@pytest.mark.parametrize("colours", ["viridis", "jet", "inferno", "terrain"])
def test_false_colour_is_refused(tmp_path, cli, colours, name):
    ramp = np.add.outer(np.arange(128), np.arange(128)) / 254
    Image.fromarray(colormaps[colours](ramp, bytes=True)[..., :3]).save(tmp_path / name, quality=95)
    status, printed = cli("run", tmp_path / name, "--out", tmp_path / "out", "--set", "voltage.offset=0.4")
    assert (status, "false-colour" in printed, name in printed) == (2, True, True)


def test_a_tinted_photograph_is_not_false_colour(tmp_path):
    ramp = np.add.outer(np.arange(128), np.arange(128))[..., None] * np.array([0.9, 0.5, 0.8])
    Image.fromarray(ramp.astype(np.uint8)).save(tmp_path / "a.png")
    assert (np.diff(opened(tmp_path / "a.png").read(0)[::8, 0]) > 0).all()


@pytest.mark.parametrize(
    ("name", "module"),
    [("a.fits", "astropy.io.fits"), ("a.sif", "sif_parser"), ("a.dng", "rawpy"), ("a.wdf", "wdf")],
)
def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(b"SIMPLE")
    with pytest.raises(InputError, match=r"lumimage\[formats\]"):
        lumimage.open(tmp_path / name)
