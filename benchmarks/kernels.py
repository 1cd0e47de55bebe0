"""Steps on images in memory."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import lumimage
from benchmarks.series import VT
from benchmarks.timing import Outcome, medians, speedup, within
from lumimage.steps import correct_frame, fit_local_diode, flat_factor

SHAPE = (2048, 2048)


def _frames() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A raw frame, an averaged dark, and an averaged flat less its dark."""
    rng = np.random.default_rng(0)
    dark, flat = rng.normal(400, 2, SHAPE), rng.normal(30_000, 300, SHAPE)
    return rng.normal(dark + 0.7 * flat, 100).astype(np.uint16), dark, flat


def correction(_: Path) -> Iterator[Outcome]:
    import ccdproc
    from astropy import log, units as u

    log.setLevel("ERROR")
    raw, dark, flat = _frames()
    raw_ccd, dark_ccd, flat_ccd = (ccdproc.CCDData(image, unit="adu") for image in (raw, dark, flat))
    # Each side gets its masters ready-made: ccdproc the flat's mean, lumimage its factor.
    dark32, factor, mean = dark.astype(np.float32), flat_factor(flat), flat.mean()

    def peer() -> np.ndarray:
        net = ccdproc.subtract_dark(raw_ccd, dark_ccd, dark_exposure=1 * u.s, data_exposure=1 * u.s)
        return ccdproc.flat_correct(net, flat_ccd, norm_value=mean).data

    def own() -> np.ndarray:
        return correct_frame(raw, dark32, factor)

    ours, theirs = medians(own, peer, rounds=21)
    accuracy = within("relative", abs(own() / peer() - 1).max(), 1e-5)
    yield speedup("Dark and flat correction, 4 megapixels", ours, "ccdproc", theirs, 3, accuracy)


def live_frame(scratch: Path) -> Iterator[Outcome]:
    raw, dark, flat = _frames()
    live = lumimage.Live(scratch / "rig", overrides={"voltage.offset": 0.4})
    live.push(dark, kind="dark", exposure_s=0.5)
    live.push(dark + flat, kind="flat", exposure_s=0.5)
    live.push(raw, exposure_s=0.5, suns=1)
    flat /= flat.mean()

    def own() -> np.ndarray:
        return live.preview(raw, exposure_s=0.5, suns=1).vint

    def without_numba() -> np.ndarray:
        with mock.patch("lumimage.live.previewer._compiled_pass", lambda: None):
            return own()

    def peer() -> np.ndarray:
        return VT * np.log((raw - dark) / flat / 0.5) + 0.4

    ours, plain, theirs = medians(own, without_numba, peer, rounds=41)
    accuracy = within("Vint", 1e6 * abs(own() - peer()).max(), 1, "µV")
    outcome = speedup("One live frame of 4 megapixels to Vint", ours, "NumPy expression", theirs, 4, accuracy)
    yield replace(outcome, figure=f"{outcome.figure}; {theirs / plain:.1f} without Numba")


def local_diode(_: Path) -> Iterator[Outcome]:
    rng = np.random.default_rng(0)
    light = np.repeat([40.0, 20.0, 0.0], 4)
    vext = np.tile([0.60, 0.62, 0.64, 0.66], 3)
    rs, j0 = rng.uniform(0.5, 1.5, 4096), rng.uniform(1e-13, 4e-13, 4096)
    junction = np.full((vext.size, rs.size), 0.72)
    for _step in range(60):
        diode = j0 * np.exp(junction / VT)
        junction -= (junction - vext[:, None] - rs * (1e-3 * light[:, None] - diode)) / (1 + rs * diode / VT)
    clean = np.tile(1e-6 * np.exp(junction / VT).astype(np.float32), 1024).reshape(-1, *SHAPE)
    net = clean + np.sqrt(clean) * rng.standard_normal(clean.shape, np.float32)

    def peer() -> tuple[np.ndarray, np.ndarray]:
        n = net.reshape(len(net), -1).T.astype(float)
        terms = np.stack(np.broadcast_arrays(1.0, 1e-3 * light, -n), axis=-1)
        weighted = (terms * (n**2 / clean.reshape(len(net), -1).T)[..., None]).swapaxes(1, 2)
        level, slope, drop = np.linalg.solve(weighted @ terms, weighted @ (VT * np.log(n) - vext)[..., None])[
            ..., 0
        ].T
        return slope.reshape(SHAPE), (drop * np.exp(level / VT) / slope).reshape(SHAPE)

    def own() -> tuple[np.ndarray, np.ndarray]:
        maps = fit_local_diode(net, clean, vext, light, VT)
        return maps["rs_local"], maps["j0"]

    ours, theirs = medians(own, peer, rounds=5)
    accuracy = within("relative", abs(np.divide(own(), peer()) - 1).max(), 1e-3)
    yield speedup(
        "`rs_local` and `j0`, 12 images of 4 megapixels", ours, "batched `linalg.solve`", theirs, 5, accuracy
    )
