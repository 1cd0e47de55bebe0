"""The results of a run, and the folder that holds them."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lumimage.compute.execution import Progress, compute
from lumimage.errors import InputError
from lumimage.io.tables.csv_writer import write_csv
from lumimage.model.findings import Chart, Findings, Notice
from lumimage.results.publish import publishing
from lumimage.results.store import MAPS_NAME, MapStore
from lumimage.results.summary import read_summary, summary_from_findings, write_summary


@dataclass(frozen=True)
class Pending:
    """What a run still needs the pixels for."""

    steps: Sequence[tuple[dict[str, Any], Callable[[Mapping[str, Any], Findings], None]]]
    """Lazy reductions, each with the function that turns their values into findings."""
    probes: Sequence[Callable[[int, np.ndarray], list[Chart]]]
    mask: np.ndarray


class Results:
    """What ``lumimage.analyze`` and ``lumimage.load`` return.

    ``maps`` is a lazy ``xarray.Dataset``. ``curves``, ``summary`` and ``warnings`` need every frame: the
    first of them to be asked for makes one pass, unless ``save`` has made it already.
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
    def skipped(self) -> dict[str, str]:
        """For each map that was not made, what would allow it."""
        return dict(self._findings.skipped)

    @property
    def curves(self) -> pd.DataFrame:
        """One row per operating point, as in ``curves.csv``."""
        return pd.DataFrame(
            self.findings().curves, index=pd.RangeIndex(self.maps.sizes["point"], name="point")
        )

    @property
    def warnings(self) -> list[Notice]:
        """Each with a ``code`` and a ``message``."""
        return list(self.findings().warnings)

    @property
    def summary(self) -> dict[str, Any]:
        """As in ``summary.json``."""
        return summary_from_findings(self.findings(), self._origin)

    def findings(self, progress: Progress | None = None) -> Findings:
        """Figures, warnings, assumptions, curves, charts and tables."""
        if not self._complete:
            self._compute([], None, progress)
        return self._findings

    def probe(self, point: int, region: np.ndarray) -> list[Chart]:
        """Charts of a (y, x) region that need the frames. Loaded results have none."""
        return (
            [chart for probe in self._pending.probes for chart in probe(point, region)]
            if self._pending
            else []
        )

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
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Path:
        """Compute everything in one pass, and write the results folder whole or not at all.

        ``out`` must be new, empty, or earlier results, which are replaced. ``scheduler`` is the address of a
        dask.distributed scheduler. ``progress`` is told the share that is done, and may raise ``Cancelled``.
        """
        from lumimage.report import write_report

        with publishing(Path(out)) as folder:
            store = MapStore.create(folder / MAPS_NAME, self.maps)
            self._compute(store.writes(self.maps), scheduler, progress)
            findings = self._findings
            write_csv(folder / "curves.csv", {"point": self.maps["point"].values, **findings.curves})
            for name, table in findings.tables.items():
                (folder / "tables").mkdir(exist_ok=True)
                write_csv(folder / "tables" / f"{name}.csv", table.columns)
            if tiff:
                from lumimage.results.tiff import write_tiffs

                write_tiffs(folder / "tiff", self.maps, store.plane)
            write_report(folder / "report.html", self.maps, store.plane, findings, self._origin)
            write_summary(folder, findings, self._origin)
            if progress:
                progress(1.0)
        return Path(out)


def load(path: str | PathLike[str]) -> Results:
    """Open a results folder. The maps stay on disk until they are looked at."""
    folder = Path(path).resolve()
    findings, origin = read_summary(folder)
    try:
        maps = xr.open_zarr(folder / MAPS_NAME)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{folder / MAPS_NAME} cannot be opened ({error}). Run the analysis again."
        ) from None
    MapStore(folder / MAPS_NAME).check(maps)
    # Saving again writes the coordinates only if they are in memory.
    maps = maps.assign_coords({name: values.variable.compute() for name, values in maps.coords.items()})
    return Results(maps[[name for name in maps.attrs["maps"] if name in maps]], findings, origin)
