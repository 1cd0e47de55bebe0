from dataclasses import replace

import dask
import numpy as np
import pytest
import tifffile
from builders import run, write_folder
from device_builders import CIGS, JL, OPEN, RS, SHAPE, SILICON, error, record, warm_diode

from lumimage.physics.uncertainty import MODEL
from lumimage.simulation.faults import Faults
from lumimage.simulation.faulty_rig import AREA_CM2, TEMPERATURE_K, write_faulty_rig

LIT = [(v, 1) for v in (0, 0.3, 0.5, 0.53, 0.56, 0.6, 0.66, OPEN, 0.77)]
SWEEPS = LIT + [(v, 0) for v in (0.68, 0.73, 0.8)]
NOISY = ["signal", "rs", "collection", "collection_estimate", "rs_external", "rs_internal"]
DEVICE = ["vint", "rs", "collection_total", "rs_external", "rs_internal", "rs_local", "j0"]
CAREFUL = {"electrical__lead_resistance_ohm": 0, "sample__illumination": "even"}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    write_faulty_rig(folder, cured=True, cell="cigs", shape=(32, 40))
    return folder, run(folder, DEVICE).findings()


@pytest.mark.parametrize("offset", ["global", "pixel"])
def test_each_sigma_covers_the_difference_of_two_recordings(tmp_path, offset):
    names = [name + suffix for name in NOISY for suffix in ("", "_sigma")]
    first, second = (
        run(
            record(tmp_path / str(seed), SWEEPS, CIGS, seed=seed), names, voltage__offset=offset
        ).maps.compute()
        for seed in (1, 2)
    )
    for name in NOISY:
        sigma = np.hypot(first[f"{name}_sigma"], second[f"{name}_sigma"]).values
        assert (np.isnan(first[name]) == np.isnan(first[f"{name}_sigma"])).all(), name
        known = sigma > 1e-2 * np.nanmedian(sigma) if name != "signal" else sigma > 0
        assert 0.62 < np.mean(abs(first[name] - second[name]).values[known] < sigma[known]) < 0.75, name


def test_sigmas_that_are_not_asked_for_are_not_in_the_graph(rig):
    (maps,) = dask.optimize(run(rig[0], ["rs", "collection", "rs_internal"]).maps)
    assert not [key for key in maps.__dask_graph__() if "sigma" in str(key)]


def test_every_key_figure_has_a_budget(rig):
    numbers = {key: one for key, one in rig[1].results.items() if one.headline}
    assert set(numbers) >= {
        "voc_V",
        "vint_sc_V",
        "sc_oc_ratio",
        "rs_mpp_ohm_cm2",
        "r_ext_ohm_cm2",
        "ideality",
    }
    for key, figure in numbers.items():
        assert 0 < figure.uncertainty < 0.1 * figure.value, key
        assert np.hypot.reduce(list(figure.budget.values())) == pytest.approx(figure.uncertainty)


@pytest.mark.parametrize(
    ("source", "setting"),
    [
        ("temperature", {"sample__temperature_K": TEMPERATURE_K + 1}),
        ("area", {"sample__area_cm2": 1.02 * AREA_CM2}),
    ],
)
def test_a_budget_share_is_what_a_second_run_shows(rig, source, setting):
    before, after = rig[1].results, run(rig[0], DEVICE, **setting).findings().results
    for key in (
        *("vint_sc_V", "rs_mpp_ohm_cm2", "r_ext_ohm_cm2", "ideality", "loss_both_percent", "j_b_mA_cm2"),
        *("rs_local_ohm_cm2", "j0_A_cm2", "collection_total"),
    ):
        moved, stated = after[key].value - before[key].value, before[key].shifts.get(source, 0)
        assert moved == pytest.approx(stated, rel=0.15, abs=0.1 * before[key].uncertainty), key


