import numpy as np
import pytest
from absorber_builders import edge, emission, kt, write_cubes
from builders import codes, run, write_folder

SHAPE = (12, 20)
ENERGY = np.linspace(1.02, 1.10, 20) * np.ones(SHAPE)
KELVIN = (220, 240, 260, 280, 300, 320)
SERIES = '[frames]\nseries = "temperature"\n'
CAMERA = '[sample]\nmask = "none"\n[camera]\ngain_e_per_count = 1.0\nread_noise_e = 0.0\n'
MAPS = ["activation_energy", "activation_energy_sigma"]


def cell(folder, kelvins=KELVIN, steps=(0.0,), most=np.inf, **settings):
    """Its band gap of 1.15 eV, and the rig's uneven optics, are told to nobody."""
    rng, rows = np.random.default_rng(1), []
    optics = rng.uniform(0.5, 1, SHAPE)
    for kelvin in kelvins:
        local = np.minimum(ENERGY * (1 - kelvin / 300) + 0.65 * kelvin / 300, ENERGY - ENERGY.mean() + most)
        voc = kt(kelvin) * np.log(np.mean(optics * np.exp(local / kt(kelvin))) / optics.mean())
        for step in steps:
            rate = 1e13 * optics * kelvin * np.exp((local + step - 1.15) / kt(kelvin))
            seconds = 2e4 / rate.mean()
            conditions = {
                "voltage_V": voc + step,
                "current_mA_cm2": -35 * np.expm1(step / kt(kelvin)),
                "suns": 1,
            }
            image = rng.poisson(rate * seconds).astype(np.float32)
            rows.append({"image": image, "exposure_s": seconds, "temperature_K": kelvin, **conditions})
    return run(write_folder(folder, rows, SERIES + CAMERA), MAPS, **settings)


@pytest.mark.parametrize("steps", [(0.0,), (-0.02, -0.004, 0.006)], ids=["open circuit", "sweeps"])
def test_from_the_voltage_without_knowing_the_gap(tmp_path, steps):
    results = cell(tmp_path, steps=steps)
    miss = results.maps["activation_energy"].values - ENERGY
    assert abs(miss).max() < 0.005
    assert 0.55 < np.mean(abs(miss - miss.mean()) < results.maps["activation_energy_sigma"].values) < 0.8
    figure = results.findings().results["activation_energy_eV"]
    # The mean signal leans to the bright pixels, the more so the colder it is.
    assert figure.value == pytest.approx(ENERGY.mean(), abs=0.015)
    assert figure.budget["temperature"] > 0.001 and "activation-curved" not in codes(results)


def test_a_cold_end_that_flattens_is_warned_of_and_can_be_left_out(tmp_path):
    kelvins = (140, 170, 200, *KELVIN)
    bent = cell(tmp_path, kelvins, most=0.77)
    assert (
        "activation-curved" in codes(bent)
        and bent.findings().verdicts["activation_energy"].verdict == "biased"
    )
    warm = cell(tmp_path, kelvins, most=0.77, sample__activation_range_K=[230, 330])
    assert "activation-curved" not in codes(warm)
    np.testing.assert_allclose(warm.maps["activation_energy"], ENERGY, atol=0.006)


def test_two_temperatures_cannot_be_checked(tmp_path):
    checks = cell(tmp_path, (260, 300)).findings().checks
    assert [one.outcome for one in checks if one.name == "activation-curved"] == ["unchecked"]


def test_from_spectra_with_the_shift_of_their_peak(tmp_path):
    energy, activation = np.linspace(1.4, 2.0, 240), np.array([[1.50, 1.56]])
    rows = [
        {
            "flux": emission(
                energy, activation - 1.2e-3 * kelvin, kelvin, edge(energy, 1.5 + 3e-4 * kelvin, 0.004)
            ),
            "suns": 1,
            "temperature_K": kelvin,
        }
        for kelvin in KELVIN[::2]
    ]
    results = run(write_cubes(tmp_path, energy, rows, SERIES))
    np.testing.assert_allclose(results.maps["activation_energy"], activation, atol=0.003)
    assert results.summary["results"]["peak_shift_meV_K"] == pytest.approx(0.3, abs=0.04)
    assert "Emission peak against temperature" in [chart.title for chart in results.findings().charts]


def test_brightness_alone_gives_none(tmp_path):
    rows = [{"image": np.full(SHAPE, 4e6 / k, np.float32), "suns": 1, "temperature_K": k} for k in KELVIN[:3]]
    assert (
        "open-circuit voltage"
        in run(write_folder(tmp_path, rows, SERIES + CAMERA)).skipped["activation_energy"]
    )
