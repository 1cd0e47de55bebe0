"""The values of regions in a run's maps."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from lumimage.model.findings import Table
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement, Point
from lumimage.model.sweeps import slope_neighbours
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.voltage import rs_from_vint, slope_weights
from lumimage.regions.averages import NO_VALUE, plain_mean, voltage_of_mean_signal
from lumimage.regions.shapes import Region
from lumimage.results import Results
from lumimage.results.store import MAPS_NAME, MapStore
from lumimage.settings import Settings

_CONDITIONS = {"voltage_V": "voltage", "current_density_mA_cm2": "current_density", "suns": "suns"}
_SERIES = {"time": "time_s", "temperature": "temperature_K"}
_STATISTICS = ("region", "map", "unit", "value", "uncertainty", "method", "median", "spread", "pixels")


def main_maps(results: Results) -> list[str]:
    """List the maps that are neither an uncertainty nor flags."""
    maps = results.maps.data_vars
    return [str(name) for name in maps if maps[name].dtype.kind == "f" and not str(name).endswith("_sigma")]


def _conditions(results: Results) -> Measurement:
    """Rebuild the operating points from the results alone, with the voltages corrected for the leads."""
    maps, curves, used = results.maps, results.findings().curves, results.summary["settings_used"]["sample"]
    cells, count = used["cells_in_series"], maps.sizes["point"]
    settings = {"sample": {"cells_in_series": cells}, "frames": {"series": maps.attrs.get("series")}}
    voltage = curves["cell_voltage_V"] * cells if "cell_voltage_V" in curves else maps["voltage"].values
    rows = zip(
        voltage,
        curves.get("current_A", maps["current_density"].values),
        maps["suns"].values,
        maps["temperature"].values if "temperature" in maps.coords else np.full(count, used["temperature_K"]),
        maps["time"].values if "time" in maps.coords else np.full(count, np.nan),
        strict=True,
    )
    points = tuple(Point((), *row) for row in rows)
    unit = "A" if "current_A" in curves else "mA/cm²"
    return Measurement(Path(), Settings.model_validate(settings), (), points, unit)


class Inspector:
    """An inspector averages regions of maps. It reads only the rows that they cover, and remembers each average.

    ``folder`` is where the results were loaded from, which makes small regions quicker.
    ``check`` is called before each read, and may raise ``Cancelled``.
    """

    def __init__(self, results: Results, folder: Path | None = None) -> None:
        self._store = folder and MapStore(folder / MAPS_NAME)
        self.results, self.maps = results, results.maps
        self.conditions = _conditions(results)
        self.shape = (self.maps.sizes["y"], self.maps.sizes["x"])
        self.check: Callable[[], None] = lambda: None
        # Where the temperature changes, the maps' slope is taken at a constant one, and a region's would not be.
        steady = np.ptp(self.conditions.temperature) == 0
        self._from_signal = ("vint", "rs", *["collection"] * bool(steady)) if "vint" in self.maps else ()
        self._stencils = slope_neighbours(self.conditions)
        self._pixels = lru_cache(16)(lambda region, shape=self.shape: region.pixels(shape))
        self._averages: dict[tuple[Region, str, int], tuple[float, float]] = {}

    def values(self, region: Region, name: str, point: int) -> np.ndarray:
        """Return the part of a map that holds the region, with NaN outside the region."""
        self.check()
        window, inside = self._pixels(region)
        if not inside.any():
            return np.full((1, 1), np.nan, np.float32)
        array = self.maps[name]
        if self._store:
            part = self._store.rows(array, point if array.ndim == 3 else None, window[0])[:, window[1]]
        else:
            part = np.asarray(array.data[(point, *window) if array.ndim == 3 else window])
        return np.where(inside, part, np.float32(np.nan))

    def method(self, name: str) -> str:
        """Say in words how ``average`` gets this map's value."""
        return "from the mean signal" if name in self._from_signal else "mean of the pixels"

    def average(self, region: Region, name: str, point: int) -> tuple[float, float]:
        """Return the region's value and its uncertainty."""
        if (key := (region, name, point)) not in self._averages:
            self._averages[key] = self._average(*key)
        return self._averages[key]

    def curve(self, region: Region, name: str, points: Sequence[int] | np.ndarray) -> np.ndarray:
        return np.array([self.average(region, name, int(point))[0] for point in points])

    def statistics(self, regions: Sequence[Region], names: Sequence[str], point: int) -> Table:
        """Make a table with a row for each region and map. ``spread`` is the standard deviation of the pixels."""
        rows = []
        for region in regions:
            for name in names:
                values = self.values(region, name, point)
                values = values[np.isfinite(values)].astype(float)
                median = float(np.median(values)) if values.size else math.nan
                spread = float(values.std(ddof=1)) if values.size > 1 else math.nan
                average = self.average(region, name, point)
                unit = self.maps[name].units
                rows.append(
                    (region.name, name, unit, *average, self.method(name), median, spread, values.size)
                )
        return Table("Regions", {header: [row[i] for row in rows] for i, header in enumerate(_STATISTICS)})

    def everything(self, regions: Sequence[Region], progress: Callable[[float], None]) -> Table:
        """Tabulate every map at every point. A map that does not depend on the point has one row, with no point."""
        maps, names, columns = self.maps, main_maps(self.results), dict[str, list]()
        series = {_SERIES[kind]: kind} if (kind := maps.attrs.get("series")) else {}
        for point in (None, *range(maps.sizes["point"])):
            progress((point or 0) / maps.sizes["point"])
            own = [name for name in names if (maps[name].ndim == 2) == (point is None)]
            table = self.statistics(regions, own, point or 0).columns
            where = {
                header: [None if point is None else maps[name].values[point]] * len(table["map"])
                for header, name in {"point": "point", **series, **_CONDITIONS}.items()
            }
            for header, cells in {**where, **table}.items():
                columns.setdefault(header, []).extend(cells)
        return Table("Regions", columns)

    def _sigma(self, region: Region, name: str, point: int) -> np.ndarray | None:
        return self.values(region, f"{name}_sigma", point) if f"{name}_sigma" in self.maps else None

    def _average(self, region: Region, name: str, point: int) -> tuple[float, float]:
        if name == "vint":
            return self._vint(region, point)
        values = self.values(region, name, point)
        if name not in self._from_signal:
            return plain_mean(values, self._sigma(region, name, point))
        if not np.isfinite(values).any():
            return NO_VALUE
        vext = self.conditions.cell_voltage
        if name == "rs":
            vint, sigma = self.average(region, "vint", point)
            current = self.conditions.current_density[point]
            error = abs(float(rs_from_vint(sigma, 0, current)))
            return float(rs_from_vint(vint, vext[point], current)), error
        stencil = self._stencils[point]
        weights = slope_weights(vext[point], vext[stencil])
        voltages, sigmas = np.array([self.average(region, "vint", other) for other in stencil]).T
        return float(weights @ voltages), float(np.linalg.norm(weights * sigmas))

    def _vint(self, region: Region, point: int) -> tuple[float, float]:
        vint, sigma = self.values(region, "vint", point), self._sigma(region, "vint", point)
        faint = self.values(region, "flags", point) == Flag.BELOW_NOISE.value
        vt = thermal_voltage(self.conditions.temperature[point])
        if "cell" not in self.maps:
            return voltage_of_mean_signal(vint, sigma, vt, int(faint.sum()))
        from scipy.ndimage import find_objects

        # Cells in series add their voltages, not their light.
        labels, cells = np.nan_to_num(self.values(region, "cell", point)).astype(int), []
        for number, box in enumerate(find_objects(labels), 1):
            if box:
                own = labels[box] == number
                part, errors = np.where(own, vint[box], np.nan), None if sigma is None else sigma[box]
                cells.append((*voltage_of_mean_signal(part, errors, vt, (faint[box] & own).sum()), own.sum()))
        known = np.array([cell for cell in cells if math.isfinite(cell[0])]).reshape(-1, 3)
        if 2 * len(known) < max(len(cells), 1):
            return NO_VALUE
        shares = known[:, 2] / known[:, 2].sum()
        return float(shares @ known[:, 0]), float(np.linalg.norm(shares * known[:, 1]))