@pytest.mark.parametrize("method", ["fit", "equal-luminescence", "dark-sweep"])
def test_heating_leads_and_uneven_light_together_change_nothing(tmp_path, method):
    faults = Faults(heating_K=8, lead_resistance_ohm=0.2, uneven=0.4)
    names = ["rs_local", *(["j0", "rs_external", "collection_total"] if method == "fit" else [])]
    truth = write_faulty_rig(tmp_path / "faulty", faults, cured=True, shape=(32, 40))
    inside, found = ~truth["outside"], run(tmp_path / "faulty", names, diode__method=method)
    if method == "dark-sweep":
        # It has errors of its own, so it is compared with itself on a perfect rig.
        write_faulty_rig(tmp_path / "perfect", shape=(32, 40))
        truth["rs_local"] = run(tmp_path / "perfect", names, diode__method=method).maps.rs_local.values
    for name, key in (("rs_local", "rs_local"), ("rs_external", "rs_local"), ("j0", "j0")):
        if name in names:
            assert error(found.maps[name].values[inside], truth[key][inside]) < 0.015, name
    assert "total-collection-mismatch" not in {warning.code for warning in found.warnings}


def test_two_images_under_uneven_light_with_a_dim_open_circuit(tmp_path):
    pattern = np.broadcast_to(np.linspace(0.88, 1.12, SHAPE[0])[:, None], SHAPE).astype(np.float32)
    record(tmp_path, [(0, 1), (OPEN, 0.03), (0.6, 1)], replace(SILICON, j0=2e-10), light=JL * pattern)
    tifffile.imwrite(tmp_path / "light.tif", pattern)
    assert error(run(tmp_path, ["rs_local"]).maps.rs_local, RS) > 0.04
    lit = run(tmp_path, ["rs_local"], sample__illumination=str(tmp_path / "light.tif"))
    assert error(lit.maps.rs_local, RS) < 0.015


@pytest.mark.parametrize("method", ["fit", "equal-luminescence", "two-image"])
def test_each_method_is_exact_for_a_diode_that_warms(tmp_path, method):
    rows = [
        warm_diode(-0.01, 299, suns=0.1),
        warm_diode(0.006, 300, suns=0.1),
        warm_diode(0.03, 301, suns=0.1),
    ]
    rows += [warm_diode(-0.06, 304), warm_diode(-0.04, 306)]
    settings = {"diode__method": method, "diode__jsc_mA_cm2": 35, "absorber__band_gap_eV": 1.12}
    found = run(write_folder(tmp_path, rows), ["rs_local"], **settings).summary["results"]
    assert found["rs_local_ohm_cm2"] == pytest.approx(2, rel=0.003)
    assert method == "equal-luminescence" or found["j0_A_cm2"] == pytest.approx(1e-13, rel=0.01, abs=0)


def reasons(folder, name, **settings):
    return " ".join(run(folder, [name], **settings).findings().verdicts[name].reasons)


def test_what_is_not_stated_is_not_checked(tmp_path):
    folder = record(tmp_path, SWEEPS, CIGS)
    unstated = ("No temperature is stated", "leads is not stated", "taken as even")
    assert all(words in reasons(folder, "rs_local") for words in unstated)
    stated = reasons(folder, "rs_local", sample__temperature_K=298.15, **CAREFUL)
    assert not any(words in stated for words in unstated)
    default, known = (
        run(folder, ["vint"], **settings).findings().results["vint_sc_V"].budget["temperature"]
        for settings in ({}, {"sample__temperature_K": 298.15})
    )
    assert default == pytest.approx(3 * known, rel=0.02)


def test_a_careful_user_reaches_sound(rig):
    verdicts = run(rig[0], DEVICE, **CAREFUL).findings().verdicts
    assert {name for name in DEVICE if verdicts[name].verdict != "sound"} == {"j0"}
    assert [reason[:46] for reason in verdicts["j0"].reasons] == [
        "Each pixel is taken as an independent diode. C"
    ]


def test_currents_between_pixels_are_said_to_be_outside_the_budget(rig):
    assert (
        MODEL
        not in run(rig[0], ["rs_local"], diode__ideality=1.3).findings().results["rs_local_ohm_cm2"].budget
    )
    assert any("uncertainties leave out both effects" in sentence for sentence in rig[1].assumptions)


def test_an_even_j0_needs_no_currents_between_pixels(tmp_path):
    points = [(0, 1), (0.58, 1), (0.62, 1), (OPEN, 1), (0.62, 0), (0.66, 0)]
    checks = run(record(tmp_path, points, replace(SILICON, j0=2e-10)), ["j0"]).findings().checks
    assert [check.outcome for check in checks if check.name == "lateral-currents"] == ["sound"]
