"""What files state about exposure, gain, black level and colour mosaic."""

import errno
import json
import os
import pickle
from pathlib import Path

import format_builders as write
import h5py
import numpy as np
import pytest
from builders import VT, codes, run
from format_builders import STACK, exposures, opened
from hypothesis import given, settings, strategies as st
from PIL import Image

import lumimage
from lumimage.errors import InputError
from lumimage.io.formats._support import guard

SCENE = np.linspace(0.05, 1, 72) * np.linspace(0.7, 1, 48)[:, None]
FRAME = np.rint(256 + 3000 * SCENE).astype("u2")
SENSITIVITY = {"R": 1.4, "G": 1.0, "B": 0.6}
QUAD, X_TRANS = "RRGG/RRGG/GGBB/GGBB", "GGRGGB/GGBGGR/BRGRBG/GGBGGR/GGRGGB/RBGBRG"


def measurement(folder, rows, columns=""):
    """Each row is a file's name, its kind, and the cells of the further columns."""
    lines = [
        f"{row[0]},{row[1]},{0.6 + number / 50 if row[1] == 'signal' else ''},{','.join(map(str, row[2:]))}"
        for number, row in enumerate(rows)
    ]
    text = "\n".join([f"file,kind,voltage_V,{columns}", *lines, ""])
    (folder / "frames.csv").write_text(text if columns else text.replace(",\n", "\n"), encoding="utf-8")
    return lumimage.open(folder)


def outcomes(found):
    return {check.name: check.outcome for check in found.findings.checks}


def picamera2(path, seconds, iso=100):
    tags = [(34855, "H", 1, iso, True)]
    write.dng(path, FRAME, seconds=(1, int(1 / seconds)), model="PiDNG / PiCamera2", more=tags)


def picture(path, iso=100, f_number=2.8, seconds=0.1):
    exif = Image.Exif()
    exif[0x8769] = {0x8827: iso, 0x829D: f_number, 0x829A: seconds}
    Image.new("L", (8, 8), 100).save(path, exif=exif)


def thorlabs(path, frame, microseconds, bits=12, more=()):
    write.tiff(
        path, frame, extratags=[(32768, "I", 1, bits, False), (32769, "I", 1, microseconds, False), *more]
    )


def micro_manager(path, gain):
    tag = {"Core-Camera": "Cam", "Cam-Gain": str(gain), "Lamp-Gain": str(gain + len(path.name))}
    write.tiff(path, FRAME, metadata=None, extratags=[(51123, "s", 0, json.dumps(tag), False)])


def filters(pattern, shape=SCENE.shape):
    block = np.array([[SENSITIVITY[colour] for colour in row] for row in pattern.split("/")])
    return np.tile(block / block.mean(), np.floor_divide(shape, block.shape))


@pytest.mark.parametrize(("seconds", "doubted"), [(0.6, True), (0.35, True), (0.095, True), (0.0101, False)])
def test_a_raspberry_pis_long_exposure_is_doubted_until_the_table_gives_it(tmp_path, seconds, doubted):
    picamera2(tmp_path / "a.dng", seconds)
    assert outcomes(measurement(tmp_path, [("a.dng", "signal")])).get("exposure-doubtful") == (
        "unchecked" if doubted else None
    )
    told = measurement(tmp_path, [("a.dng", "signal", seconds)], "exposure_s")
    assert (told.frames[0].exposure_s, codes(told.findings)) == (seconds, set())
    wrong = measurement(tmp_path, [("a.dng", "signal", 2 * seconds)], "exposure_s")
    assert codes(wrong.findings) == {"header-mismatch"}


def test_a_raspberry_pis_exposure_of_over_a_second_is_asked_for(tmp_path):
    picamera2(tmp_path / "a.dng", 1.5)
    picamera2(tmp_path / "b.dng", 0.01)
    with pytest.raises(InputError, match=r"a\.dng states only that its exposure is over 1 s.*exposure_s"):
        measurement(tmp_path, [("a.dng", "signal"), ("b.dng", "signal")])
    assert not measurement(
        tmp_path, [("a.dng", "signal", 1.5), ("b.dng", "signal", "")], "exposure_s"
    ).findings.warnings
    assert (
        "at least 1"
        in measurement(tmp_path, [("a.dng", "signal", 0.5)], "exposure_s").findings.warnings[0].message
    )


