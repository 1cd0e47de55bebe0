"""What a command asks for each measurement, and how that turned out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from lumimage.batch.thumbnail import thumbnail
from lumimage.compute.execution import Progress
from lumimage.errors import InputError
from lumimage.io.folder import open as open_measurement
from lumimage.io.results_folder import undisturbed
from lumimage.io.settings_file import SETTINGS_NAME, load_settings
from lumimage.model.findings import KeyFigure, Notice
from lumimage.model.measurement import Measurement
from lumimage.pipeline import analyze, checked_map_names
from lumimage.results import Results, load
from lumimage.results.publish import check_replaceable
from lumimage.results.space import bytes_to_write, size_text
from lumimage.results.summary import describe_origin, plain, stored_summary

Status = Literal["done", "unchanged", "failed"]


@dataclass(frozen=True)
class RunOptions:
    settings: Path | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)
    maps: Sequence[str] | None = None
    tiff: bool = False
    scheduler: str | None = None
    compact: bool = False

    def check(self, paths: Sequence[Path]) -> None:
        """Refuse map names and shared settings that could serve none of the paths."""
        checked_map_names(list(self.maps or ()))
        shared, refusals = [self.settings.resolve()] if self.settings else [], []
        for path in paths:
            folder = path.parent if path.is_file() else path
            # A shared setting may need one of the folder's own beside it, or name a file in that folder.
            for files in (shared, [folder / SETTINGS_NAME, *shared]):
                try:
                    load_settings(folder, files, self.overrides)
                    return
                except InputError as error:
                    refusals.append(error)
        raise refusals[0]

    def open(self, path: Path) -> Measurement:
        return open_measurement(path, settings=self.settings, overrides=self.overrides)

    def run(
        self,
        measurement: Measurement,
        out: Path,
        progress: Progress | None = None,
        tell: Callable[[str], None] | None = None,
    ) -> Results:
        """Analyse a measurement and save its results. ``tell`` gets a line on how much will be written."""
        check_replaceable(out)
        results, compact = analyze(measurement, self.maps), self._is_compact(measurement)
        if tell:
            tell(f"Writing about {size_text(bytes_to_write(results.maps, self.tiff, compact))} to {out}")
        results.save(out, tiff=self.tiff, compact=compact, scheduler=self.scheduler, progress=progress)
        return results

    def _is_compact(self, measurement: Measurement) -> bool:
        return self.compact or measurement.settings.compute.compact

    def finished(self, measurement: Measurement, out: Path) -> Results | None:
        """Load the results in ``out``, if they are complete and this job would make the same. No pixels are read."""
        try:
            check_replaceable(out)
        except InputError:
            # Notes that someone has put among finished results matter only if those must be replaced.
            if not undisturbed(out, lambda: stored_summary(out)):
                raise
        return undisturbed(out, lambda: self._load_if_same(measurement, out))

    def _load_if_same(self, measurement: Measurement, out: Path) -> Results | None:
        summary = stored_summary(out) or {}
        files = summary.get("files", ())
        origin = plain(describe_origin(measurement, self.maps))
        same = all(summary.get(key) == value for key, value in origin.items())
        same &= ("tiff" in files, summary.get("compact", False)) == (self.tiff, self._is_compact(measurement))
        try:
            return load(out) if same and all((out / name).exists() for name in files) else None
        except InputError:
            return None


@dataclass(frozen=True)
class SampleOutcome:
    """How one measurement of a batch ended. It holds no maps, so that thousands fit in memory."""

    name: str
    path: Path
    status: Status
    error: str = ""
    figures: Mapping[str, KeyFigure] = field(default_factory=dict)
    warnings: Sequence[Notice] = ()
    picture: Mapping[str, str] | None = None

    @classmethod
    def of(cls, folder: Path, path: Path, status: Status, results: Results) -> "SampleOutcome":
        findings = results.findings()
        picture = thumbnail(folder, results.maps)
        return cls(folder.name, path, status, "", findings.results, findings.warnings, picture)
