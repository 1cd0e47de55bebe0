"""Photographs are decoded once, however often the calibration looks at them."""

import numpy as np
from damaged_samples import module, noisy
from PIL import Image

import lumimage
from lumimage.calibration.camera.photographs import read_photograph
from lumimage.io.formats._picture import PictureSource


def photograph(folder, seed=0, brightness=1.0):
    folder.mkdir(exist_ok=True)
    grey = 255 * (noisy(brightness * module(), seed) / 10_000) ** (1 / 2.2)
    Image.fromarray(grey.round().astype(np.uint8)).save(folder / "module.jpg", quality=90)
    return folder


def test_a_comparison_decodes_each_picture_once(tmp_path, monkeypatch):
    sides = [lumimage.open(photograph(tmp_path / str(n), n)) for n in range(2)]
    decoded, read = [], PictureSource.read
    monkeypatch.setattr(
        PictureSource, "read", lambda own, *more: decoded.append(own.path) or read(own, *more)
    )
    assert abs(lumimage.compare(*sides, align="none").summary["results"]["vint_change_V"]) < 1e-4
    assert len(decoded) == len(set(decoded)) == 2


def test_a_picture_that_has_changed_is_read_again(tmp_path):
    frame = lumimage.open(photograph(tmp_path)).frames[0]
    bright = read_photograph(frame, keep=True).mean()
    photograph(tmp_path, brightness=0.5)
    assert read_photograph(frame, keep=True).mean() < 0.6 * bright
