"""The results of a run, and the folder that holds them."""

import copy
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lumimage.calibration.signal import Unmasked
from lumimage.compute.execution import Progress, compute
from lumimage.errors import Cancelled, InputError
from lumimage.io.results_folder import Edition, real_path, undisturbed
from lumimage.io.tables.csv_writer import write_csv
from lumimage.model.findings import Chart, Findings, Notice
from lumimage.results.compact import compacted
from lumimage.results.publish import publishing
from lumimage.results.space import bytes_to_write, check_room
from lumimage.results.store import MAPS_NAME, MapStore
from lumimage.results.summary import read_summary, summary_from_findings, write_summary

CONDITIONS = ("voltage_V", "current_A", "current_density_mA_cm2", "suns", "time_s", "temperature_K")
COMPARISON = "comparison"
"""The maps of a comparison carry this as their attribute ``kind``."""
_LONG_WRITE = 1 << 29
"""Writing this many bytes takes about as long as importing Matplotlib."""


@dataclass(frozen=True)
class Pending:
    """What a run still needs the pixels for."""

    steps: Sequence[tuple[dict[str, Any], Callable[[Mapping[str, Any], Findings], None]]]
    """Lazy reductions, each with the function that turns their values into findings."""
    probes: Sequence[Callable[[int, np.ndarray], list[Chart]]]
    mask: np.ndarray
    noise: Callable[[], Mapping[str, xr.DataArray]] = dict
    """This gives the lazy sigma of maps whose own ``_sigma`` is not among the results."""
    recover: "Callable[[Callable[[Results], None]], Results] | None" = None
    """This repeats work that failed without the plug-ins that are at fault, and returns the new results."""
    unmasked: Callable[[], Unmasked] | None = None


