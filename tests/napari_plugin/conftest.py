import gc
import os
import sys

import pytest
from builders import ideal_diode, voc, write_folder

SETTINGS = '[sample]\nmask = "none"\npixel_size_um = 100\n[camera]\ngain_e_per_count = 2.0\n'


def qt_problem():
    """Say why Qt's libraries do not load, as under Wine."""
    try:
        import qtpy.QtWidgets  # noqa: F401
    except ImportError as error:
        return f"Qt does not load ({error})."
    return None


@pytest.fixture(scope="session")
def napari_window(tmp_path_factory):
    """One real window for all tests, with settings and a cache of its own."""
    from lumimage.cli.view import window_problem

    if problem := window_problem() or qt_problem():
        if os.environ.get("LUMIMAGE_REQUIRE_GUI"):
            pytest.fail(f"LUMIMAGE_REQUIRE_GUI is set. {problem}")
        pytest.skip(f"napari's window was not tested. {problem}")
    home = tmp_path_factory.mktemp("napari")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NAPARI_CONFIG", str(home / "settings.yaml"))
        patch.setenv("XDG_CACHE_HOME", str(home))
        # With Numba installed, napari would first compile these for half a minute.
        patch.setenv("NAPARI_TRIANGULATION_BACKEND", "Pure python")
        patch.setenv("NAPARI_COLORMAP_BACKEND", "Pure python")
        import napari

        viewer = napari.Viewer()
        viewer.window.set_geometry(0, 0, 1100, 760)
        from lumimage_napari.window import panel_of
        from qtpy.QtWidgets import QOpenGLWidget

        # With no graphics card, drawing the canvas takes half of all the time. Screenshots still draw it.
        panel_of(viewer).window().findChild(QOpenGLWidget).setUpdatesEnabled(False)
        # A mouse press would draw it too, to find what was hit. With painting off, that can crash in OpenGL.
        # VisPy's own fallback finds the view by its bounds.
        patch.setattr(
            "vispy.scene.SceneCanvas.visual_at", lambda canvas, place: canvas._visual_bounds_at(place)
        )
        # As `lumimage view` does: it halves the time that napari takes to remove a layer.
        gc.freeze()
        yield viewer
        gc.unfreeze()
        viewer.close()


@pytest.fixture
def user(napari_window, monkeypatch, tmp_path):
    """Someone in front of a window that holds no measurement. An exception in any Qt slot fails the test."""
    from napari_user import User

    escaped = []
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: escaped.append(error))
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "cache")
    # The report has its own tests, and takes much of a small run.
    monkeypatch.setattr("lumimage.report.write_report", lambda path, *_: path.touch())
    monkeypatch.setattr("matplotlib.backends.backend_qtagg.FigureCanvasQTAgg.draw_idle", lambda _: None)
    monkeypatch.chdir(tmp_path)
    someone = User(napari_window, monkeypatch)
    yield someone
    someone.leave()
    gc.freeze()
    if escaped:
        raise escaped[0]


@pytest.fixture
def voltages():
    return [0.64, 0.65, 0.66, 0.67, voc(), 0.69]


@pytest.fixture
def make_cell(tmp_path, voltages):
    """Writes an ideal diode behind a resistor."""

    def make(name, rs=2.0, vints=voltages):
        return write_folder(tmp_path / name, [ideal_diode(vint, rs=rs) for vint in vints], SETTINGS)

    return make


@pytest.fixture
def cell(make_cell):
    return make_cell("cell")
