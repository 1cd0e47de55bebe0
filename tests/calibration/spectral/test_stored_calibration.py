"""``lumimage calibrate``, and the measurements that name its file."""

import shutil
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from builders import codes, run, write_folder
from hypothesis import given, settings, strategies as st
from rig_builders import QFLS, WAVELENGTH, write_plain_rig, write_spectral_rig

from lumimage.cli import main
from lumimage.errors import InputError
from lumimage.io.calibration_file import read_calibration


def calibrate(folder):
    """The folder is then removed, so the file must hold all that is needed."""
    out = folder.with_suffix(".lumcal")
    assert main(["calibrate", str(folder), "--out", str(out)]) == 0
    shutil.rmtree(folder)
    return str(out)


@pytest.fixture(scope="module")
def spectral(tmp_path_factory):
    return calibrate(write_spectral_rig(tmp_path_factory.mktemp("stored") / "rig", ["lamp", "laser"]))


@pytest.mark.parametrize(
    "options",
    [{}, {"pixels": np.s_[:1, :1]}, {"form": "filters", "wavelength": np.arange(780.0, 1330, 6)}],
    ids=["cube", "spectrum", "filters"],
)
def test_a_stored_calibration_gives_the_maps_of_its_frames(tmp_path, options):
    file = calibrate(write_spectral_rig(tmp_path / "rig", ["lamp", "laser"], **options))
    stored = run(
        write_spectral_rig(tmp_path / "sample", ["signal"], **options),
        ["qfls", "qfls_sigma"],
        calibration__file=file,
    )
    direct = run(write_spectral_rig(tmp_path / "all", **options), ["qfls", "qfls_sigma"])
    for name in ("qfls", "qfls_sigma"):
        np.testing.assert_allclose(stored.maps[name], direct.maps[name], rtol=1e-4, equal_nan=False)
    assert any("rig.lumcal" in sentence for sentence in stored.summary["assumptions"])


def test_a_plain_camera(tmp_path):
    file = calibrate(write_plain_rig(tmp_path / "rig", ["flat", "laser"]))
    results = run(
        write_plain_rig(tmp_path / "sample", ["signal"], seed=1), ["implied_voc"], calibration__file=file
    )
    np.testing.assert_allclose(results.maps["implied_voc"][0], QFLS, atol=0.001)


@pytest.mark.parametrize(("darks", "flats"), [(8, 4), (8, 1), (8, 0), (1, 2)])
def test_stored_darks_and_flats_give_the_same_values_and_uncertainties(tmp_path, darks, flats):
    rng = np.random.default_rng(0)
    pattern, sensitivity = rng.normal(300, 8, (48, 48)), rng.normal(1, 0.05, (48, 48))

    def row(kind, light):
        counts = rng.poisson(2 * light * sensitivity) / 2 + rng.normal(pattern, 5)
        return {"image": np.rint(counts).astype(np.uint16), "kind": kind, "exposure_s": 1.0}

    rig = [row("dark", 0) for _ in range(darks)] + [row("flat", 2e4) for _ in range(flats)]
    signal = [row("signal", 100) | {"suns": 1} for _ in range(2)]
    text = "[voltage]\noffset = 0.4\n[sample]\nmask = 'none'"
    direct = run(write_folder(tmp_path / "all", rig + signal, text))
    file = calibrate(write_folder(tmp_path / "rig", rig))
    stored = run(write_folder(tmp_path / "sample", signal, text), calibration__file=file)
    np.testing.assert_allclose(stored.maps["vint"], direct.maps["vint"], atol=1e-6, equal_nan=False)
    np.testing.assert_allclose(
        stored.maps["vint_sigma"], direct.maps["vint_sigma"], rtol=0.03, equal_nan=False
    )
    assert codes(stored) == codes(direct)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pixels": np.s_[:8, :]}, "10 x 12 pixels, but .* has 8 x 12"),
        ({"wavelength": WAVELENGTH[::2]}, "not as wide"),
    ],
)
def test_a_calibration_that_does_not_fit_is_refused(tmp_path, spectral, options, message):
    with pytest.raises(InputError, match=message):
        run(write_spectral_rig(tmp_path / "sample", ["signal"], **options), calibration__file=spectral)


def test_a_calibration_of_too_few_wavelengths_is_refused(tmp_path):
    file = calibrate(write_spectral_rig(tmp_path / "rig", ["lamp", "laser"], WAVELENGTH[WAVELENGTH < 1040]))
    with pytest.raises(InputError, match="outside that wavelength range"):
        run(write_spectral_rig(tmp_path / "sample", ["signal"]), calibration__file=file)


def test_a_calibration_of_spectra_does_not_serve_a_plain_camera(tmp_path, spectral):
    with pytest.raises(InputError, match="is for spectra"):
        run(write_plain_rig(tmp_path, ["signal"]), calibration__file=spectral)


def test_a_later_format_asks_for_an_upgrade(tmp_path, spectral):
    with h5py.File(later := shutil.copy(spectral, tmp_path), "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade lumimage"):
        run(write_spectral_rig(tmp_path / "sample", ["signal"]), calibration__file=later)


def test_another_file_is_never_overwritten(tmp_path, cli):
    folder = write_plain_rig(tmp_path / "rig", ["flat"])
    before = (folder / "qe.csv").read_bytes()
    status, printed = cli("calibrate", folder, "--out", folder / "qe.csv")
    assert (status, "left alone" in printed, (folder / "qe.csv").read_bytes()) == (2, True, before)


def test_a_fault_shows_while_the_rig_is_still_set_up(tmp_path, cli):
    folder = write_spectral_rig(tmp_path / "rig", ["lamp", "laser"], spectral={"laser_wavelength_nm": 905})
    status, printed = cli("calibrate", folder, "--out", tmp_path / "rig.lumcal")
    assert (status, "line at 808 nm" in printed) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["rig"]


@settings(max_examples=25)
@given(place=st.integers(0, 6000), piece=st.binary(min_size=1, max_size=4), cut=st.booleans())
def test_a_damaged_calibration_is_read_or_refused(tmp_path, spectral, place, piece, cut):
    content = Path(spectral).read_bytes()
    (tmp_path / "a.lumcal").write_bytes(
        content[:place] + piece + (b"" if cut else content[place + len(piece) :])
    )
    with suppress(InputError):
        frames, _ = read_calibration(tmp_path / "a.lumcal")
        assert not cut
        assert all(frame.read().shape == frame.source.shape for frame in frames)
