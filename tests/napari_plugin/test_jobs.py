"""Each job in a real window, from opening to export, and the same again on the command line."""

import json
import threading

import numpy as np
import pytest
import tifffile
import xarray as xr
from builders import SHAPE, VT, glow, ideal_diode, voc, write_folder

import lumimage


def test_from_bare_tiffs_and_a_log_to_a_figure_of_three_panels(user, voltages, tmp_path, cli):
    """Only buttons, lists and tick boxes are used."""
    (folder := tmp_path / "bare").mkdir()
    rows = [ideal_diode(vint) for vint in voltages]
    for number, row in enumerate(rows, 1):
        tifffile.imwrite(folder / f"img{number}.tif", row["image"] + 50)
    tifffile.imwrite(folder / "img7.tif", np.full(SHAPE, 50, np.float32))
    lines = [f"{row['voltage_V']:.7f},{row['current_mA_cm2']:.6f},1" for row in rows]
    (folder / "meter.csv").write_text("\n".join(["Voltage (V),J (mA/cm2),suns", *lines]), encoding="utf-8")
    user.open(folder)
    editor = user.editor
    assert (
        editor.bar.message.text() == "meter.csv has 6 readings for 7 frames: mark any darks, or remove rows."
    )
    assert editor.cure.text == "Go on without the log"

    user.click_row(editor.table, 6)
    user.press(editor.buttons["dark"])
    assert "joined to 6 frames in order" in editor.bar.message.text()
    user.press(editor.close_button)
    assert user.questions == ["Discard the changes to the table?"]
    user.press(editor.bar.start)
    assert user.maps["vint"].values[:, 12, 12] == pytest.approx(voltages, abs=1e-5)

    assert "log-join" in {check.name for check in user.controller.run.results.findings().checks}

    user.show("Internal voltage")
    user.viewer.dims.set_point(0, 2)
    user.press(user.panel.header.fit_colours)
    user.press(user.turn_to(user.panel.export).buttons["figure"])
    figure = user.job("Compose a figure")
    assert figure.maps.ticked() == ["vint"]
    user.press(figure.maps.boxes["rs"], wait=False)
    figure.lists.setCurrentWidget(figure.curves)
    user.press(figure.curves.boxes["vint_V"], wait=False)
    user.choose(figure.size_chooser, "Two columns, 170 mm")
    assert figure.preview.image.width() == pytest.approx(170 / 25.4 * 130, abs=2), figure.preview.text()
    user.press(figure.bar.start, saved := tmp_path / "figure.svg")
    assert "(c)" in (tmp_path / "figure_caption.txt").read_text(encoding="utf-8")
    assert "--limits vint=" in figure.repeat.text()
    assert f"{rows[2]['voltage_V']:.4g} V" in (tmp_path / "figure_caption.txt").read_text(encoding="utf-8")
    assert "--point 2" in figure.repeat.text()
    user.repeat(figure.repeat, cli, {saved: "again.svg"})
    assert saved.read_bytes() == (tmp_path / "again.svg").read_bytes()


def test_a_name_pattern_is_built_from_lists_with_the_table_in_view(user, tmp_path):
    (folder := tmp_path / "named").mkdir()
    for name, vint in (("c7-680_1.tif", 0.68), ("c8-650_0.5.tif", 0.65)):
        tifffile.imwrite(folder / name, glow(vint))
    user.open(folder)
    editor = user.editor
    user.choose(editor.names.meanings[1], "voltage_mV")
    user.choose(editor.names.meanings[2], "suns")
    assert editor.names.pattern.text() == "c*-{voltage_mV}_{suns}.tif"
    assert (editor.table.columns()["voltage_V"], editor.table.columns()["suns"]) == (
        ["0.68", "0.65"],
        ["1", "0.5"],
    )
    user.press(editor.bar.start)
    assert list(lumimage.open(folder).voltage) == [0.68, 0.65]