def test_another_cameras_half_second_is_believed(tmp_path):
    write.dng(tmp_path / "a.dng", FRAME, seconds=(1, 2))
    found = lumimage.open(tmp_path / "a.dng")
    assert (found.frames[0].exposure_s, codes(found.findings)) == (0.5, set())


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("a.dng", lambda path: write.dng(path, FRAME, seconds=(0, 10**6))),
        ("a.dng", lambda path: write.dng(path, FRAME, seconds=(0, 0))),
        ("a.tif", lambda path: write.tiff(path, FRAME, extratags=[(33434, "2I", 1, (5, 0), True)])),
        ("a.tif", lambda path: thorlabs(path, FRAME, 0)),
        ("a.jpg", lambda path: picture(path, seconds=0.0)),
        ("a.fits", lambda path: write.fits(path, FRAME, EXPTIME=-1.0)),
        ("a.fits", lambda path: write.fits(path, FRAME, EXPTIME=1e30)),
        ("a.h5", lambda path: write.hdf5(path, FRAME, {"exposure_s": np.nan})),
        ("a.npz", lambda path: np.savez(path, frames=FRAME, exposure_ms=0)),
        ("a.sif", lambda path: write.sif(path, STACK[:1], seconds=0)),
    ],
)
def test_an_impossible_exposure_is_named_and_not_used(tmp_path, name, writer):
    writer(tmp_path / name)
    found = lumimage.open(tmp_path / name)
    assert (found.frames[0].exposure_s, outcomes(found)["no-exposure"]) == (None, "unchecked")
    assert not codes(measurement(tmp_path, [(name, "signal", 2)], "exposure_s").findings)


@pytest.mark.parametrize(("other", "doubted"), [(0.50001, False), (0.0, False), (500.0, True)])
def test_two_cards_that_disagree_leave_the_exposure_in_doubt(tmp_path, other, doubted):
    write.fits(tmp_path / "a.fits", FRAME, EXPTIME=0.5, EXPOSURE=other)
    source = opened(tmp_path / "a.fits")
    assert (exposures(source), "exposure-doubtful" in source.notes) == ([0.5], doubted)


def test_thorlabs_tags_give_the_exposure_and_the_clip_level(tmp_path):
    for name, volts, microseconds in (("a.tif", 0, 400_000), ("b.tif", 0.02, 100_000)):
        thorlabs(
            tmp_path / name,
            np.full((8, 8), round(np.exp(volts / VT) * microseconds / 200), "u2"),
            microseconds,
        )
    measurement(tmp_path, [("a.tif", "signal"), ("b.tif", "signal")])
    vint = run(tmp_path, ["vint"], voltage__offset=0.3, sample__mask="none").maps["vint"].values
    np.testing.assert_allclose(vint[1] - vint[0], 0.02, atol=5e-5)
    source = opened(tmp_path / "a.tif")
    assert (exposures(source), source.saturation, source.notes) == ([0.4], 4095, {})


def test_private_tags_of_another_scheme_are_not_trusted(tmp_path):
    thorlabs(tmp_path / "a.tif", FRAME, 5, bits=1)
    assert opened(tmp_path / "a.tif").header == ()
    thorlabs(tmp_path / "a.tif", FRAME, 5, more=[(32770, "I", 1, 1, False)])
    assert "exposure-doubtful" in opened(tmp_path / "a.tif").notes


