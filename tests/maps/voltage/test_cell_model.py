"""Shunts, shadows and short-circuit luminescence, and the verdict that the cell's equations earn."""

from functools import cache

import numpy as np
import pytest
from builders import VT, codes, run
from pixel_cells import FILM, SETTINGS, PixelCell, check, vint_error, write_rows

from lumimage.simulation.cell.traits import Traits
from lumimage.simulation.faulty_rig import write_faulty_rig

MAPS = ["vint", "rs", "rs_local", "j0"]
MISFIT = "voltage-misfit"


def analysed(tmp_path, rows, settings=SETTINGS):
    return run(write_rows(tmp_path / "cell", rows, settings), MAPS)


def message(results, code):
    return next(warning.message for warning in results.warnings if warning.code == code)


def median_ratio(results, name, truth):
    return np.nanmedian(results.maps[name].values / truth)


@cache
def _wafer():
    return PixelCell().rows()


@pytest.fixture
def wafer():
    return [dict(row) for row in _wafer()]


@pytest.mark.parametrize(
    "traits",
    [{}, {"ideality": 1.06}, {"spread": 0.5}, FILM, {**FILM, "glow": 0.3}, {**FILM, "even_shunt": 0.1}],
    ids=["wafer", "nearly ideal", "uneven", "film", "bright short circuit", "small shunt"],
)
def test_a_good_cell_is_right_and_passes(tmp_path, traits):
    cell = PixelCell(**traits)
    results = analysed(tmp_path, rows := cell.rows())
    assert abs(vint_error(results, rows)) < 0.5
    assert median_ratio(results, "rs_local", cell.rs) == pytest.approx(1, abs=0.015)
    assert median_ratio(results, "j0", 1e-3 * cell.j0) == pytest.approx(1, abs=0.05)
    assert results.summary["results"]["diode_ideality"] == pytest.approx(cell.ideality, abs=0.003)
    assert [check(results, name) for name in (MISFIT, "diode-model-misfit", "offset")] == ["sound"] * 3
    assert check(results, "untestable") == "sound"
    assert not {check(results, name) for name in ("shunted", "short-circuit-glow", "pin-junction")} - {None}
    assert not codes(results) - {"no-dark"}


@pytest.mark.parametrize(
    ("traits", "dark", "outcome"),
    [
        ({**FILM, "glow": 0.005}, False, None),
        ({"glow": 0.01}, True, None),
        ({**FILM, "glow": 0.05}, False, "unchecked"),
        ({"glow": 0.01, "unlit": 0.2}, True, "unchecked"),
    ],
    ids=["film", "wafer", "resistive", "behind a mask"],
)
def test_a_pin_junctions_own_resistance_stays_out_of_rs_local(tmp_path, traits, dark, outcome):
    cell = PixelCell(**traits, pin=True)
    results = analysed(tmp_path, rows := cell.rows(cell.points(dark)))
    assert abs(vint_error(results, rows)) < 0.3
    assert median_ratio(results, "rs_local", cell.rs) == pytest.approx(1, abs=0.015)
    assert check(results, "pin-junction") == outcome
    if not outcome:
        assert np.median(results.maps["rs_local"].values / cell.rs, axis=0) == pytest.approx(1, abs=0.05)
        assert check(results, "diode-model-misfit") == "sound"


def test_a_method_that_knows_no_pin_junction_is_biased_by_one(tmp_path):
    settings = SETTINGS + '[diode]\nmethod = "equal-luminescence"\n'
    results = run(write_rows(tmp_path, PixelCell(pin=True).rows(), settings), ["rs_local"])
    assert check(results, "pin-junction") == "biased"


def test_at_an_ideality_of_one_no_sweep_tells_the_kind_of_glow_so_j0_is_in_doubt(tmp_path):
    cell = PixelCell(glow=1e-4, constant_glow=0.25)
    results = analysed(tmp_path, cell.rows())
    assert median_ratio(results, "rs_local", cell.rs) == pytest.approx(1, abs=0.015)
    checks = [one for one in results.findings().checks if one.name == "short-circuit-glow"]
    assert [(one.outcome, one.maps) for one in checks] == [("unchecked", ("j0",))]


