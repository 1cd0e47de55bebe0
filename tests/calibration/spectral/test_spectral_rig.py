"""Raw counts to absolute spectra, through the lamp and the laser."""

import numpy as np
import pytest
import rig_builders as rig
import tifffile
from absorber_builders import HC, covered
from builders import codes, run
from rig_builders import LASER_FLUX, LASER_NM, QFLS, WAVELENGTH, total_flux, write_spectral_rig

from lumimage.errors import InputError

MAPS = ["qfls", "qfls_sigma", "photon_flux", "photon_flux_sigma"]


def check_recovered(results, pixels=np.s_[:, :], flux_share=0.003):
    np.testing.assert_allclose(results.maps["qfls"][0], QFLS[pixels], atol=3e-4)
    np.testing.assert_allclose(results.maps["photon_flux"][0], total_flux()[pixels], rtol=flux_share)


@pytest.mark.parametrize(
    ("wavelength", "unit"),
    [
        (WAVELENGTH, "nm"),
        (WAVELENGTH[::-1], "nm"),
        (WAVELENGTH, "um"),
        (HC / np.linspace(0.89, 1.59, 200), "eV"),
    ],
    ids=["nm", "falling nm", "um", "even in eV"],
)
def test_a_cube_on_any_axis(tmp_path, wavelength, unit):
    check_recovered(run(write_spectral_rig(tmp_path / "rig", wavelength=wavelength, unit=unit), MAPS))


def test_a_filter_series(tmp_path):
    folder = write_spectral_rig(tmp_path / "rig", wavelength=np.arange(780.0, 1330, 6), form="filters")
    check_recovered(run(folder, MAPS))


def test_a_single_spectrum(tmp_path):
    check_recovered(run(write_spectral_rig(tmp_path / "rig", pixels=np.s_[:1, :1]), MAPS), np.s_[:1, :1])


def test_a_black_body_serves_as_a_certificate(tmp_path):
    lamp = {"lamp_spectrum": None, "lamp_temperature_K": rig.LAMP_KELVIN}
    check_recovered(run(write_spectral_rig(tmp_path / "rig", spectral=lamp), MAPS))


def test_the_laser_flux_follows_from_its_power_and_a_picture_of_the_beam(tmp_path):
    waist_cm, pixel_cm = 0.3, 0.01
    milliwatts = 1e3 * LASER_FLUX * (HC / LASER_NM * 1.602176634e-19) * np.pi * waist_cm**2 / 2
    beam = {
        "laser_power_mW": milliwatts,
        "laser_profile": "beam.tif",
        "laser_profile_pixel_um": 1e4 * pixel_cm,
    }
    folder = write_spectral_rig(tmp_path / "rig", spectral={"laser_flux_cm2_s": None, **beam})
    radius = pixel_cm * np.hypot(*np.mgrid[-80:81, -80:81])
    picture = (100 + 3e4 * np.exp(-2 * (radius / waist_cm) ** 2)).astype(np.uint16)
    tifffile.imwrite(folder / "beam.tif", picture)
    results = run(folder, MAPS)
    assert results.summary["results"]["laser_flux_cm2_s"] == pytest.approx(LASER_FLUX, rel=0.01)
    check_recovered(results, flux_share=0.01)
    tifffile.imwrite(folder / "beam.tif", picture[70:, :])
    with pytest.raises(InputError, match="does not show the whole beam"):
        run(folder, MAPS)


def test_the_uncertainties_hold_for_noisy_frames(tmp_path):
    runs = [
        run(write_spectral_rig(tmp_path / str(seed), seed=seed), MAPS).maps.compute() for seed in range(3)
    ]
    for name, truth in (("qfls", QFLS), ("photon_flux", total_flux())):
        values, sigma = (np.concatenate([maps[key] for maps in runs]) for key in (name, f"{name}_sigma"))
        assert covered(values, truth, sigma) == pytest.approx(0.68, abs=0.08), name


def test_maps_do_not_depend_on_the_chunks(tmp_path):
    folder = write_spectral_rig(tmp_path / "rig", seed=0)
    whole, chunked = (run(folder, MAPS, compute__chunk_rows=rows).maps for rows in (10, 3))
    assert whole.compute().equals(chunked.compute())


@pytest.mark.parametrize(
    ("kinds", "lacking"), [(["signal"], "lamp frames"), (["signal", "lamp"], "laser frames")]
)
def test_without_an_absolute_scale_there_is_a_peak_and_a_reason_but_no_splitting(tmp_path, kinds, lacking):
    results = run(write_spectral_rig(tmp_path / "rig", kinds))
    energy = np.arange(1.1, 1.3, 1e-4)
    peak = energy[(rig.sample_light(HC / energy, 0.7) / energy**2).argmax()]
    calibrated = "lamp" in kinds
    np.testing.assert_allclose(results.maps["peak_energy"], peak, atol=0.001 if calibrated else 0.01)
    assert ("no-spectral-calibration" in codes(results)) != calibrated
    for name in ("qfls", "qfls_ere", "ere", "photon_flux"):
        assert name not in results.maps
        assert lacking in results.summary["skipped"][name]
    assert "qfls_eV" not in results.curves


def test_a_certificate_is_never_extrapolated(tmp_path):
    folder = write_spectral_rig(tmp_path / "rig")
    rig.write_certificate(folder, last=1050)
    with pytest.raises(InputError, match="outside that wavelength range"):
        run(folder, MAPS)
    rig.write_certificate(folder, first=850)
    with pytest.raises(InputError, match="where the lamp gives no response"):
        run(folder, MAPS)


def test_a_pixel_that_the_lamp_did_not_reach_has_no_value(tmp_path):
    folder = write_spectral_rig(tmp_path / "rig")
    lamp, dark = (np.fromfile(folder / name, "<f4").reshape(*rig.SHAPE, -1) for name in ("2.raw", "3.raw"))
    lamp[2, 3] = dark[2, 3] + 5
    lamp.tofile(folder / "2.raw")
    maps = run(folder, MAPS).maps
    assert np.argwhere(np.isnan(maps["qfls"].values[0])).tolist() == [[2, 3]]
    assert np.argwhere(maps["flags"].values[0]).tolist() == [[2, 3]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spectral__laser_wavelength_nm": 905}, "has its line at 808 nm"),
        ({"camera__saturation_counts": 25_000}, "laser frame .* is saturated"),
    ],
)
def test_a_laser_frame_that_cannot_set_the_scale_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        run(write_spectral_rig(tmp_path / "rig"), MAPS, **change)
