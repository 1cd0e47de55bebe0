"""What the Plugins menu opens. A dock only holds its widget, which stays with the window when the dock is closed."""

from importlib import import_module
from typing import Any

from qtpy.QtCore import QSize, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QSizePolicy, QVBoxLayout, QWidget


class _Holder(QWidget):
    home = ""
    """This names the module and the class of the widget that the dock holds."""

    def __init__(self, napari_viewer: Any) -> None:
        from lumimage_napari.workspace.bench import bench_of

        super().__init__()
        module, _, name = self.home.rpartition(".")
        self.bench = bench_of(napari_viewer)
        self.content = self.bench.widget(getattr(import_module(f"lumimage_napari.{module}"), name))
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.content)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        # Until it is a tab it stands below the other docks, and any height would enlarge the window.
        self.setMinimumSize(400, 1)
        if earlier := self.bench.docks.get(self.home):
            earlier.deleteLater()
        self.bench.docks[self.home] = self
        self.bench.in_front = self
        QTimer.singleShot(0, self, self._settle)

    def sizeHint(self) -> QSize:
        return QSize(430, 700)

    def _settle(self) -> None:
        """Make the dock a tab beside our others. napari would stack them, and leave each too little height."""
        dock = self.parentWidget()
        if not (isinstance(dock, QDockWidget) and isinstance(window := dock.parentWidget(), QMainWindow)):
            return
        self.bench.attach(window)
        for other in (holder.parentWidget() for holder in self.bench.docks.values() if holder is not self):
            beside = isinstance(other, QDockWidget) and not other.isFloating() and not other.isHidden()
            if beside and window.dockWidgetArea(other) == window.dockWidgetArea(dock):
                window.tabifyDockWidget(other, dock)
                break
        self.bench.raise_dock()


class AnalysisDock(_Holder):
    home = "panel.panel.Panel"


class MeasureDock(_Holder):
    home = "measure.job.MeasureJob"


class CompareDock(_Holder):
    home = "jobs.compare.CompareTask"


class FigureDock(_Holder):
    home = "jobs.figure.FigureTask"


class BatchDock(_Holder):
    home = "jobs.batch.BatchJob"


class CalibrationDock(_Holder):
    home = "jobs.calibration.CalibrationJob"


class DecayDock(_Holder):
    home = "jobs.calculators.DecayCalculator"


class CurvesDock(_Holder):
    home = "jobs.calculators.CurvesCalculator"


class LateralDock(_Holder):
    home = "jobs.calculators.LateralCalculator"


class SelectivityDock(_Holder):
    home = "jobs.calculators.SelectivityCalculator"