def test_a_dim_open_circuit_does_not_lower_the_voltages_of_a_shunted_film(tmp_path):
    from scipy.optimize import brentq

    cell = PixelCell(**FILM, even_shunt=0.8)
    dim = [(0.1, 0.0), (0.1, brentq(cell.current, 0.5, 1.2, (0.1,)))]
    results = analysed(tmp_path, rows := cell.rows(cell.points() + dim))
    assert 1e3 * (rows[-1]["true"].mean() - rows[-1]["voltage_V"]) > 3
    assert abs(vint_error(results, rows)) < 0.3
    assert any("open circuit at 1 sun" in one for one in results.summary["assumptions"])


@pytest.mark.parametrize("place", ["edge_shunt", "even_shunt"])
def test_a_shunt_is_named_and_the_budgets_cover_wherever_it_lies(tmp_path, place):
    cell = PixelCell(**{place: 15.0})
    results = analysed(tmp_path, rows := cell.rows())
    assert "15 mS/cm²" in message(results, "shunted")
    assert check(results, "shunted") == "unchecked" and check(results, MISFIT) == "sound"
    values, details = results.summary["results"], results.summary["result_details"]
    for key, truth in (("vint_sc_V", rows[0]["true"].mean()), ("j0_A_cm2", 1e-3 * cell.j0.mean())):
        assert abs(values[key] - truth) < 2 * details[key]["uncertainty"]
    drop = 15e-3 * cell.resistance * values["voc_V"]
    assert details["vint_sc_V"]["budget"]["shunted"] == pytest.approx(drop / 3**0.5, rel=0.05)
    assert median_ratio(results, "rs_local", cell.rs) == pytest.approx(1, abs=0.02)


def test_the_unlit_rim_behind_a_mask_does_not_lower_the_voltages(tmp_path):
    cell = PixelCell(unlit=0.4)
    results = analysed(tmp_path, rows := cell.rows())
    assert 1e3 * (rows[10]["true"].mean() - rows[10]["voltage_V"]) > 4
    assert abs(vint_error(results, rows)) < 0.3
    assert median_ratio(results, "rs_local", cell.rs) == pytest.approx(1, abs=0.015)
    assert check(results, MISFIT) == "sound" and not codes(results) - {"no-dark"}


@pytest.mark.parametrize(("glow", "outcome"), [(0.15, None), (0.8, "unchecked")])
def test_grains_without_contact_are_at_voc_and_stay_out_of_the_resistance(tmp_path, glow, outcome):
    cell = PixelCell(**{**FILM, "glow": 1e-4}, constant_glow=glow)
    results = analysed(tmp_path, cell.rows())
    offset = cell.offset - VT * np.log1p(glow)
    assert results.summary["results"]["voltage_offset_V"] == pytest.approx(offset, abs=3e-4)
    assert median_ratio(results, "rs_local", cell.rs) == pytest.approx(1, abs=0.015)
    assert check(results, "constant-glow") == outcome


def test_an_open_circuit_that_a_shunt_has_pulled_down_is_no_short_circuit(tmp_path):
    from scipy.optimize import brentq

    cell = PixelCell(even_shunt=3)
    dim = (0.02, brentq(cell.current, 0.01, 0.7, (0.02,)))
    results = analysed(tmp_path, rows := cell.rows([*cell.points(), dim]))
    assert dim[1] < 0.27 and abs(vint_error(results, rows[:-1], slice(-1))) < 0.3


def test_light_levels_without_a_short_circuit_of_their_own_fit_too(tmp_path):
    from scipy.optimize import brentq

    cell = PixelCell(**{**FILM, "glow": 0.2})
    dim = [(suns, brentq(cell.current, 0.5, 1.2, (suns,))) for suns in (0.1, 0.02)]
    assert check(analysed(tmp_path, cell.rows(cell.points() + dim)), "diode-model-misfit") == "sound"


