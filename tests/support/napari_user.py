"""Drives the napari panel with Qt's own mouse and key events."""

import time

import numpy as np
from lumimage_napari.window import panel_of
from qtpy.QtCore import QEvent, QEventLoop, QPoint, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog, QOpenGLWidget

LEFT = Qt.MouseButton.LeftButton
PATIENCE_S = 120


def spin(milliseconds=15):
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


class User:
    def __init__(self, viewer, monkeypatch):
        self.viewer, self._monkeypatch = viewer, monkeypatch

    @property
    def panel(self):
        return panel_of(self.viewer)

    @property
    def message(self):
        return self.panel.message.text()

    @property
    def maps(self):
        return self.panel.controller.run.results.maps

    @property
    def visible(self):
        return [layer.name for layer in self.viewer.layers if layer.visible]

    def wait_for(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        spin()
        while not condition():
            assert time.monotonic() < deadline, f"Still waiting; the panel says: {self.message}"
            spin()

    def wait(self):
        spin()
        panel = self.panel
        workers = (
            panel.controller.worker,
            panel.controller.checker,
            panel.inspect.worker,
            panel.setup.table_editor.worker,
        )
        self.wait_for(
            lambda: not any(worker.busy for worker in workers) and not panel.inspect.timer.isActive()
        )

    def open(self, path):
        layers = self.viewer.open(path, plugin="lumimage")
        self.wait()
        return layers

    def turn_to(self, tab):
        self.panel.tabs.setCurrentWidget(tab)
        self.wait()
        return tab

    def press(self, button, answer=None, wait=True):
        """``answer`` is the path chosen in the file dialog that the button opens."""
        for dialog in ("getSaveFileName", "getOpenFileName"):
            self._monkeypatch.setattr(QFileDialog, dialog, lambda *asked: (str(answer or asked[2]), ""))
        self._monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(answer))
        widget = getattr(button, "native", button)
        assert widget.isVisible()
        assert widget.isEnabled()
        widget.click()
        if wait:
            self.wait()

    def type(self, editor, text):
        editor.native.selectAll()
        QTest.keyClick(editor.native, Qt.Key.Key_Delete)
        QTest.keyClicks(editor.native, text)
        QTest.keyClick(editor.native, Qt.Key.Key_Return)
        self.wait()

    def choose(self, box, text):
        index = box.findText(text)
        assert index >= 0
        box.setCurrentIndex(index)
        box.activated.emit(index)
        self.wait()

    def drag(self, *pixels):
        """From one (y, x) of the map to the next; with only one, a click."""
        spin(150)  # The panel fits a new picture to the window a moment later.
        screen = self.panel.window().findChild(QOpenGLWidget)
        camera, scale = self.viewer.scene.camera, self.panel.controller.canvas.picture.pixel_size_um or 1
        middle = np.array([screen.height(), screen.width()]) / 2
        offsets = (np.array(pixels) * scale - camera.center[-2:]) * camera.zoom + middle
        places = [QPoint(round(x), round(y)) for y, x in offsets]
        QTest.mousePress(screen, LEFT, pos=places[0])
        for place in places[1:]:
            spin(30)
            QTest.mouseMove(screen, place)
            spin(30)
        QTest.mouseRelease(screen, LEFT, pos=places[-1])
        self.wait()

    def close_panel(self):
        self.viewer.window.remove_dock_widget("all")
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        spin()

    def leave(self):
        self.close_panel()
        self.viewer.layers.clear()