def test_a_comparison_has_one_cursor_and_shared_colours(user, voltages, tmp_path, cli):
    grain = 0.003 * np.random.default_rng(0).standard_normal(SHAPE)
    for name, loss in (("new", 1), ("aged", 0.5)):
        rows = [
            {**ideal_diode(vint), "image": glow(vint + grain) * np.float32(loss)} for vint in voltages[2:]
        ]
        settings = '[sample]\nmask = "none"\npixel_size_um = 100\n[voltage]\noffset = 0.4\n'
        user.open(write_folder(tmp_path / name, rows, settings))
    compare = user.job("Compare two measurements")
    assert (compare.before.currentText(), compare.after.currentText()) == ("new", "aged")
    user.choose(compare.form.editors["align"], "none")
    user.type(compare.form.editors["maps"], "vint")
    user.press(compare.bar.start)
    before, after, change = (user.viewer.layers[name] for name in user.visible)
    assert [layer.name.split()[0] for layer in (before, after, change)] == [
        "vint_before",
        "vint_after",
        "vint_change",
    ]
    assert before.contrast_limits == after.contrast_limits
    assert change.contrast_limits[0] == -change.contrast_limits[1]
    assert user.title.startswith("new to aged\n")

    cells, places, texts = zip(*user.hover((5, 7), cell=(0, 1)), strict=True)
    vint = voltages[2 + user.controller.canvas.point] + grain[5, 7]
    assert sorted(texts) == sorted([f"{vint:#.4g} V", f"{vint - VT * np.log(2):#.4g} V", "-17.81 mV"])
    assert (
        len({(place - cell.topLeft()).toPoint().toTuple() for cell, place in zip(cells, places, strict=True)})
        == 1
    )

    export = user.turn_to(user.panel.export)
    user.press(export.buttons["results"], tmp_path)
    user.repeat(export.command, cli, {(saved := user.controller.run.saved_in): "again"})
    xr.testing.assert_identical(lumimage.load("again").maps, lumimage.load(saved).maps)
    user.choose(user.panel.header.samples, "new")
    assert user.visible == ["vint (V)"]


def test_a_batch_leaves_each_folder_its_own_settings_and_can_be_cancelled(
    user, make_cell, tmp_path, cli, monkeypatch
):
    from lumimage.results import store

    first, _ = (make_cell(f"lot/{name}", vints=(0.65, voc())) for name in ("a", "b"))
    user.open(first)
    for key, typed in (("sample.temperature_K", "36.85"), ("sample.pixel_size_um", "75")):
        user.type(user.turn_to(user.panel.setup).common.editors[key], typed)
    batch = user.job("Run a batch")
    user.press(batch.bar.start)
    assert "Fill in Files or folders, Save in" in batch.bar.message.text()
    assert not batch.settings.ticked()
    user.press(batch.settings.boxes["sample.temperature_K"])
    user.press(batch.form.editors["paths"].buttons["folders"], tmp_path / "lot")
    user.press(batch.form.browsers["out"], out := tmp_path / "out")

    gate, write = threading.Event(), store._write_chunk
    monkeypatch.setattr(store, "_write_chunk", lambda *arguments: gate.wait(60) and write(*arguments))
    user.press(batch.bar.start, wait=False)
    user.wait_for(lambda: "[1/2] a" in batch.bar.message.text())
    user.press(batch.bar.cancel)
    gate.set()
    user.press(batch.bar.start)
    assert "2 done" in batch.printed.toPlainText()
    other = lumimage.open(tmp_path / "lot/b", settings=out / "b/summary.json")
    assert (other.settings.sample.temperature_K, other.pixel_size_um) == (pytest.approx(310), 100)
    assert "2 unchanged" in user.repeat(batch.repeat, cli)


def test_a_rig_is_calibrated_step_by_step_and_used(user, voltages, tmp_path):
    shading = np.linspace(0.7, 1.3, SHAPE[1], dtype=np.float32) * np.ones(SHAPE, np.float32)
    rows = [{**ideal_diode(vint), "image": glow(vint) * shading + 100} for vint in voltages]
    user.open(write_folder(tmp_path / "cell", rows, '[sample]\nmask = "none"\npixel_size_um = 100\n'))
    assert np.ptp(user.maps["vint"].values[0, 5]) > 0.01
    (rig := tmp_path / "rig").mkdir()
    tifffile.imwrite(rig / "a.tif", np.full(SHAPE, 100, np.float32))
    tifffile.imwrite(rig / "b.tif", 20000 * shading + 100)

    job = user.job("Calibrate a rig")
    user.press(job.open_button, rig)
    for row, kind in enumerate(("dark", "flat")):
        user.click_row(user.editor.table, row)
        user.press(user.editor.buttons[kind])
    user.press(user.editor.bar.start)
    assert "1 dark, 1 flat" in job.frames.text()
    user.press(job.bar.start, tmp_path / "rig.lumcal")
    user.press(job.use_button)
    assert user.controller.current.name == "cell"
    assert np.ptp(user.maps["vint"].values[0, 5]) < 1e-4


