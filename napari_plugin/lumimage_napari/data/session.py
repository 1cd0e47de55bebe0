"""Opening and running, as the panel needs them. Nothing here touches Qt, so all may run on any thread."""

import hashlib
import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import lumimage
from lumimage import InputError, LumimageError, Measurement, Results
from lumimage.comparison.sources import is_stored
from lumimage.compute.execution import Progress
from lumimage.io.folder import folder_settings
from lumimage.io.frames.table import NoFrameTable
from lumimage.io.results_folder import SUMMARY_NAME
from lumimage.io.settings_file import SETTINGS_NAME, stated_settings
from lumimage.model.map_names import parent_map
from lumimage.regions.inspector import Inspector
from lumimage.results.store import MAPS_NAME, MapStore
from lumimage.results.summary import describe_origin
from lumimage_napari.data.recipes import Recipe, new_folder, set_options

_SMALL_PIXELS = 40_000_000
"""A run takes seconds and starts unasked if all frames hold at most this many values."""


def flat_settings(nested: Mapping[str, Any]) -> dict[str, Any]:
    tables = {section: table for section, table in nested.items() if isinstance(table, Mapping)}
    return {f"{section}.{key}": value for section, table in tables.items() for key, value in table.items()}


def cache_folder() -> Path:
    from platformdirs import user_cache_path

    return user_cache_path("lumimage", appauthor=False).resolve()


def spare_folder(folder: Path) -> Path:
    """Return the place for the files of a folder's set-up that are not kept in the folder itself."""
    return cache_folder() / "setups" / hashlib.sha256(bytes(folder)).hexdigest()[:12]


def results_folder(path: Path) -> Path | None:
    """The results that a path stands for: the folder, its summary or its maps."""
    folder = path.parent if path.name in (SUMMARY_NAME, MAPS_NAME) else path
    return folder if is_stored(folder) else None


@dataclass(frozen=True)
class Request:
    """The arguments of ``lumimage.open``."""

    path: Path
    settings: Path | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path.is_file() else self.path

    def open(self) -> Measurement:
        return lumimage.open(self.path, settings=self.settings, overrides=self.overrides)

    @property
    def arguments(self) -> list[str]:
        """The same, for a command."""
        named = ["--settings", str(Path(self.settings).resolve())] if self.settings else []
        return [str(self.path), *named, *set_options(self.overrides)]

    def changed(self, key: str, value: Any) -> "Request":
        return replace(self, overrides={**self.overrides, key: value})

    def values(self) -> dict[str, Any]:
        """Each stated setting. If one is wrong, the others as far as they can be read."""
        for overrides in (self.overrides, {}):
            with suppress(InputError, OSError):
                settings, _ = folder_settings(self.folder, self.settings, overrides)
                return {**flat_settings(stated_settings(settings)), **({} if overrides else self.overrides)}
        return dict(self.overrides)


class SavedRun:
    """Finished results in a folder, and the measurement behind them if it is still as it was.

    Results in a scratch folder have a ``recipe`` that makes them again, and no ``saved_in`` until they are saved.
    """

    def __init__(
        self, folder: Path, measurement: Measurement | None = None, recipe: Recipe | None = None
    ) -> None:
        self.folder, self.measurement, self._recipe = folder, measurement, recipe
        self.saved_in = None if recipe else folder
        self.results = lumimage.load(folder)
        self.summary = self.results.summary
        self.store = MapStore(folder / MAPS_NAME)

    @classmethod
    def in_scratch(
        cls, write: Callable[[Path], Any], recipe: Recipe, measurement: Measurement | None = None
    ) -> "SavedRun":
        """``write`` fills a folder, which lasts as long as the returned object."""
        scratch = Path(tempfile.mkdtemp(prefix="lumimage-"))
        try:
            write(scratch / "results")
            run = cls(scratch / "results", measurement, recipe)
        except BaseException:
            shutil.rmtree(scratch, ignore_errors=True)
            raise
        weakref.finalize(run, shutil.rmtree, scratch, ignore_errors=True)
        return run

    @property
    def recipe(self) -> Recipe:
        """How a command gets at exactly these maps."""
        return self._recipe or Recipe(str(self.folder))

    @property
    def is_comparison(self) -> bool:
        return self.results.is_comparison

    @cached_property
    def inspector(self) -> Inspector:
        return Inspector(self.results, self.folder)

    @cached_property
    def with_frames(self) -> Results:
        """The same results, able to probe the frames."""
        assert self.measurement is not None
        return lumimage.analyze(self.measurement, self.summary["maps_asked"])


