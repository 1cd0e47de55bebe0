"""Walk through the napari tutorial with simulated cells, and renew its pictures: `make screenshots`."""

import csv
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCREEN = (1366, 768)
"""The window must be usable on a small laptop."""


def raw_folder(folder):
    """Copy the demo as a rig would leave it: frames named by their conditions, and the meter's log."""
    folder.mkdir()
    log = ["Voltage (V),Current (mA),suns"]
    with (ROOT / "test_images/cigs_cell/frames.csv").open(encoding="utf-8") as table:
        for row in csv.DictReader(table):
            name = Path(row["file"]).stem
            if row["kind"] == "signal":
                name = f"{name.replace('signal', 'cell')}_{float(row['voltage_V']):.2f}V_{row['suns']}sun"
                log.append(f"{row['voltage_V']},{row['current_mA']},{row['suns']}")
            shutil.copy(
                ROOT / "test_images/cigs_cell" / row["file"], folder / f"{name}_{row['exposure_s']}s.tif"
            )
    (folder / "meter.csv").write_text("\n".join(log) + "\n", encoding="utf-8")
    return folder


def save(user, path, widget=None, menu=None):
    """Save the window or one of its dialogs, with an open menu under its button."""
    from qtpy.QtCore import QPoint
    from qtpy.QtGui import QPainter

    user.wait()
    picture = (widget := widget or user.panel.window()).grab()
    if menu:
        menu.menu().aboutToShow.emit()
        menu.menu().adjustSize()
        painter = QPainter(picture)
        painter.drawPixmap(menu.mapTo(widget, QPoint(0, menu.height())), menu.menu().grab())
        painter.end()
    picture.save(str(path))


def walk(user, scratch, images):
    from lumimage.simulation.scene import simulate

    user.drag_in(user.panel, raw_folder(scratch / "cigs_cell"))
    for key, typed in (("temperature_K", "28.6"), ("area_cm2", "0.5"), ("pixel_size_um", "75.4")):
        user.type(user.editor.sample.editors[f"sample.{key}"], typed)
    save(user, images / "napari-table.png", user.editor)
    user.press(user.editor.bar.start)
    save(user, images / "napari.png")

    user.show("Effective series resistance")
    user.press(user.turn_to(user.panel.inspect).buttons["Rectangle"])
    user.drag((30, 20), (40, 30), (55, 45))
    user.press(user.panel.inspect.buttons["Pixel"])
    save(user, images / "napari-maps.png", menu=user.panel.header.shown)

    figure = user.job("Compose a figure")
    user.press(figure.maps.boxes["vint"])
    user.choose(figure.size_chooser, "Two columns, 170 mm")
    save(user, images / "napari-figure.png")

    user.job("Analysis")
    user.open(simulate(scratch / "aged_cell", "aged_cell"))
    user.press(user.job("Compare two measurements").bar.start)
    user.hover((60, 60), (0, 1))
    save(user, images / "napari-compare.png")


def main(tour=walk, images=ROOT / "docs/images"):
    sys.path.insert(0, str(ROOT / "tests/support"))
    with tempfile.TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        # The user's own napari settings and cache stay out of the pictures, and untouched.
        os.environ.update(
            NAPARI_CONFIG=f"{scratch}/settings.yaml", NAPARI_TRIANGULATION_BACKEND="Pure python"
        )
        os.environ.update(NAPARI_COLORMAP_BACKEND="Pure python")
        patch.setattr("platformdirs.user_cache_path", lambda *_, **__: Path(scratch) / "cache")
        import napari
        from napari_user import User

        viewer = napari.Viewer(title="lumimage")
        user = User(viewer, patch)
        viewer.window.set_geometry(0, 0, *SCREEN)
        tour(user, Path(scratch), images)
        viewer.close()


if __name__ == "__main__":
    main()