GAINS = {
    "pi.dng": lambda path, gain: picamera2(path, 0.01, gain),
    "exif.jpg": picture,
    "exif.png": picture,
    "first directory.tif": lambda path, gain: write.tiff(
        path, FRAME, extratags=[(34855, "H", 1, gain, True)]
    ),
    "micro-manager.tif": micro_manager,
    "gain.fits": lambda path, gain: write.fits(path, FRAME, GAIN=gain),
    "em gain.fits": lambda path, gain: write.fits(path, FRAME, compressed=True, EMGAIN=str(gain)),
    "electrons.fits": lambda path, gain: write.fits(path, FRAME, EGAIN=100 / gain),
    "attribute.h5": lambda path, gain: write.hdf5(path, FRAME, {"Gain": gain}),
    "named.npz": lambda path, gain: np.savez(path, frames=FRAME, analog_gain=gain / 100),
    "cube.hdr": lambda path, gain: write.envi(path, more=f"gain = {gain}\n"),
}


@pytest.mark.parametrize("name", GAINS)
def test_a_change_of_gain_biases_every_map_unless_the_table_gives_it(tmp_path, name):
    for prefix, gain in (("a", 800), ("bb", 801), ("c", 400)):
        GAINS[name](tmp_path / f"{prefix}{name}", gain)

    def changed(*rows, columns=""):
        found = measurement(tmp_path, [(prefix + name, *cells) for prefix, *cells in rows], columns)
        return next((c for c in found.findings.checks if c.name == "camera-setting-changed"), None)

    assert not changed(("a", "signal"), ("bb", "signal"))
    check = changed(("a", "signal"), ("c", "signal"))
    assert (check.outcome, "gain_dB" in check.cure) == ("biased", True)
    assert changed(("a", "signal"), ("c", "dark"))
    assert not changed(("a", "signal", 2), ("c", "signal", 1), ("bb", "dark", 2), columns="gain")
    assert changed(("a", "signal", 2), ("c", "dark", ""), columns="gain")
    assert "correct it" in changed(("a", "signal", 2), ("c", "signal", 2), columns="gain").cure


@pytest.mark.parametrize(
    ("first", "second", "kind", "cure"),
    [
        ({"GAIN": 0}, {"GAIN": 60}, "signal", "gain_dB"),
        ({"GAIN": 100}, {"GAIN": 102}, "signal", "gain_dB"),
        ({"GAIN": "Low"}, {"GAIN": "High"}, "signal", "gain_dB"),
        ({"OFFSET": 10}, {"OFFSET": 30}, "dark", "camera.offset_counts"),
        ({"BLKLEVEL": 0}, {"BLKLEVEL": 0}, "dark", None),
        ({"ISOSPEED": 0}, {"ISOSPEED": 100}, "signal", None),
        ({"FNUMBER": 11}, {"FNUMBER": 11.3}, "signal", None),
        ({"FNUMBER": 11}, {"FNUMBER": 13}, "signal", "aperture"),
        ({"FNUMBER": 11}, {"FNUMBER": 13}, "dark", None),
    ],
)
def test_which_differences_between_settings_count(tmp_path, first, second, kind, cure):
    write.fits(tmp_path / "a.fits", FRAME, EXPTIME=1, **first)
    write.fits(tmp_path / "b.fits", FRAME, EXPTIME=1, **second)
    warnings = measurement(tmp_path, [("a.fits", "signal"), ("b.fits", kind)]).findings.warnings
    assert [cure in one.message for one in warnings] == ([True] if cure else [])


def test_the_gains_of_spectrograph_cameras_are_read(tmp_path):
    write.spe_2(path := tmp_path / "a.spe")
    content = bytearray(path.read_bytes())
    content[198] = 3
    path.write_bytes(content)
    assert opened(path).header[0] == {"exposure_s": 0.25, "gain_setting": 3}