@dataclass(frozen=True)
class Opened:
    request: Request
    values: Mapping[str, Any]
    measurement: Measurement | None = None
    problem: str | None = None
    """Why there is no measurement."""
    run: SavedRun | None = None
    is_raw: bool = False
    """This is true of a folder that does not say yet how its frames were taken."""

    @property
    def is_comparison(self) -> bool:
        return bool(self.run and self.run.is_comparison)


def open_measurement(request: Request) -> Opened:
    """Bad input is no error here: the panel is where it gets mended."""
    try:
        return Opened(request, request.values(), request.open())
    except NoFrameTable:
        kept = replace(request, settings=spare_folder(request.folder) / SETTINGS_NAME)
        with suppress(InputError, OSError):
            if not request.settings:
                return Opened(kept, kept.values(), kept.open())
        problem = "This folder does not say how its frames were taken. Press Analyse to set it up."
        return Opened(request, request.values(), problem=problem, is_raw=True)
    except (InputError, OSError) as error:
        return Opened(request, request.values(), problem=str(error))


def open_path(request: Request) -> Opened:
    """A measurement, or results with the measurement that they name."""
    if request.path.name == SETTINGS_NAME:
        request = replace(request, path=request.path.parent)
    if (folder := results_folder(request.path)) is None:
        return open_measurement(request)
    run = SavedRun(folder)
    if run.is_comparison:
        return Opened(Request(folder), {}, run=run)
    source = Request(Path(run.summary["path"]), None, flat_settings(run.summary["settings"]))
    opened = open_measurement(source)
    if opened.measurement is None:
        problem = (
            f"The frames behind these results cannot be opened, so only the maps are shown. {opened.problem}"
        )
        return replace(opened, run=run, problem=problem)
    if _data_stamps(describe_origin(opened.measurement, None)) == _data_stamps(run.summary):
        run.measurement = opened.measurement
    if request.settings or request.overrides:
        overrides = request.overrides if request.settings else {**source.overrides, **request.overrides}
        opened = open_measurement(Request(source.path, request.settings, overrides))
    return replace(opened, run=run)


def _data_stamps(origin: Mapping[str, Any]) -> list[Any]:
    return [entry for entry in origin["inputs"] if not entry["file"].endswith((".toml", ".json"))]


def is_small(measurement: Measurement) -> bool:
    return sum(math.prod(frame.source.shape) for frame in measurement.frames) <= _SMALL_PIXELS


def run_analysis(
    name: str, request: Request, measurement: Measurement, left_out: Collection[str], progress: Progress
) -> SavedRun:
    """Compute once into a scratch folder. ``name`` is what the window calls the measurement."""
    results, words = lumimage.analyze(measurement), ["run", *request.arguments]
    made = [str(name) for name in results.maps.data_vars if name != "flags"]
    if (wanted := [name for name in made if parent_map(name) not in left_out]) != made:
        if not wanted:
            raise InputError("No map is ticked. Tick at least one on the Maps tab.")
        progress(0.0)
        results = lumimage.analyze(measurement, wanted)
        words += ["--maps", ",".join(wanted)]
    progress(0.0)
    _check_room(results.maps.nbytes)
    recipe = Recipe.of(words, new_folder(name, "results"))
    run = SavedRun.in_scratch(partial(results.save, progress=progress), recipe, measurement)
    run.with_frames = results
    return run


def _check_room(needed: int) -> None:
    folder = tempfile.gettempdir()
    if needed > 0.9 * (free := shutil.disk_usage(folder).free):
        raise LumimageError(
            f"These maps take {needed / 1e9:.1f} GB, and {folder} has {free / 1e9:.1f} GB free. Untick some on the "
            "Maps tab, or start napari with the variable TMPDIR set to a larger disk."
        )


@contextmanager
def turn(turns: threading.Semaphore, progress: Progress) -> Iterator[None]:
    """Wait for one, in a way that can be cancelled."""
    while not turns.acquire(timeout=0.1):
        progress(0.0)
    try:
        yield
    finally:
        turns.release()
