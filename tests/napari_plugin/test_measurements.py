"""Several measurements in one real window: nothing is shown under a wrong name, and nothing is lost unasked."""

import numpy as np
import pytest
import tifffile
from builders import VT, glow, voc, write_folder


def held_names(user):
    box = user.panel.header.samples
    return [box.itemText(index) for index in range(box.count())]


def test_a_closed_panel_keeps_its_work_and_leaves_no_layer_under_another_title(user, cell, make_cell):
    user.open(cell)
    first = user.controller.run
    user.close_docks()
    user.open(make_cell("other", rs=1.0, vints=(0.61, 0.62, voc())))
    assert user.visible == ["vint (V)"]
    assert user.title.replace("\n", " ").startswith("other Internal voltage (V): not fully tested")
    assert {layer.data.shape for layer in user.viewer.layers if layer.ndim == 3} == {(3, 24, 32)}

    user.choose(user.panel.header.samples, "cell")
    assert user.controller.run is first
    assert user.title.startswith("cell\n")
    np.testing.assert_array_equal(user.viewer.layers["vint (V)"].data, user.maps["vint"])

    foreign = user.viewer.add_image(np.ones((24, 32)), scale=(100, 100), units="um")
    assert user.title == ""
    user.show("Internal voltage")
    assert not foreign.visible
    assert user.title.startswith("cell\n")
    user.viewer.layers.remove(foreign)


def test_unsaved_work_outlasts_a_refused_file_and_goes_only_when_the_user_agrees(user, cell, tmp_path):
    user.open(cell)
    header, run = user.panel.header, user.controller.run
    painter = user.turn_to(user.panel.setup).paintings["mask"]
    user.press(painter.start_button)
    user.drag((4, 4), (4, 8))
    (broken := tmp_path / "broken.tif").write_bytes(b"no picture")
    user.press(header.open_file, broken)
    assert "broken.tif" in user.message
    assert (user.title, user.visible, painter.layer) == ("", [], None)

    user.choose(header.samples, "cell")
    assert user.controller.run is run
    assert painter.layer.data[4, 6] == 0
    user.press(header.close_sample)
    assert not user.panel.window().close()
    assert all("its results, the painted mask" in question for question in user.questions)
    assert len(user.questions) == 2
    assert held_names(user) == ["cell", "broken"]

    user.agrees = True
    user.press(painter.buttons["discard"])
    export = user.turn_to(user.panel.export)
    export.compact.setChecked(True)
    user.press(export.buttons["results"], tmp_path)
    export.compact.setChecked(False)
    assert "--compact" in export.command.text()
    assert '"compact": true' in (tmp_path / "cell_results/summary.json").read_text(encoding="utf-8")
    user.press(header.close_sample)
    assert len(user.questions) == 3
    assert held_names(user) == ["broken"]


def test_two_dropped_folders_are_both_held_and_can_share_typed_colours(user, cell, make_cell):
    user.drop(cell, make_cell("other", rs=1.0))
    header = user.panel.header
    assert held_names(user) == ["cell", "other"]
    assert all(held.run for held in user.controller.held)
    user.show("Effective series resistance")
    user.viewer.dims.set_point(0, 1)
    user.press(header.fit_colours)
    user.type(header.high, "0")
    assert "the lower one first" in user.message
    user.type(header.high, "3")
    user.type(header.low, "0,5")
    layer = user.viewer.layers["rs (Ω cm²)"]
    assert layer.contrast_limits == [0.5, 3]

    user.choose(header.samples, "cell")
    assert user.visible == ["rs (Ω cm²)"]
    layer = user.viewer.layers["rs (Ω cm²)"]
    assert "other" not in (layer.source.path or "")
    assert layer.contrast_limits == pytest.approx([2, 2], rel=0.02)
    user.choose(header.samples, "other")
    user.press(header.everywhere)
    user.choose(header.samples, "cell")
    assert layer.contrast_limits == [0.5, 3]
    assert layer.data[1, 3, 3] == pytest.approx(2, rel=1e-3)


def test_each_map_in_the_grid_has_its_own_title_and_is_whole(user, cell):
    user.open(cell)
    viewer = user.viewer
    viewer.canvas.grid.enabled = True
    for name in ("rs", "collection"):
        user.controller.show(name)
    user.wait()
    layers = [layer for layer in viewer.layers if layer.visible]
    assert {layer.name.split(":")[0] for layer in layers} == {"vint (V)", "rs (Ω cm²)", "collection"}
    assert all(layer.name_overlay.visible and layer.colorbar.visible for layer in layers)
    assert viewer.canvas.overlays.text.gridded
    assert user.title.startswith("cell\n0.")
    room = np.array(viewer.canvas.viewbox_size(viewer.layers))
    assert 0.5 < max(viewer.scene.camera.zoom * np.array([2400, 3200]) / room) <= 1

    viewer.canvas.grid.enabled = False
    assert user.visible == ["collection"]
    assert not any(layer.name_overlay.visible and layer.visible for layer in layers)


