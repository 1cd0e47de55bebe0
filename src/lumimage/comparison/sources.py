"""Comparisons and figures start from results, whether stored or still to be computed."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.comparison.threads import at_once
from lumimage.compute.execution import compute
from lumimage.io.folder import open as open_measurement
from lumimage.io.results_folder import undisturbed
from lumimage.maps.catalogue import catalogue
from lumimage.model.conditions import Conditions
from lumimage.model.measurement import Measurement
from lumimage.pipeline import analyze
from lumimage.results import Results, load
from lumimage.results.store import MAPS_NAME
from lumimage.results.summary import stored_summary

Source = Results | Measurement | str | PathLike[str]


def is_stored(path: Path) -> bool:
    return undisturbed(path, lambda: (path / MAPS_NAME).exists() or stored_summary(path) is not None)


def _opened(source: Source) -> Results | Measurement:
    if isinstance(source, Results | Measurement):
        return source
    return load(source) if is_stored(Path(source)) else open_measurement(source)


def as_results(source: Source) -> Results:
    """Load the results in a folder, or set up the analysis of a measurement or its folder."""
    opened = _opened(source)
    return opened if isinstance(opened, Results) else analyze(opened)


def _prepared(source: Results | Measurement) -> Results:
    results = as_results(source)
    # A lone picture has just been decoded, and its checks would later keep only one thread busy.
    if isinstance(source, Measurement) and len(source.points) == 1 and not source.is_spectral:
        results.findings()
    return results


def both_results(before: Source, after: Source) -> list[Results]:
    """Set up the two sides of a comparison at once. Files are opened and plug-ins loaded on this thread alone."""
    opened = [_opened(before), _opened(after)]
    if any(isinstance(one, Measurement) for one in opened):
        catalogue()
    return at_once(_prepared, opened)


def settings_of(results: Results, section: str) -> Mapping[str, Any]:
    return results.origin["settings_used"].get(section, {})


def states_temperature(results: Results) -> bool:
    """Tell whether the settings or the frames gave the temperature, so that it is not the default."""
    measured = (conditions_of(results).temperature != settings_of(results, "sample")["temperature_K"]).any()
    return bool(measured) or results.origin["settings"].get("sample", {}).get("temperature_K") is not None


def conditions_of(results: Results) -> Conditions:
    maps, sample, amperes = results.maps, settings_of(results, "sample"), results.conditions.get("current_A")
    return Conditions.from_columns(
        maps["voltage"].values / sample["cells_in_series"],
        maps["current_density"].values if amperes is None else amperes,
        "mA/cm²" if amperes is None else "A",
        maps["suns"].values,
        # Results of release 0.1 have no such coordinate.
        maps["temperature"].values if "temperature" in maps.coords else sample["temperature_K"],
        maps["time"].values if "time" in maps.coords else np.nan,
    )


def planes(results: Results, point: int | None, *names: str) -> list[np.ndarray]:
    """Compute the (y, x) images of those maps at one point, in one pass."""
    arrays = [results.maps[name].data for name in names]
    return list(compute([one[point] if one.ndim == 3 else one for one in arrays]))


def distinct_names(everything: list[Results]) -> list[str]:
    """Return the names of the results, led by the folder above where two are called the same."""
    names = [str(one.maps.attrs["name"]) for one in everything]
    paths = [one.origin["path"].replace("\\", "/").split("/") for one in everything]
    longer = ["/".join([*path[-2:-1], name]) for path, name in zip(paths, names, strict=True)]
    numbered = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return next(some for some in (names, longer, numbered) if len(set(some)) == len(some))