@pytest.mark.parametrize(("passed", "outcome"), [(1, None), (0.85, "unchecked")])
def test_shadows_that_were_not_left_out_put_the_local_diodes_in_doubt(tmp_path, wafer, passed, outcome):
    for row in wafer:
        row["image"] = row["image"] * np.where(np.arange(24) % 4, 1, passed).astype(np.float32)
    results = analysed(tmp_path, wafer)
    assert check(results, "unseen-shadows") == outcome
    assert abs(vint_error(results, wafer)) < 0.3


def test_local_shunts_are_no_unseen_shadows(tmp_path):
    shunts = np.where(np.arange(24) < 2, 30.0, 0.0)
    assert check(analysed(tmp_path, PixelCell(even_shunt=shunts).rows()), "unseen-shadows") is None


def test_the_photocurrent_allows_for_fingers_too_near_the_edge_to_be_found(tmp_path):
    cell = Traits(fingers=0.06, bars=2, patches=0)
    truth = write_faulty_rig(tmp_path, cured=True, cell=cell, shape=(56, 72))
    assert median_ratio(run(tmp_path, ["rs_local"]), "rs_local", truth["rs_local"]) == pytest.approx(
        1, abs=0.015
    )


@pytest.mark.parametrize(("lateral", "outcome"), [(0.0, "sound"), (0.7, "unchecked")])
def test_currents_between_pixels_show_in_their_fits_even_where_j0_is_smooth(tmp_path, lateral, outcome):
    cell = Traits(material="perovskite", patches=0, lateral=lateral)
    write_faulty_rig(tmp_path, cured=True, cell=cell, shape=(28, 36))
    assert check(run(tmp_path, ["rs_local"]), "lateral-currents") == outcome


@pytest.mark.parametrize(("bars", "outcome"), [(0, "sound"), (1, "unchecked")])
def test_a_probe_bar_on_one_stripe_of_a_module_puts_the_offset_in_doubt(tmp_path, bars, outcome):
    cell = Traits(material="cigs", patches=0, stripes=5, bars=bars)
    write_faulty_rig(tmp_path, cured=True, cell=cell, shape=(24, 80))
    assert run(tmp_path, ["vint"]).findings().verdicts["vint"].verdict == outcome


def test_what_the_metal_of_a_sheet_draws_under_one_sun_is_only_a_doubt(tmp_path):
    cell = Traits(material="cigs", patches=0, fingers=0.05, lateral=0.82)
    truth = write_faulty_rig(tmp_path, cured=True, cell=cell, dim_suns=(0.02,), shape=(42, 54))
    results = run(tmp_path, ["vint"])
    assert abs(np.nanmedian(results.maps["vint"].values - truth["vint"])) < 2e-3
    assert check(results, "open-circuits-disagree") == "unchecked"


def test_grains_without_contact_lift_the_open_circuit_of_a_masked_module(tmp_path):
    cell = Traits(
        material="perovskite", patches=0, stripes=4, rim=0.12, short_circuit=0.2, transport="constant"
    )
    truth = write_faulty_rig(tmp_path, cured=True, cell=cell, dim_suns=(0.1,), shape=(40, 60))
    assert abs(np.nanmedian(run(tmp_path, ["vint"]).maps["vint"].values - truth["vint"])) < 5e-4


def test_a_second_diode_spoils_the_local_diodes_but_not_the_voltages(tmp_path):
    results = analysed(tmp_path, rows := PixelCell(second_diode=0.8, glow=0.001).rows())
    assert abs(vint_error(results, rows)) < 0.3 and check(results, MISFIT) == "sound"
    assert "second diode" in message(results, "diode-model-misfit")


@pytest.mark.parametrize(("ideality", "second", "outcome"), [(1.0, 0.4, "sound"), (1.3, 0, "biased")])
def test_two_diodes_split_the_current_rightly_only_if_the_first_is_ideal(tmp_path, ideality, second, outcome):
    rows = PixelCell(ideality, second_diode=second, glow=0.001).rows()
    results = analysed(tmp_path, rows, SETTINGS + "[diode]\nsecond_diode = true\n")
    assert check(results, "diode-model-misfit") == outcome