class Results:
    """What ``lumimage.analyze`` and ``lumimage.load`` return.

    ``curves``, ``summary`` and ``warnings`` need every frame. Whichever is used first reads all frames once,
    unless ``save`` has done so already.

    Attributes
    ----------
    maps
        A lazy ``xarray.Dataset`` with the dimensions ``point``, ``y`` and ``x``. Each map has its ``units``.
    """

    def __init__(
        self, maps: xr.Dataset, findings: Findings, origin: Mapping[str, Any], pending: Pending | None = None
    ) -> None:
        self.maps = maps
        self._findings = findings
        self._origin = origin
        self._pending = pending
        self._complete = pending is None

    def __repr__(self) -> str:
        return f"<Results of {self.maps.attrs['name']!r}: {', '.join(map(str, self.maps.data_vars))}>"

    @property
    def is_comparison(self) -> bool:
        """Whether these results come from ``compare``."""
        return self.maps.attrs.get("kind") == COMPARISON

    @property
    def skipped(self) -> dict[str, str]:
        """The maps that were not made, each with what would allow it."""
        return dict(self._findings.skipped)

    @property
    def curves(self) -> pd.DataFrame:
        """One row per operating point, as in ``curves.csv``."""
        return pd.DataFrame(
            self.findings().curves, index=pd.RangeIndex(self.maps.sizes["point"], name="point")
        )

    @property
    def warnings(self) -> list[Notice]:
        """The warnings, each with a ``code`` and a ``message``."""
        return list(self.findings().warnings)

    @property
    def summary(self) -> dict[str, Any]:
        """The key figures, warnings, verdicts and settings, as in ``summary.json``."""
        return summary_from_findings(self.findings(), self._origin)

    @property
    def origin(self) -> Mapping[str, Any]:
        """The settings, the input files and the version of the run. Reads no frame."""
        return self._origin

    @property
    def conditions(self) -> dict[str, np.ndarray]:
        """The columns of ``curves`` that the measurement itself states. Reads no frame."""
        return {name: values for name, values in self._findings.curves.items() if name in CONDITIONS}

    def findings(self, progress: Progress | None = None) -> Findings:
        """Figures, warnings, assumptions, curves, charts and tables."""
        if not self._complete:
            self._despite_plugins(lambda results: results._compute([], None, progress))
        return self._findings

    def probe(self, point: int, region: np.ndarray) -> list[Chart]:
        """Charts of a (y, x) region that need the frames. Loaded results have none."""
        probes = self._pending.probes if self._pending else ()
        return [chart for probe in probes for chart in probe(point, region)]

    def _despite_plugins(self, work: "Callable[[Results], None]") -> None:
        try:
            work(self)
        except Exception as error:
            if isinstance(error, Cancelled | MemoryError) or not (self._pending and self._pending.recover):
                raise
            vars(self).update(vars(self._pending.recover(work)))

    def _compute(self, writes: Sequence[Any], scheduler: str | None, progress: Progress | None) -> None:
        steps = [] if self._complete or not self._pending else self._pending.steps
        values, _ = compute([[reductions for reductions, _ in steps], list(writes)], scheduler, progress)
        if steps:
            # On a copy, so that a failure leaves these results as they were.
            findings = copy.deepcopy(self._findings)
            with np.errstate(all="ignore"):
                for (_, finish), own in zip(steps, values, strict=True):
                    finish(own, findings)
            self._findings = findings
        self._complete = True

    def save(
        self,
        out: str | PathLike[str],
        *,
        tiff: bool = False,
        compact: bool | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Path:
        """Compute everything in one pass, and write the results folder whole or not at all.

        Parameters
        ----------
        out
            A folder that is new, empty, or holds earlier results, which are replaced.
        tiff
            Also write each map as a float32 TIFF, for ImageJ.
        compact
            Round away the bits that lie far below each pixel's noise, and compress the maps.
            By default, the setting ``compute.compact`` decides.
        scheduler
            The address of a dask.distributed scheduler. By default, the work runs on threads.
        progress
            Is called with the share that is done, from 0 to 1. It may raise ``Cancelled``.

        Returns
        -------
        Path
            ``out``.
        """
        if compact is None:
            compact = bool(self._origin.get("settings", {}).get("compute", {}).get("compact"))
        with publishing(Path(out)) as folder, ThreadPoolExecutor(1) as meanwhile:
            check_room(folder, Path(out), size := bytes_to_write(self.maps, tiff, compact), compact)
            if size > _LONG_WRITE:
                # Matplotlib can load while the pass waits for the disk.
                meanwhile.submit(import_module, "lumimage.report.pictures")
            self._despite_plugins(lambda results: results._write(folder, tiff, compact, scheduler, progress))
            if progress:
                progress(1.0)
        return Path(out)

    def _write(
        self, folder: Path, tiff: bool, compact: bool, scheduler: str | None, progress: Progress | None
    ) -> None:
        # An attempt that a plug-in spoilt may have left files.
        for left in list(folder.iterdir()):
            shutil.rmtree(left) if left.is_dir() else left.unlink()
        noise = self._pending.noise if self._pending else dict
        maps, roundings = compacted(self.maps, noise()) if compact else (self.maps, {})
        store = MapStore.create(folder / MAPS_NAME, maps, compact)
        self._compute(store.writes(maps, roundings), scheduler, progress)
        findings, origin = self._findings, {**self._origin, "compact": compact}
        write_csv(folder / "curves.csv", {"point": self.maps["point"].values, **findings.curves})
        for name, table in findings.tables.items():
            (folder / "tables").mkdir(exist_ok=True)
            write_csv(folder / "tables" / f"{name}.csv", table.columns)
        if tiff:
            from lumimage.results.tiff import write_tiffs

            write_tiffs(folder / "tiff", self.maps, store.plane)
        from lumimage.report import write_report
        from lumimage.report.comparison import write_comparison

        write_page = write_comparison if self.is_comparison else write_report
        write_page(folder / "report.html", self.maps, store.plane, findings, origin)
        write_summary(folder, findings, origin)


def unmasked_frames(results: Results) -> Unmasked | None:
    """Give the whole frames behind results. Those of spectra, and loaded ones, have none."""
    return results._pending.unmasked() if results._pending and results._pending.unmasked else None


def load(path: str | PathLike[str]) -> Results:
    """Open a results folder. The maps stay on disk until they are looked at.

    Once a run has put other results in the folder, looking at them raises an ``InputError``.

    Parameters
    ----------
    path
        A folder that ``Results.save`` or ``lumimage run`` wrote, with this release or an earlier one.

    Returns
    -------
    Results

    Examples
    --------
    >>> import tempfile, lumimage
    >>> made = lumimage.analyze(lumimage.open("test_images/cigs_cell"), maps=["vint"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     voc = lumimage.load(made.save(f"{folder}/results")).summary["results"]["voc_V"]
    >>> round(voc, 2)
    0.71
    """
    folder = real_path(Path(path))
    return undisturbed(folder, lambda: _load(folder))


def _load(folder: Path) -> Results:
    findings, origin = read_summary(folder)
    try:
        maps = xr.open_zarr(folder / MAPS_NAME)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{folder / MAPS_NAME} cannot be opened ({error}). Run the analysis again."
        ) from None
    store, edition = MapStore(folder / MAPS_NAME), Edition.of(folder)
    store.check(maps)
    # Comparisons from before the attribute ``kind`` are known by the names of their two sides.
    if "kind" not in maps.attrs and {"before", "after"} <= maps.attrs.keys():
        maps.attrs["kind"] = COMPARISON
    _add_subjects(maps)
    # Saving again writes the coordinates only if they are in memory.
    maps = maps.assign_coords({name: values.variable.compute() for name, values in maps.coords.items()})
    own = {name: store.bound(maps[name], edition).variable for name in maps.attrs["maps"] if name in maps}
    return Results(maps[list(own)].assign(own), findings, origin)


def _add_subjects(maps: xr.Dataset) -> None:
    """Give maps that were stored without a rank and a subject those of today's analyses."""
    if bare := [str(name) for name, array in maps.data_vars.items() if "subject" not in array.attrs]:
        from lumimage.maps.catalogue import catalogue

        known = {info.name: info for one in catalogue().analyses.values() for info in one.maps}
        for name in bare:
            if info := known.get(name):
                maps[name].attrs.update(main=info.main, subject=info.subject)
