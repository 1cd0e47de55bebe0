"""A real napari window, driven from opening to export."""

import csv
import shutil
import threading

import numpy as np
import pytest
import tifffile
import xarray as xr
from builders import SHAPE, VT, glow, ideal_diode, voc
from lumimage_napari.data.session import Request

import lumimage
from lumimage.report.essentials import VERDICT_WORDS


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_sample_opens_analysed_with_units_bars_and_conditions(user):
    user.press(user.panel.sample)
    viewer, panel = user.viewer, user.panel
    vint = viewer.layers["vint (V)"]
    assert user.visible == ["vint (V)"]
    assert vint.colorbar.visible
    assert viewer.canvas.overlays.scale_bar.visible
    assert vint.scale[-1] == user.maps.attrs["pixel_size_um"]
    assert panel.tabs.currentWidget() is panel.results
    assert panel.results.findings.charts.chart.series
    verdict = user.controller.run.summary["verdicts"]["vint"]["verdict"]
    assert panel.header.shown.text() == "Internal voltage"
    assert VERDICT_WORDS[verdict] in panel.header.shown.toolTip().lower()
    assert "\nInternal voltage (V)" in user.title
    assert user.turn_to(panel.maps).reasons["qfls"]
    offered = user.maps_on_offer()
    assert list(offered)[:2] == ["Internal voltage", "Effective series resistance"]
    assert sum(not isinstance(entry, dict) for entry in offered.values()) <= 7
    assert not offered["Internal voltage"].icon().isNull()
    assert "Uncertainty" not in str(offered)

    viewer.dims.set_point(0, 0)
    assert "0 V, 31.1 mA/cm², 1 sun" in viewer.canvas.overlays.text.text
    assert viewer.dims.axis_labels[0] == "0 V, 1 sun"
    assert vint.contrast_limits[0] < np.nanmedian(user.maps["vint"][0]) < vint.contrast_limits[1]

    viewer.layers.selection.active = viewer.layers["rs (Ω cm²)"]
    user.wait()
    assert user.visible == ["rs (Ω cm²)"]
    user.show("Saturation current density")
    (j0,) = (viewer.layers[name] for name in user.visible)
    factor = {"j0 (fA/cm²)": 1e15, "j0 (pA/cm²)": 1e12, "j0 (nA/cm²)": 1e9}[j0.name]
    assert 0.1 < j0.contrast_limits[0] < j0.contrast_limits[1] < 1e4
    np.testing.assert_allclose(j0.data, user.maps["j0"] * factor, rtol=1e-6)
    colours = viewer.screenshot(flash=False).reshape(-1, 4)
    assert len(np.unique(colours[::7], axis=0)) > 100
    viewer.layers["rs (Ω cm²)"].visible = True
    assert user.visible == ["rs (Ω cm²)"]
    user.press(panel.header.uncertainty)
    user.show("Internal voltage")
    assert user.visible in (["vint_sigma (mV)"], ["vint_sigma (µV)"])
    user.press(panel.header.uncertainty)
    assert user.visible == ["vint (V)"]


