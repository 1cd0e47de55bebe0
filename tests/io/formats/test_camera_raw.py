import pickle

import format_builders as write
import numpy as np
import pytest
import tifffile
from builders import VT, codes, run
from format_builders import exposures, opened

from lumimage.errors import InputError

SCENE = np.linspace(0.4, 1, 64) * np.linspace(0.7, 1, 48)[:, None]


def mosaic(red, green, blue):
    return np.tile([[red, green], [green, blue]], (24, 32))


def test_a_dng_gives_the_maps_of_the_same_counts_in_a_tiff(tmp_path):
    rng, maps = np.random.default_rng(0), {}
    scene = SCENE * np.where(np.arange(48) % 8, 1, 0.5)[:, None]
    frames = [
        (256 + rng.poisson(12 + top * scene) - 9).clip(max=16383).astype("u2")
        for top in (0, 900, 4000, 17_000)
    ]
    rows = ["dark,,,0", "signal,0.58,20,1", "signal,0.64,0,1", "signal,0.70,-30,1"]
    for ending, writer in (("dng", write.dng), ("tif", write.tiff)):
        (folder := tmp_path / ending).mkdir()
        for number, frame in enumerate(frames):
            writer(folder / f"{number}.{ending}", frame)
        # The DNG's exposure comes from the file.
        seconds = "" if ending == "dng" else "0.25"
        table = "".join(f"{number}.{ending},{row},{seconds}\n" for number, row in enumerate(rows))
        (folder / "frames.csv").write_text(
            f"file,kind,voltage_V,current_mA_cm2,suns,exposure_s\n{table}", encoding="utf-8"
        )
        results = run(folder, ["vint", "vint_sigma", "rs"], camera__gain_e_per_count=1)
        assert "saturated" in codes(results)
        maps[ending] = results.maps
    assert np.isfinite(maps["dng"]["vint"].values).mean() > 0.85  # The dim rows may be left out as fingers.
    for name in ("vint", "vint_sigma", "rs", "flags"):
        np.testing.assert_allclose(maps["dng"][name], maps["tif"][name], rtol=1e-5)


def test_levels_and_exposure_come_from_the_file(tmp_path):
    light = np.random.default_rng(0).poisson(4500 * SCENE)
    black = np.tile([[250, 260], [270, 280]], (24, 32))
    write.dng(tmp_path / "Größe.DNG", light + black, black=(250, 260, 270, 280), white=4095, seconds=0.008)
    source = pickle.loads(pickle.dumps(opened(tmp_path / "Größe.DNG")))
    clipped = light + black >= 4095
    np.testing.assert_array_equal(source.read(0) >= source.saturation, clipped)
    np.testing.assert_array_equal(source.read(0)[~clipped], light[~clipped])
    np.testing.assert_array_equal(source.read(0, slice(3, 9)), source.read(0)[3:9])
    assert exposures(source) == [0.008]


def test_a_sensor_that_clips_below_its_stated_white_level(tmp_path):
    stored = np.random.default_rng(0).poisson(18_000 * SCENE).clip(max=15_280)
    write.dng(tmp_path / "a.dng", stored)
    source = opened(tmp_path / "a.dng")
    np.testing.assert_array_equal(source.read(0) >= source.saturation, stored == 15_280)


@pytest.mark.parametrize("sensitivity", [(1.5, 1, 0.5), (1.04, 1, 0.96), (2.8, 0.5, 0.2)])
def test_the_colours_leave_no_pattern_in_the_voltage(tmp_path, sensitivity):
    write.dng(tmp_path / "a.dng", np.rint(256 + 5000 * SCENE * mosaic(*sensitivity)))
    for way, light in (("balance", 5000 * SCENE), ("sum", 5000 * SCENE.reshape(24, 2, 32, 2).sum((1, 3)))):
        maps = run(
            tmp_path / "a.dng", ["vint"], voltage__offset=0.4, sample__mask="none", frames__mosaic=way
        ).maps
        np.testing.assert_allclose(maps["vint"].values[0], 0.4 + VT * np.log(light / 0.25), atol=4e-4)


def test_a_blind_colour_is_not_scaled_up(tmp_path):
    write.dng(tmp_path / "a.dng", 256 + 5000 * SCENE * mosaic(3, 0.5, 0.01))
    with pytest.raises(InputError, match=r'a\.dng.*frames\.mosaic = "sum"'):
        opened(tmp_path / "a.dng").read(0)


@pytest.mark.parametrize("colours", [1, 3])
def test_a_dng_without_a_mosaic(tmp_path, colours):
    light = np.rint(3000 * SCENE)
    stored = np.stack([256 + light] * colours, -1).squeeze()
    write.dng(tmp_path / "a.dng", stored, black=(256,) * colours, mosaic=False)
    np.testing.assert_array_equal(opened(tmp_path / "a.dng").read(0), colours * light)


@pytest.mark.parametrize("noise", [1, 3, 100])
def test_a_dark_frame_with_an_uneven_black_level_is_left_as_it_is(tmp_path, noise):
    counts = np.rint(np.random.default_rng(0).normal(noise * np.tile(mosaic(1.5, 0.3, -0.5), (4, 4)), noise))
    write.dng(tmp_path / "a.dng", 2048 + counts, black=(2048,) * 4)
    np.testing.assert_array_equal(opened(tmp_path / "a.dng").read(0), counts)


def test_a_dng_with_a_thumbnail_a_border_and_compressed_tiles(tmp_path):
    light = np.rint(5000 * SCENE)
    stored = np.pad(light * mosaic(1.5, 1, 0.5), ((8, 8), (16, 16))).astype("u2") + 256
    camera = [
        (271, "s", 0, "Simulated", True),
        (272, "s", 0, "Camera", True),
        (50706, "B", 4, (1, 4, 0, 0), True),
    ]
    sensor = [(33421, "H", 2, (2, 2), True), (33422, "B", 4, (0, 1, 1, 2), True), (50714, "H", 1, 256, True)]
    sensor += [(50717, "H", 1, 16383, True), (50829, "H", 4, (8, 16, 56, 80), True)]
    lossless = {
        "compression": "jpeg",
        "compressionargs": {"lossless": True, "bitspersample": 16},
        "bitspersample": 16,
    }
    with tifffile.TiffWriter(tmp_path / "a.dng") as file:
        file.write(np.zeros((8, 8, 3), "u1"), subfiletype=1, subifds=1, metadata=None, extratags=camera)
        file.write(stored, photometric="cfa", tile=(32, 32), metadata=None, extratags=sensor, **lossless)
    np.testing.assert_allclose(opened(tmp_path / "a.dng").read(0), light, rtol=2e-3)
    (tmp_path / "a.dng").write_bytes((tmp_path / "a.dng").read_bytes()[:-50])
    with pytest.raises(InputError, match="cut off"):
        opened(tmp_path / "a.dng")
