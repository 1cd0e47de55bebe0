"""The tab that offers each map, or says what it needs."""

from functools import partial
from typing import Any

from qtpy.QtWidgets import QCheckBox, QSizePolicy, QVBoxLayout, QWidget

from lumimage.model.map_names import parent_map
from lumimage.pipeline import known_maps, missing_for_maps
from lumimage.regions.charts import quantity
from lumimage.report import skipped_by_reason
from lumimage_napari.controls import parts
from lumimage_napari.workspace.controller import Controller

_NAMED = 3


class MapsTab(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._area = controller, parts.scrolled()
        self.boxes: dict[str, QCheckBox] = {}
        self.reasons: dict[str, str] = {}
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._area)
        controller.opened_changed.connect(self._refresh)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._refresh()

    def _refresh(self) -> None:
        if not self.isVisible():
            return
        opened, infos = self._controller.opened, known_maps()
        if opened is None or opened.measurement is None or not opened.measurement.points:
            self.boxes, self.reasons = {}, {}
            self._area.setWidget(
                parts.column(
                    parts.text("There are no signal frames with known conditions yet."), None, margin=6
                )
            )
            return
        self.reasons = {name: why for name, why in missing_for_maps(opened.measurement).items() if why}
        if opened.run and opened.run.measurement is opened.measurement:
            # The pixels may have ruled out more.
            self.reasons |= {name: why for name, why in opened.run.results.skipped.items() if name in infos}
        self.boxes = {
            name: self._box(name) for name in infos if name not in self.reasons and parent_map(name) == name
        }
        main = sorted((name for name in self.boxes if infos[name].main), key=lambda name: infos[name].main)
        others: dict[str, list[QCheckBox]] = {}
        for name in (name for name in self.boxes if name not in main):
            others.setdefault(infos[name].subject, []).append(self.boxes[name])
        needs = []
        for reason, names in skipped_by_reason(self.reasons).items():
            titles = [infos[name].long_name for name in names]
            more = f" and {len(titles) - _NAMED} more" if titles[_NAMED:] else ""
            needs += [parts.text(", ".join(titles[:_NAMED]) + more, bold=True), parts.text(reason)]
            needs[-2].setToolTip("\n".join(titles))
        self._area.setWidget(
            parts.column(
                parts.text("Maps to make", bold=True),
                *(self.boxes[name] for name in main),
                *(parts.folded(subject, parts.column(*boxes)) for subject, boxes in others.items()),
                parts.text("Each comes with its uncertainty, where it has one."),
                parts.folded("What the other maps need", parts.column(*needs)),
                None,
                margin=6,
            )
        )

    def _box(self, name: str) -> QCheckBox:
        info, held = known_maps()[name], self._controller.current
        assert held is not None
        box = QCheckBox(info.long_name)
        box.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        box.setToolTip(f"{info.long_name}: {quantity(name, info.units)}")
        box.setChecked(name not in held.left_out)
        box.toggled.connect(partial(self._tick, held.left_out, name))
        return box

    def _tick(self, left_out: set[str], name: str, ticked: bool) -> None:
        (left_out.discard if ticked else left_out.add)(name)
        self._controller.say("Press Analyse to make the ticked maps.")