def test_inspecting_with_the_mouse_and_exporting(user, cell, voltages, tmp_path, cli):
    from napari_user import shown_table

    user.open(cell)
    panel, inspect = user.panel, user.panel.inspect
    user.viewer.dims.set_point(0, 1)
    user.drag((5, 7))
    assert panel.tabs.currentWidget() is inspect
    assert shown_table(inspect.table)[0][:2] == ["Pixel x 7, y 5", "650.00"]
    terminal, internal = inspect.charts.chart.series
    assert internal.x == pytest.approx(voltages, abs=1e-5)
    assert internal.x - terminal.x == pytest.approx(2e-3 * terminal.y, abs=1e-5)

    user.press(inspect.buttons["Rectangle"])
    user.drag((9.5, 9.5), (12, 15), (14.5, 19.5))
    user.choose(inspect.plots, "Effective series resistance against voltage")
    assert [(row[0], row[-1]) for row in shown_table(inspect.table)] == [
        ("Region 1", "50"),
        ("Pixel x 7, y 5", "1"),
    ]
    assert np.nanmedian(inspect.charts.chart.series[0].y) == pytest.approx(2, rel=1e-3)
    user.press(inspect.buttons["Line"])
    user.drag((20, 2), (20, 10), (20, 22.4))
    assert inspect.charts.chart.series[0].x[-1] == pytest.approx(2.0)
    assert inspect.charts.chart.series[0].y == pytest.approx(0.65, abs=1e-5)
    user.press(inspect.charts.save_button, tmp_path / "profile.svg")
    assert "<svg" in (tmp_path / "profile.svg").read_text(encoding="utf-8")

    export = user.turn_to(panel.export)
    assert export.compact.isChecked()
    export.compact.setChecked(False)
    export.tiff.setChecked(True)
    user.press(export.buttons["results"], tmp_path)
    export.tiff.setChecked(False)
    for button, name in (("regions", "regions.csv"), ("map", "map.svg")):
        user.press(export.buttons[button], tmp_path / name)
        user.repeat(
            export.command, cli, {tmp_path / name: f"again_{name}", panel.controller.run.recipe.out: "again"}
        )
        assert (tmp_path / name).read_bytes() == (tmp_path / f"again_{name}").read_bytes()
    xr.testing.assert_identical(lumimage.load(tmp_path / "cell_results").maps, user.maps)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "cell_results/tiff/vint.tif"), user.maps["vint"])
    with (tmp_path / "regions.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if (row["region"], row["map"]) == ("Region 1", "vint")]
    assert [float(row["value"]) for row in rows] == pytest.approx(voltages, abs=1e-5)


def test_exported_settings_repeat_an_edited_set_up_on_the_command_line(user, cell, voltages, tmp_path, cli):
    before = contents(cell)
    user.open(cell)
    panel = user.panel
    setup = user.turn_to(panel.setup)
    user.type(setup.common.editors["sample.temperature_K"], "-400")
    assert "“Temperature (°C)” cannot be" in user.message
    user.type(setup.common.editors["sample.temperature_K"], "36,85")
    user.type(setup.common.editors["sample.pixel_size_um"], "")
    assert "Press Analyse" in user.message

    user.press(setup.table_button)
    setup.table_editor.table.selectRow(0)
    user.press(setup.table_editor.buttons["remove"])
    user.press(setup.table_editor.bar.start)
    user.press(setup.paintings["mask"].start_button)
    user.drag((4, 4), (4, 8))
    user.press(setup.paintings["mask"].buttons["save"])
    user.press(user.turn_to(panel.maps).boxes["collection"])
    user.press(panel.bar.start)
    assert user.maps.sizes["point"] == len(voltages) - 1
    assert "collection" not in user.maps
    assert np.isnan(user.maps["vint"][0, 4, 6])
    assert float(user.maps["vint"][0, 12, 12]) == pytest.approx(
        voc() + (0.65 - voc()) * 310 / 298.15, abs=1e-5
    )

    # A later edit is not on screen, so it must not be exported.
    user.type(user.turn_to(setup).common.editors["sample.temperature_K"], "70")
    user.press(user.turn_to(panel.export).buttons["settings"], tmp_path / "gui.toml")
    user.repeat(panel.export.command, cli)
    xr.testing.assert_identical(lumimage.load("results").maps, user.maps)
    assert contents(cell) == before


def test_a_folder_with_no_table_gets_one(user, tmp_path):
    from qtpy.QtWidgets import QApplication

    (folder := tmp_path / "bare").mkdir()
    for name, image in (("a_oc.tif", glow(0.68)), ("b_sc.tif", glow(0.60)), ("c.tif", np.zeros(SHAPE, "f4"))):
        tifffile.imwrite(folder / name, image)
    user.open(folder)
    assert user.title == "bare\nRaw frames (counts)\nb_sc.tif"
    editor = user.editor
    user.press(editor.bar.start)
    assert "?" in editor.bar.message.text()
    assert not (folder / "frames.csv").exists()
    user.press(editor.cure)
    assert editor.table.currentItem().text() == "?"

    editor.table.selectRow(2)
    user.press(editor.buttons["dark"])
    editor.table.clearSelection()
    editor.table.setCurrentCell(0, list(editor.table.columns()).index("voltage_V"))
    QApplication.clipboard().setText("0,68\t0\t1\n0\t-30\t1\n")
    editor.table.paste()
    user.press(editor.bar.start)
    assert [frame.kind for frame in lumimage.open(folder).frames] == ["signal", "signal", "dark"]
    assert user.maps["vint"].values[:, 12, 12] == pytest.approx([0.68, 0.60], abs=1e-5)


def test_cancel_stops_a_run_while_the_window_answers(user, cell, voltages, monkeypatch, tmp_path):
    from lumimage.results import store

    user.open(cell)
    panel, earlier = user.panel, user.panel.controller.run
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    gate, threads, write = threading.Event(), [], store._write_chunk

    def held(*arguments):
        threads.append(threading.current_thread())
        gate.wait(60)
        return write(*arguments)

    monkeypatch.setattr(store, "_write_chunk", held)
    user.press(panel.bar.start, wait=False)
    user.wait_for(lambda: threads)
    user.viewer.dims.set_point(0, 0)
    assert f"{ideal_diode(voltages[0])['voltage_V']:.4g} V" in user.viewer.canvas.overlays.text.text
    assert panel.bar.progress.isVisible()
    user.press(panel.bar.cancel)
    gate.set()
    user.wait_for(lambda: not any(scratch.iterdir()))
    assert "Cancelled" in user.message
    assert panel.controller.run is earlier
    assert threading.main_thread() not in threads
    assert len(threads) < user.maps["vint"].shape[0] * 3
    user.press(panel.bar.start)
    assert panel.controller.run is not earlier


def test_a_large_dropped_folder_opens_in_the_background_and_reads_only_what_is_shown(
    user, make_cell, monkeypatch
):
    from lumimage.model.frames import Frame

    voltages = np.sort([*np.linspace(0.6, 0.67, 59), voc()])
    folder = make_cell("many", vints=voltages)
    monkeypatch.setattr("lumimage_napari.reader._QUICK_FILES", 50)
    monkeypatch.setattr("lumimage_napari.data.session._SMALL_PIXELS", 0)
    files, read = set(), Frame.read
    monkeypatch.setattr(
        Frame, "read", lambda frame, *rows: files.add(frame.source.path.name) or read(frame, *rows)
    )
    threads, opening = set(), Request.open
    monkeypatch.setattr(
        Request, "open", lambda self: threads.add(threading.current_thread()) or opening(self)
    )
    assert user.drop(folder) == []
    user.wait_for(lambda: "preview" in user.message)
    assert threads
    assert threading.main_thread() not in threads
    assert user.visible == ["vint (V)"]
    # The model of the cell takes about 14 of the 60.
    assert len(files) <= 20
    files.clear()
    user.viewer.dims.set_point(0, 30)
    assert files == {"30.tif"}
    assert user.viewer.layers["vint (V)"].data[30, 3, 3] == pytest.approx(voltages[30], abs=1e-5)


def test_results_open_without_their_frames_and_outlive_the_panel(user, cell, voltages, tmp_path):
    out = lumimage.analyze(lumimage.open(cell)).save(tmp_path / "out")
    shutil.rmtree(cell)
    layers = user.drop(out)
    assert layers == [layer for layer in user.viewer.layers if hasattr(layer, "gamma")]
    assert "only the maps are shown" in user.message
    inspect = user.turn_to(user.panel.inspect)
    assert inspect.charts.chart.series[1].x == pytest.approx(voltages, abs=1e-5)
    user.close_docks()
    user.viewer.dims.set_point(0, 2)
    assert user.viewer.layers["vint (V)"].data[2, 0, 0] == pytest.approx(0.66, abs=1e-5)


def test_a_followed_folder_grows(user, make_cell):
    folder = make_cell("rig", vints=(voc(), 0.66))
    controller = user.panel.controller
    controller.open(Request(folder), follow=True)
    user.wait_for(lambda: controller.run)
    assert user.panel.follow.isChecked()
    make_cell("rig", vints=(voc(), 0.66, 0.65))
    user.wait_for(lambda: user.maps.sizes["point"] == 3)
    assert user.viewer.dims.current_step[0] == 2
    assert user.viewer.layers["vint (V)"].data[2, 0, 0] == pytest.approx(0.65, abs=1e-5)


def test_a_spectrum_shows_its_fit(user, tmp_path):
    from napari_user import shown_table

    energy = np.linspace(1.45, 1.85, 201)
    # The generalised Planck law in photons/(s cm² eV), for a splitting of 1.2 eV.
    flux = 9.883e22 * energy**2 * np.exp((1.2 - energy) / VT) / (1 + np.exp((1.6 - energy) / 0.012))
    lines = [
        "energy (eV),flux (photons/(s cm2 eV))",
        *(f"{e:.4f},{f:.6e}" for e, f in zip(energy, flux, strict=True)),
    ]
    (file := tmp_path / "spectrum.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    user.press(user.panel.header.open_file, file)
    inspect = user.turn_to(user.panel.inspect)
    assert inspect.plots.currentText() == "Spectrum and fits"
    assert any("tail fit" in chart.title for chart in inspect.charts.charts)
    assert float(shown_table(inspect.table)[0][1]) == pytest.approx(1200, abs=2)


def test_every_setting_has_an_editor_that_fits_the_panel(user, cell):
    from lumimage_napari.controls.settings_form import value_from_text
    from qtpy.QtWidgets import QScrollArea, QToolButton

    from lumimage.io.settings_file import setting_fields

    user.open(cell)
    setup = user.turn_to(user.panel.setup)
    assert {key for form in setup.forms for key in form.editors} == set(setting_fields())
    user.press(setup.findChildren(QToolButton)[-1])
    area = setup.findChild(QScrollArea)
    assert area.widget().width() <= area.viewport().width()
    for key, typed, value in (
        ("spectral.fit_range_eV", "1.2, 1.28", [1.2, 1.28]),
        ("spectral.fit_range_eV", "1,2; 1,29", [1.2, 1.29]),
        ("sample.activation_range_K", "240,330", [240, 330]),
        ("absorber.voc_V", "0,7", 0.7),
        ("lateral.doping_cm3", "1.5e15", 1.5e15),
        ("spectral.absorptance", ".9", 0.9),
        ("frames.dataset", "1", "1"),
        ("network.contacted_edges", "top, left", ["top", "left"]),
        ("network.busbars", "1, 2, 1, 9, 2", [[1, 2, 1, 9, 2]]),
        ("network.fingers", "[1, 2, 1, 9, 2], [5, 2, 5, 9, 1]", [[1, 2, 1, 9, 2], [5, 2, 5, 9, 1]]),
    ):
        user.type(setup.others.editors[key], typed)
        assert user.panel.controller.opened.values[key] == value
        assert value_from_text(key, setup.others.editors[key].value) == value
    setup.others.editors["diode.method"].value = "fit"
    user.wait()
    assert user.panel.controller.opened.measurement.settings.diode.method == "fit"