def test_a_stack_of_frames_opens_with_the_conditions_that_its_folder_gives(user, cell, voltages):
    user.open(cell)
    user.drag((5, 7))
    user.drop(cell / "1.tif", cell / "4.tif", stack=True)
    assert not hasattr(user.viewer.layers[-1], "gamma"), "A map hides what is marked."
    assert held_names(user) == ["cell", "cell, 2 files"]
    assert user.maps["vint"].values[:, 3, 3] == pytest.approx([voltages[1], voltages[4]], abs=1e-5)


def test_regions_are_named_saved_and_used_on_another_measurement(
    user, cell, make_cell, tmp_path, monkeypatch
):
    from napari_user import shown_table

    user.open(cell)
    inspect = user.turn_to(user.panel.inspect)
    user.press(inspect.buttons["Rectangle"])
    user.drag((9.5, 9.5), (12, 15), (14.5, 19.5))
    monkeypatch.setattr("lumimage_napari.controls.dialogs.ask_texts", lambda *_: ["Edge"])
    user.pick(inspect.regions, "Rename…")
    user.drag((1.5, 1.5), (3, 3), (3.5, 4.5))
    drawn = [(row[0], row[-1]) for row in shown_table(inspect.table)]
    assert drawn == [("Edge", "50"), ("Region 2", "6")]
    user.pick(inspect.regions, "Remove all")
    assert len(user.questions) == 1
    user.pick(inspect.regions, "Save…", tmp_path / "mine.json")

    user.open(make_cell("other", rs=1.0))
    user.turn_to(inspect)
    assert shown_table(inspect.table)[0][0] == "Whole sample"
    user.pick(inspect.regions, "Load…", tmp_path / "mine.json")
    assert [(row[0], row[-1]) for row in shown_table(inspect.table)] == drawn
    user.pick(inspect.regions, "Take those of cell")
    assert len({row[0] for row in shown_table(inspect.table)}) == 4
    user.choose(user.panel.header.samples, "cell")
    assert [(row[0], row[-1]) for row in shown_table(inspect.table)] == drawn


def test_a_time_series_is_on_the_slider(user, tmp_path):
    times = np.array([0, 900, 1800, 2700])
    rows = [
        {"image": glow(0.68) * np.float32(np.exp(-time / 3000)), "suns": 1, "time_s": time} for time in times
    ]
    user.open(write_folder(tmp_path / "fading", rows, '[sample]\nmask = "none"\npixel_size_um = 100\n'))
    user.choose(user.turn_to(user.panel.setup).series.editors["frames.series"], "time")
    user.press(user.panel.bar.start)
    user.controller.show("vint_change")
    user.viewer.dims.set_point(0, 2)
    assert user.viewer.dims.axis_labels[0].startswith("30 min")
    assert "\n30 min" in user.title
    inspect = user.turn_to(user.panel.inspect)
    user.choose(inspect.plots, f"{user.maps['vint_change'].long_name} against time")
    (curve,) = inspect.charts.chart.series
    assert (list(curve.x), curve.y) == (list(times), pytest.approx(-VT * times / 3000, abs=1e-6))
    user.press(user.turn_to(user.panel.export).buttons["regions"], tmp_path / "regions.csv")
    assert (tmp_path / "regions.csv").read_text(encoding="utf-8-sig").startswith("point,time_s,")


def test_a_correction_is_switched_off_in_a_second_copy(user, make_cell, voltages, tmp_path):
    from qtpy.QtWidgets import QLabel

    cell = make_cell("cell")
    leak = glow(0.64)
    for file in cell.glob("*.tif"):
        tifffile.imwrite(file, tifffile.imread(file) + leak)
    tifffile.imwrite(cell / "stand_in.tif", leak)
    table = (cell / "frames.csv").read_text(encoding="utf-8")
    (cell / "frames.csv").write_text(table + "stand_in.tif,0,0,1\n", encoding="utf-8")
    user.open(cell)
    editor = user.turn_to(user.panel.setup).table_editor
    user.press(user.panel.setup.table_button)
    editor.table.selectRow(len(voltages))
    user.press(editor.buttons["blank"])
    user.press(editor.bar.start)
    assert user.maps["vint"].values[:, 3, 3] == pytest.approx(voltages, abs=1e-4)

    findings = user.turn_to(user.panel.results).findings
    said = " ".join(label.text() for label in findings.findChildren(QLabel) if label.isVisible())
    assert all(words in said for words in ("What can be trusted", "What to measure next", "± from "))
    (leak_switch,) = (button for title, button in findings.switches.items() if "leak" in title.lower())
    user.press(leak_switch)
    assert held_names(user)[1].startswith("cell without ")
    assert float(user.maps["vint"][0, 3, 3]) > voltages[0] + 0.01
    user.press(user.turn_to(user.panel.export).buttons["results"], tmp_path)
    assert "--set corrections.leak=false" in user.panel.export.command.text()
