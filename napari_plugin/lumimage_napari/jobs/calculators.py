"""The commands that take numbers or curves, and no images."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lumimage_napari.controls import parts
from lumimage_napari.data.commands import run_command
from lumimage_napari.jobs.job import CommandJob


class Calculator(CommandJob):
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


class DecayCalculator(Calculator):
    command, action = "lifetime", "Fit"


class CurvesCalculator(Calculator):
    command, action = "iv", "Read"


class LateralCalculator(Calculator):
    command = "lateral"


class SelectivityCalculator(Calculator):
    command = "selectivity"