def test_grains_without_contact_count_as_at_open_circuit_behind_a_mask_too(tmp_path):
    cell = PixelCell(**{**FILM, "glow": 0.001}, constant_glow=0.3, unlit=0.3)
    results = analysed(tmp_path, rows := cell.rows())
    # In the dark only the contacted grains glow, and Vint is the mean over both kinds.
    dark = results.maps["vint"].values[-5:] - [row["true"] for row in rows[-5:]]
    assert np.nanmedian(dark) == pytest.approx(-VT * np.log(1.3), abs=4e-4)


def test_luminescence_that_grows_as_the_depletion_region_shrinks_is_no_fault(tmp_path):
    """Drift-diffusion models of CIGS show this: it neither follows the current, nor stays constant."""
    cell = PixelCell(glow=1e-5)
    for row in (rows := cell.rows()):
        grown = 0.02 * row["suns"] * (1 + max(row["voltage_V"], 0) ** 2 / cell.voc**2)
        row["image"] = row["image"] + np.float32(1e5 * grown * row["exposure_s"])
    assert check(analysed(tmp_path, rows), MISFIT) == "sound"


def test_a_film_without_a_short_circuit_is_not_blamed(tmp_path):
    rows = [row for row in PixelCell(**FILM).rows() if row["voltage_V"]]
    results = run(write_rows(tmp_path / "cell", rows), ["vint"])
    assert check(results, MISFIT) == "unchecked" and MISFIT not in codes(results)


def test_a_wrong_temperature_is_named(tmp_path, wafer):
    results = analysed(tmp_path, wafer, SETTINGS.replace("298.15", "283.15"))
    assert check(results, MISFIT) == "biased" and "at about 298 K" in message(results, MISFIT)
    assert {results.summary["verdicts"][name]["verdict"] for name in MAPS} == {"biased"}


def test_a_tandem_seen_through_one_filter_is_named(tmp_path, wafer):
    for row in wafer[1:12]:
        row["voltage_V"] += row["true"].mean() + 0.05
    results = run(write_rows(tmp_path / "cell", wafer[:12]), ["vint"])
    assert results.summary["verdicts"]["vint"]["verdict"] == "biased"
    assert "sample.tandem" in message(results, MISFIT)


@pytest.mark.parametrize(("column", "cause"), [(None, "points 6 to 9 are 1.5"), ("wheel", "'wheel'")])
def test_an_unstated_filter_is_named_by_its_column_if_there_is_one(tmp_path, wafer, column, cause):
    for number, row in enumerate(wafer):
        changed = number in range(6, 10)
        row["image"] = row["image"] * np.float32(1.5 if changed else 1)
        row.update({column: "open" if changed else "grey", "humidity": 40 + number % 3} if column else {})
    assert cause in message(analysed(tmp_path, wafer), MISFIT)


def test_a_gain_at_short_circuit_alone_is_found(tmp_path, wafer):
    wafer[0]["image"] = wafer[0]["image"] * np.float32(4)
    assert check(analysed(tmp_path, wafer), MISFIT) == "biased"


def test_a_cell_that_warms_is_named(tmp_path, wafer):
    for number, row in enumerate(wafer):
        row["image"] = row["image"] * np.float32(np.exp(0.005 * number / len(wafer) / VT))
    assert "warmed up" in message(analysed(tmp_path, wafer), MISFIT)


def test_a_camera_that_passed_its_test_is_not_blamed():
    from lumimage.maps._suspects import open_causes
    from lumimage.model.findings import Findings

    findings = Findings()
    assert "camera" in open_causes(findings)[0]
    findings.check("camera-nonlinear", "sound", "Flats test it.")
    assert "camera" not in open_causes(findings)[0] and "flats" not in open_causes(findings)[1]


def test_too_few_points_are_no_pass(tmp_path, wafer):
    folder = write_rows(tmp_path / "cell", [wafer[0], wafer[6], wafer[10]])
    assert check(run(folder, ["vint"]), MISFIT) == "unchecked"


@pytest.mark.parametrize(("shunt", "outcome"), [(0, None), (5, "unchecked")])
def test_rs_needs_an_offset_that_is_good_against_its_drops(tmp_path, shunt, outcome):
    results = analysed(tmp_path, PixelCell(resistance=0.1, even_shunt=shunt).rows())
    assert (check(results, "small-drop"), check(results, "shunted")) == (outcome, None)