def test_a_gain_for_each_frame_of_a_stack(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"], file["gain"] = STACK, [1, 1, 2, 2]
    assert "camera-setting-changed" in codes(lumimage.open(tmp_path / "a.h5").findings)


@pytest.mark.parametrize("pattern", ["GR/BG", QUAD, X_TRANS])
def test_any_pattern_of_a_dng_is_taken_out(tmp_path, pattern):
    write.dng(tmp_path / "a.dng", np.rint(256 + 5000 * SCENE * filters(pattern)), pattern=pattern)
    source = pickle.loads(pickle.dumps(opened(tmp_path / "a.dng")))
    np.testing.assert_allclose(source.read(0), 5000 * SCENE, rtol=0.01)
    side = pattern.count("/") + 1
    blocks = (5000 * SCENE * filters(pattern)).reshape(48 // side, side, -1, side).sum((1, 3))
    np.testing.assert_allclose(
        opened(tmp_path / "a.dng", frames={"mosaic": "sum"}).read(0), blocks, rtol=2e-3
    )


def test_each_pixel_of_a_large_block_has_its_own_black_level(tmp_path):
    black = 250 + 3 * np.arange(16)
    write.dng(tmp_path / "a.dng", np.tile(black.reshape(4, 4), (12, 18)), black=tuple(black), pattern=QUAD)
    assert not opened(tmp_path / "a.dng").read(0).any()


MOSAICS = {
    "a.fits": lambda path, counts: write.fits(path, counts, BAYERPAT="RGGB"),
    "upside down.fits": lambda path, counts: write.fits(
        path, counts[::-1], BAYERPAT="RGGB", ROWORDER="BOTTOM-UP"
    ),
    "unnamed.fits": lambda path, counts: write.fits(path, counts.astype("f4"), BAYERPAT="VALID"),
    "a.h5": lambda path, counts: write.hdf5(path, counts, {"PixelFormat": "BayerRG12"}),
    "a.tif": lambda path, counts: write.tiff(
        path, counts, extratags=[(33421, "H", 2, (2, 2), True), (33422, "B", 4, (0, 1, 1, 2), True)]
    ),
}


@pytest.mark.parametrize("name", MOSAICS)
@pytest.mark.parametrize("offset", [None, 500])
def test_a_mosaic_on_an_offset_leaves_no_pattern_in_bright_or_dim_parts(tmp_path, name, offset):
    MOSAICS[name](tmp_path / name, np.rint(500 + 5000 * SCENE * filters("RG/GB")).astype("u2"))
    MOSAICS[name](tmp_path / f"dark {name}", np.full(SCENE.shape, 500, "u2"))
    measurement(tmp_path, [(name, "signal", 1), (f"dark {name}", "dark", 1)], "exposure_s")
    told = {"camera__offset_counts": offset} if offset else {}
    results = run(tmp_path, ["vint"], voltage__offset=0.3, sample__mask="none", **told)
    light = 5000 * (SCENE if offset else SCENE.reshape(24, 2, 36, 2).sum((1, 3)))
    np.testing.assert_allclose(results.maps["vint"].values[0], 0.3 + VT * np.log(light), atol=7e-4)
    assert ("mosaic-summed" in codes(results)) == (offset is None)


@settings(max_examples=12)
@given(pattern=st.sampled_from(["RG/GB", QUAD]), top=st.integers(0, 3), left=st.integers(0, 3))
def test_a_cropped_mosaic_need_not_start_as_its_header_says(tmp_path_factory, pattern, top, left):
    path = tmp_path_factory.mktemp("mosaic") / "a.fits"
    counts = np.rint(100 + 5000 * SCENE * filters(pattern)).astype("u2")[top:, left:]
    write.fits(path, counts, BAYERPAT=pattern.replace("/", ""))
    values = opened(path, camera={"offset_counts": 100}).read(0)
    np.testing.assert_allclose(values - 100, 5000 * SCENE[top:, left:], rtol=0.01)


@pytest.mark.parametrize("camera", [{}, {"offset_counts": 0}])
def test_a_clipped_colour_stays_clipped(tmp_path, camera):
    counts = np.random.default_rng(0).poisson(4000 * SCENE * filters("RG/GB")).clip(max=4095).astype("u2")
    write.fits(tmp_path / "a.fits", counts, BAYERPAT="RGGB")
    source, clipped = opened(tmp_path / "a.fits", camera=camera), counts == 4095
    expected = clipped if camera else clipped.reshape(24, 2, 36, 2).any((1, 3))
    np.testing.assert_array_equal(source.read(0) >= source.saturation, expected)


def test_blocks_are_not_added_up_unasked_where_a_setting_describes_single_pixels(tmp_path):
    write.fits(tmp_path / "a.fits", FRAME, BAYERPAT="GRBG")
    with pytest.raises(InputError, match=r"a\.fits.*GR/BG.*camera\.offset_counts"):
        opened(tmp_path / "a.fits", sample={"pixel_size_um": 20})
    assert opened(tmp_path / "a.fits", sample={"pixel_size_um": 40}, frames={"mosaic": "sum"}).notes == {}


@pytest.mark.parametrize("card", ["NONE", "INVALID", "MONO", ""])
def test_a_grey_camera_has_no_mosaic(tmp_path, card):
    write.fits(tmp_path / "a.fits", FRAME, BAYERPAT=card)
    np.testing.assert_array_equal(opened(tmp_path / "a.fits").read(0), FRAME)


@pytest.mark.parametrize("mosaic", ["balance", "sum"])
def test_a_stated_offset_is_not_subtracted_on_top_of_a_raw_files_black_level(tmp_path, mosaic):
    write.dng(tmp_path / "a.dng", np.rint(256 + 5000 * SCENE * filters("RG/GB")))
    plain, told, wrong = (
        run(
            tmp_path / "a.dng",
            ["vint"],
            voltage__offset=0.3,
            sample__mask="none",
            frames__mosaic=mosaic,
            **more,
        )
        for more in ({}, {"camera__offset_counts": 256}, {"camera__offset_counts": 3})
    )
    np.testing.assert_allclose(told.maps["vint"], plain.maps["vint"], atol=1e-6)
    assert ["black-level-mismatch" in codes(one) for one in (told, wrong)] == [False, True]


@pytest.mark.parametrize("number", [errno.EMFILE, errno.EIO, errno.ENOMEM])
@pytest.mark.parametrize("name", ["a.b16", "a.npy", "a.dng"])
def test_a_read_that_the_system_refuses_is_not_blamed_on_the_file(tmp_path, monkeypatch, name, number):
    {
        "a.b16": write.b16,
        "a.npy": lambda path: np.save(path, FRAME),
        "a.dng": lambda path: write.dng(path, FRAME),
    }[name](tmp_path / name)
    opened(tmp_path / name)

    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    with monkeypatch.context() as patch, pytest.raises(InputError) as refusal:
        patch.setattr(Path, "open", refuse)
        opened(tmp_path / name)
    assert f"{name}: the system refused to read it ({os.strerror(number)})" in str(refusal.value)


@pytest.mark.parametrize(("number", "said"), [(errno.EMFILE, "open files"), (errno.EINVAL, "corrupt")])
def test_the_systems_cause_is_found_behind_a_librarys_error(number, said):
    with pytest.raises(InputError, match=said), guard.refusing(Path("a.tif")):
        raise ValueError("no header") from OSError(number, os.strerror(number))


@pytest.mark.parametrize("name", ["frames.csv", "rig.lumcal"])
def test_nor_is_a_table_or_a_calibration_blamed(tmp_path, monkeypatch, name):
    write.tiff(tmp_path / "a.tif", FRAME)
    write.hdf5(tmp_path / "rig.lumcal")
    measurement(tmp_path, [("a.tif", "signal")])
    usual = Path.open

    def refuse(path, *arguments, **options):
        if path.name == name:
            raise OSError(errno.EMFILE, "Too many open files")
        return usual(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(InputError, match=f"{name}: the system refused.*limit on open files"):
        lumimage.open(tmp_path, overrides={"calibration.file": str(tmp_path / "rig.lumcal")})


def test_a_package_that_fails_to_load_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "broken_reader.py").write_text("raise ImportError('DLL load failed')", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"installed but fails to load \(DLL load failed"):
        guard.optional_reader(Path("a.dng"), "broken_reader")
