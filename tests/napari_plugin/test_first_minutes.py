"""A newcomer's way through a real window: from a raw folder to a saved map, with no wrong picture and no lost work."""

import shutil

import numpy as np
import pytest
import tifffile
from builders import SHAPE, VT, glow, ideal_diode, voc, write_folder

import lumimage
from lumimage.model.flags import Flag

AREA_CM2 = 0.5
# Short circuit comes first, and 0.60 V inside the cell gives most power.
VINTS = (0.07, 0.56, 0.60, 0.66, voc(), 0.69)


@pytest.fixture
def raw(tmp_path):
    """Frames that are named by bias and light, and a meter's log in amperes."""
    (folder := tmp_path / "raw").mkdir()
    lines = ["Voltage (V),Current (A)"]
    for row in map(ideal_diode, VINTS):
        tifffile.imwrite(folder / f"cell_{abs(row['voltage_V']):.4f}V_1sun_1000ms.tif", row["image"])
        lines.append(f"{row['voltage_V']:.6f},{-1e-3 * AREA_CM2 * row['current_mA_cm2']:.6e}")
    (folder / "meter.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder


def save_rs_from(user, folder, area):
    """Drop, type the area, and click three times. The file dialog's own button is the fourth click."""
    user.drag_in(user.screen, folder)
    assert "Type the cell's area" in user.editor.bar.message.text()
    field = user.editor.sample.editors["sample.area_cm2"]
    assert user.editor.focusWidget() is field.native
    user.type(field, area)
    user.press(user.editor.bar.start)
    assert [name.split()[0] for name in user.visible] == ["vint", "rs"]
    assert "maximum power" in user.title
    user.press(user.turn_to(user.panel.export).buttons["map"])
    assert (folder.parent / f"{folder.name}_rs.pdf").is_file()


def test_from_a_dropped_folder_to_a_saved_rs_map_and_back_with_no_question(user, raw):
    save_rs_from(user, raw, "0,5")
    assert "--point 2" in user.panel.export.command.text()
    readings = dict(text.split(" ", 1)[::-1] for _, _, text in user.hover((12, 12), (0, 1)))
    assert float(readings["Ω cm²"]) == pytest.approx(2, rel=0.01)
    user.show("Internal voltage")
    assert [text for _, _, text in user.hover((12, 12))] == [f"{readings['V']} V"]
    assert float(readings["V"]) == pytest.approx(0.6, abs=2e-4)

    user.drag_in(user.panel, raw)
    assert not user.editor.isVisible()
    assert not user.questions
    assert user.controller.current.name == "raw (2)"
    np.testing.assert_array_equal(user.maps["rs"], lumimage.analyze(lumimage.open(raw)).maps["rs"])


def test_a_lit_and_a_dark_sweep_with_one_log_take_no_more_clicks(user, shared, tmp_path):
    (folder := tmp_path / "sweeps").mkdir()
    for path in (shared / "field/two_sweeps_log").iterdir():
        if path.name != "lumimage.toml":
            shutil.copyfile(path, folder / path.name)
    save_rs_from(user, folder, "1")
    user.drag_in(user.panel, folder)
    assert not user.editor.isVisible()
    assert not user.questions


def test_a_set_up_outside_the_folder_is_remembered_and_rs_opens_at_maximum_power(user, raw, tmp_path):
    before = set(raw.iterdir())
    user.open(raw)
    temperature = user.editor.sample.editors["sample.temperature_K"]
    user.type(temperature, "28,5 K")
    assert "°C" in user.editor.bar.message.text()
    user.type(temperature, "")
    assert "°C" not in user.editor.bar.message.text()
    user.press(user.editor.keep)
    user.press(user.editor.bar.start)
    user.show("Effective series resistance: why is it missing?")
    assert "Cell area" in user.message

    setup = user.turn_to(user.panel.setup)
    user.type(setup.common.editors["sample.area_cm2"], "0.5")
    user.type(setup.common.editors["sample.temperature_K"], "28,5")
    user.press(user.panel.bar.start)
    user.show("Effective series resistance")
    assert user.controller.canvas.point == 2
    assert user.controller.run.measurement.settings.sample.temperature_K == pytest.approx(301.65)
    assert user.controller.canvas.pictures["collection"].unit.text == "1"

    user.press(user.turn_to(user.panel.export).buttons["settings"])
    user.open(raw)
    assert not user.editor.isVisible()
    assert "rs" not in user.maps
    user.press(user.panel.header.open_file, tmp_path / "raw_settings.toml")
    assert "rs" in user.maps
    assert set(raw.iterdir()) == before
    user.press(user.turn_to(setup).keep_button)
    shutil.rmtree(tmp_path / "cache")
    assert lumimage.open(raw).settings.sample.area_cm2 == AREA_CM2


def test_rows_are_reordered_until_the_log_fits(user, tmp_path):
    from napari_user import shown_table

    (folder := tmp_path / "shuffled").mkdir()
    for name, vint in (("a.tif", 0.66), ("b.tif", 0.64), ("c.tif", 0.65)):
        tifffile.imwrite(folder / name, glow(vint))
    (folder / "log.csv").write_text("V (V),I (mA)\n0.64,1\n0.65,2\n0.66,3\n", encoding="utf-8")
    user.open(folder)
    table, buttons = user.editor.table, user.editor.buttons
    user.click_row(table, 0)
    user.press(buttons["sort"])
    assert table.columns()["file"] == ["c.tif", "b.tif", "a.tif"]
    user.press(buttons["down"])
    assert [(row[0], row[-1]) for row in shown_table(table)] == [
        ("b.tif", "0.64 V, 1 mA"),
        ("c.tif", "0.65 V, 2 mA"),
        ("a.tif", "0.66 V, 3 mA"),
    ]


def test_analyse_takes_a_painted_mask_or_says_that_it_has_not(user, cell, monkeypatch):
    user.open(cell)
    first, painter = user.controller.run, user.turn_to(user.panel.setup).paintings["mask"]
    user.press(painter.start_button)
    user.drag((4, 4), (4, 8))
    with monkeypatch.context() as patch:
        patch.setattr("lumimage_napari.controls.dialogs.ask_new_file", lambda *_: None)
        user.press(user.panel.bar.start)
    assert user.controller.run is first
    assert "mask is not used" in user.message
    user.press(user.panel.bar.start)
    assert np.isnan(user.maps["vint"][0, 4, 6])
    assert np.isfinite(user.maps["vint"][0, 12, 12])


def test_a_job_that_is_chosen_again_comes_to_the_front(user):
    batch = user.job("Run a batch")
    assert user.job("Run a batch") is batch
    assert user.job("Analysis") is user.panel
    assert batch.visibleRegion().isEmpty()
    assert user.job("Run a batch") is batch


def test_the_parts_of_the_sample_are_one_layer(user, tmp_path, monkeypatch):
    from lumimage.results.store import MapStore

    flags, read = np.zeros(SHAPE, np.uint8), MapStore.plane
    flags[2], flags[6], flags[10] = Flag.OUTSIDE, Flag.OUTSIDE | Flag.UNCONTACTED, Flag.SHADED
    # Finding these pixels has its own tests.
    monkeypatch.setattr(
        MapStore,
        "plane",
        lambda store, array, *more: flags if array.name == "flags" else read(store, array, *more),
    )
    rows = [
        {**ideal_diode(vint), "image": glow(vint + VT * np.arange(SHAPE[1]) / 32)} for vint in (0.65, voc())
    ]
    user.open(write_folder(tmp_path / "cell", rows, '[sample]\nmask = "none"\npixel_size_um = 100\n'))
    ((_, _, upright),) = user.hover((5, 20))
    assert upright == f"{float(user.maps['vint'][user.controller.canvas.point, 5, 20]):#.4g} V"
    user.show("Contacted, shaded and glowing parts")
    assert "Yellow: shaded" in user.title.replace("\n", " ")
    assert [user.hover((row, 9))[0][2] for row in (2, 6, 10, 14)] == [
        "outside",
        "only glowing",
        "shaded",
        "contacted",
    ]
