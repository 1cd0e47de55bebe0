"""Drives napari's window with Qt's own mouse and key events."""

import shlex
import time

import numpy as np
from lumimage_napari.controls.worker import Worker
from lumimage_napari.window import panel_of
from lumimage_napari.workspace.bench import bench_of
from qtpy.QtCore import QEvent, QEventLoop, QMimeData, QPoint, QPointF, Qt, QTimer, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent, QMouseEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu, QMessageBox, QOpenGLWidget, QTabWidget

LEFT = Qt.MouseButton.LeftButton
PATIENCE_S = 180


def spin(milliseconds=15):
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def shown_table(table):
    return [
        [table.item(row, i).text() for i in range(table.columnCount())] for row in range(table.rowCount())
    ]


class User:
    def __init__(self, viewer, monkeypatch):
        self.viewer, self._monkeypatch = viewer, monkeypatch
        self.panel = panel_of(viewer)
        self.bench, self.controller = bench_of(viewer), self.panel.controller
        self.screen = self.panel.window().centralWidget().findChild(QOpenGLWidget)
        self.editor = self.panel.setup.table_editor
        self.questions, self.agrees = [], False
        monkeypatch.setattr(QMessageBox, "exec", lambda box: self._answer(box))
        self.wait_for(lambda: self.bench.cursor)

    def _answer(self, box):
        self.questions.append(box.text())
        role = QMessageBox.ButtonRole.DestructiveRole if self.agrees else QMessageBox.ButtonRole.RejectRole
        next(button for button in box.buttons() if box.buttonRole(button) == role).click()

    @property
    def message(self):
        return self.panel.bar.message.text()

    @property
    def maps(self):
        return self.controller.run.results.maps

    @property
    def visible(self):
        return [layer.name for layer in self.viewer.layers if layer.visible and hasattr(layer, "gamma")]

    @property
    def title(self):
        text = self.viewer.canvas.overlays.text
        return text.text if text.visible else ""

    def wait_for(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        spin()
        while not condition():
            assert time.monotonic() < deadline, f"Still waiting; the panel says: {self.message}"
            spin(40)

    def _is_idle(self):
        if self.controller.busy:
            return False
        owners = (self.controller, *(holder.content for holder in self.bench.docks.values()))
        timers = (timer for owner in owners for timer in owner.findChildren(QTimer))
        workers = (worker for owner in owners for worker in owner.findChildren(Worker))
        settling = any(
            timer.isSingleShot() and timer.isActive() and timer.interval() < 400 for timer in timers
        )
        return not settling and not any(worker.busy for worker in workers)

    def wait(self):
        self.wait_for(self._is_idle)

    def drop(self, *paths, stack=False):
        """As napari does when they are dropped on its window."""
        layers = self.viewer.open(list(paths), plugin="lumimage", stack=stack)
        self.wait()
        return layers

    def drag_in(self, target, *paths):
        """From a file manager, on to a widget."""
        data = QMimeData()
        data.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
        while not target.acceptDrops():
            target = target.parentWidget()
        how = Qt.DropAction.CopyAction, data, LEFT, Qt.KeyboardModifier.NoModifier
        QApplication.sendEvent(target, QDragEnterEvent(QPoint(5, 5), *how))
        QApplication.sendEvent(target, QDropEvent(QPointF(5, 5), *how))
        self.wait()

    def open(self, folder):
        self.press(panel_of(self.viewer).header.open_folder, folder)

    def job(self, title):
        """From the Plugins menu."""
        size = self.panel.window().size()
        (menu,) = (
            one for one in self.viewer.window.plugins_menu.findChildren(QMenu) if one.title() == "lumimage"
        )
        next(action for action in menu.actions() if action.text() == title).trigger()
        self.wait()
        job = self.bench.in_front.content
        self.wait_for(lambda: not job.visibleRegion().isEmpty())
        assert self.panel.window().size() == size
        if tabs := getattr(job, "tabs", None):
            tabs.setCurrentIndex(0)
        return job

    def turn_to(self, tab):
        tabs = tab.parentWidget().parentWidget()
        assert isinstance(tabs, QTabWidget)
        tabs.setCurrentWidget(tab)
        self.wait()
        return tab

    def press(self, button, answer=None, wait=True):
        """``answer`` is the path chosen in the file dialog that the button opens."""
        self._expect(answer)
        widget = getattr(button, "native", button)
        assert widget.isVisible()
        assert widget.isEnabled()
        widget.click()
        if wait:
            self.wait()

    def _expect(self, answer):
        for dialog in ("getSaveFileName", "getOpenFileName"):
            self._monkeypatch.setattr(QFileDialog, dialog, lambda *asked: (str(answer or asked[2]), ""))
        self._monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([str(answer)], ""))
        self._monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(answer))

    def pick(self, button, entry, answer=None):
        """An entry of a button's menu."""
        self._expect(answer)
        button.menu().aboutToShow.emit()
        (action,) = (action for action in button.menu().actions() if action.text() == entry)
        assert action.isEnabled()
        action.trigger()
        self.wait()

    def maps_on_offer(self):
        """The entries of the list of maps by their text, with those of each subject as a dict of their own."""

        def entries(menu):
            return {
                one.text(): entries(one.menu()) if one.menu() else one for one in menu.actions() if one.text()
            }

        (menu := self.panel.header.shown.menu()).aboutToShow.emit()
        return entries(menu)

    def show(self, title):
        offered = self.maps_on_offer()
        next(
            one[title] for one in (offered, *offered.values()) if isinstance(one, dict) and title in one
        ).trigger()
        self.wait()

    def type(self, editor, text):
        line = getattr(editor, "native", editor)
        line.selectAll()
        QTest.keyClick(line, Qt.Key.Key_Delete)
        QTest.keyClicks(line, text)
        QTest.keyClick(line, Qt.Key.Key_Return)
        self.wait()

    def choose(self, box, text):
        box = getattr(box, "native", box)
        index = [box.itemText(i) for i in range(box.count())].index(text)
        box.setCurrentIndex(index)
        box.activated.emit(index)
        self.wait()

    def click_row(self, table, row):
        place = table.visualRect(table.model().index(row, 0)).center()
        QTest.mouseClick(table.viewport(), LEFT, pos=place)
        self.wait()

    def place(self, pixel, cell=(0, 0)):
        """Where a (y, x) of the map is on the canvas, in that row and column of the grid."""
        camera, scale = self.viewer.scene.camera, self.controller.canvas.extent[1] or 1
        middle = np.array(self.viewer.canvas.viewbox_size(self.viewer.layers)) * (np.array(cell) + 0.5)
        y, x = (np.array(pixel) * scale - camera.center[-2:]) * camera.zoom + middle
        return QPoint(round(x), round(y))

    def hover(self, pixel, cell=(0, 0)):
        """What the pointer reads there. No event is let in between, since the real mouse sends its own."""
        self.wait()
        place, no_button = QPointF(self.place(pixel, cell)), Qt.MouseButton.NoButton
        event = QMouseEvent(
            QEvent.Type.MouseMove, place, place, no_button, no_button, Qt.KeyboardModifier.NoModifier
        )
        QApplication.sendEvent(self.screen, event)
        assert self.bench.cursor.isVisible()
        return list(self.bench.cursor.readings())

    def drag(self, *pixels):
        """From one (y, x) of the map to the next; with only one, a click."""
        places = [self.place(pixel) for pixel in pixels]
        QTest.mousePress(self.screen, LEFT, pos=places[0])
        for place in places[1:]:
            spin(30)
            QTest.mouseMove(self.screen, place)
            spin(30)
        QTest.mouseRelease(self.screen, LEFT, pos=places[-1])
        self.wait()

    def repeat(self, box, cli, instead=()):
        """Run the command lines that the window shows, with some words replaced."""
        instead = {str(word).replace("\\", "/"): other for word, other in dict(instead).items()}
        assert box.text()
        for line in box.text().splitlines():
            status, said = cli(
                *(instead.get(word, word) for word in shlex.split(line.replace("\\", "/"))[1:])
            )
            assert status == 0, said
        return said

    def close_docks(self):
        self.viewer.window.remove_dock_widget("all")
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        spin()

    def leave(self):
        """The layers stay for the next test to use again, since making them takes most of a test's time."""
        self.editor.done(0)
        self.controller.switching.emit()
        self.controller.current = None
        for held in list(self.controller.held):
            self.controller.close(held)
        self.controller.opened_changed.emit()
        self.controller.canvas.colours.shared.clear()
        self.viewer.canvas.grid.enabled = False
        self.bench.saver.folder = None
        spin()