def test_a_defect_is_a_click_away_and_the_metal_can_be_drawn(user, cell, tmp_path, monkeypatch):
    from napari_user import LEFT
    from PIL import Image
    from qtpy.QtTest import QTest
    from qtpy.QtWidgets import QToolButton

    from lumimage.model.findings import Table

    user.open(cell)
    # The fit has its own tests. Any table that lies on a map is shown in this way.
    table = Table(
        "Defects", {"kind": ["shunt", "resistance"], "y": [4.0, 18.0], "x": [6.0, 25.0]}, on_map="rs"
    )
    user.controller.run.results.findings().tables["defects"] = table
    user.controller.current.view_changed.emit()
    np.testing.assert_array_equal(user.viewer.layers["Defects"].data, [[4, 6], [18, 25]])
    second = user.turn_to(user.panel.results).findings.places[1]
    assert second.text().startswith("2. ")
    QTest.mouseClick(second, LEFT)
    assert user.viewer.scene.camera.center[-2:] == pytest.approx((1800, 2500))
    assert user.visible == ["rs (Ω cm²)"]

    user.viewer.fit_to_view()
    painter = user.turn_to(user.panel.setup).paintings["metal"]
    user.press(user.panel.setup.findChild(QToolButton))
    user.press(painter.start_button)
    for brush, row in (("Metal", 10), ("Fed", 20)):
        user.press(painter.buttons[brush])
        user.drag((row, 3), (row, 15), (row, 28))
    user.press(painter.buttons["save"], metal := tmp_path / "metal.png")
    picture = np.asarray(Image.open(metal))
    assert 0 == picture[5, 15] < picture[10, 15] < picture[20, 15]
    assert user.controller.run.summary["settings"]["network"]["metal"] == str(metal)
    assert "Defects" not in user.viewer.layers


def saved_numbers(user, job, tmp_path, cli):
    """They are what the command line prints."""
    user.press(job.bar.start)
    assert job.bar.message.text() == "Done."
    user.press(job.save_button, tmp_path / "numbers.json")
    text = (tmp_path / "numbers.json").read_text(encoding="utf-8")
    assert cli(*job.words, "--json") == (0, text)
    user.repeat(job.repeat, cli)
    return json.loads(text)


def test_a_decay_is_fitted(user, tmp_path, cli):
    time = np.arange(0, 400, 1.0)
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-(time - 20) / 40) * (time >= 20) + 5)
    np.savetxt(
        file := tmp_path / "decay.csv",
        np.c_[time, counts],
        "%g",
        ",",
        header="Time (ns),Counts",
        comments="",
        encoding="utf-8",
    )
    job = user.job("Fit a decay")
    user.press(job.form.browsers["file"], file)
    assert saved_numbers(user, job, tmp_path, cli)["tau_eff_ns"] == pytest.approx(40, rel=0.02)
    assert [series.label for series in job.findings.charts.chart.series] == ["Measured", "Fit"]


def test_jv_files_are_read(user, tmp_path, cli):
    rows = [ideal_diode(vint) for vint in np.arange(0.02, 0.70, 0.005)]
    curve = [(row["voltage_V"], row["current_mA_cm2"]) for row in rows]
    np.savetxt(
        file := tmp_path / "light.csv",
        curve,
        "%.8g",
        ",",
        header="V (V),J (mA/cm2)",
        comments="",
        encoding="utf-8",
    )
    job = user.job("Read JV files")
    user.press(job.form.editors["paths"].buttons["files"], file)
    numbers = saved_numbers(user, job, tmp_path, cli)
    assert [value for key, value in numbers.items() if key.endswith("voc_V")] == [
        pytest.approx(voc(), abs=1e-3)
    ]


def test_the_calculators_name_what_is_wrong_and_then_calculate(user, tmp_path, cli):
    job = user.job("Lateral resistance")
    typed = {"r_tco": "100", "r_si": "many", "pitch_um": "2000", "finger_um": "50", "rho_c": "0,1"}
    for name, text in typed.items():
        user.type(job.form.editors[name], text)
    user.press(job.bar.start)
    assert "Wafer's sheet resistance" in job.bar.message.text()
    assert "--" not in job.bar.message.text()
    user.type(job.form.editors["r_si"], "150")
    # The oxide alone gives R p² / 12.
    assert saved_numbers(user, job, tmp_path, cli)["tco_alone_ohm_cm2"] == pytest.approx(100 * 0.2**2 / 12)

    job = user.job("Selectivity of contacts")
    for parameter in (one for one in job.form.parameters if one.required):
        user.type(job.form.editors[parameter.name], "40")
    assert 20 < saved_numbers(user, job, tmp_path, cli)["one_sun"]["efficiency_percent"] < 30
