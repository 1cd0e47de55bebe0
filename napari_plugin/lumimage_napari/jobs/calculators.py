"""The commands that take numbers or curves, and no images."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lumimage_napari.controls import parts
from lumimage_napari.data.commands import run_command
from lumimage_napari.jobs.job import Job


class Calculator(Job):
    action = "Calculate"
    filled = ("--json", "--plot")

    def outputs(self) -> Sequence[Any]:
        self.save_button = parts.button(
            "Save the numbers…", self._save_numbers, "As JSON, which --json prints too"
        )
        return [self.save_button]

    def _save_numbers(self) -> None:
        words = [*self.words, "--json"]

        def write(path: Path) -> None:
            path.write_text(run_command(words, lambda *_: None).printed, encoding="utf-8")

        self.save(f"{self.command}.json", "JSON (*.json)", write)


class Decay(Calculator):
    command, action = "lifetime", "Fit"


class Curves(Calculator):
    command, action = "iv", "Read"


class Lateral(Calculator):
    command = "lateral"


class Selectivity(Calculator):
    command = "selectivity"
