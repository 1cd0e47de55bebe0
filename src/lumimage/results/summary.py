"""``summary.json``: the findings of a run, and all that is needed to repeat it."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lumimage._entry_points import ANALYSES, READERS, installed
from lumimage._version import __version__
from lumimage.errors import InputError
from lumimage.io.results_folder import SUMMARY_NAME
from lumimage.io.settings_file import stated_settings
from lumimage.model.findings import Chart, Findings, KeyFigure, Notice, Series, Table
from lumimage.model.measurement import Measurement
from lumimage.model.verdicts import Check, Verdict

FORMAT_VERSION = 1
GENERATOR = "lumimage"
_ORIGIN_KEYS = ("lumimage_version", "path", "maps_asked", "settings", "settings_used", "inputs")
# Results from before there were plug-ins lack these keys.
_PLUGIN_KEYS = ("plugins", "plugins_installed")


def describe_origin(measurement: Measurement, maps: Sequence[str] | None) -> dict[str, Any]:
    """The package version, settings and input files of a run."""
    sources = dict.fromkeys(frame.source for frame in measurement.frames)
    files = dict.fromkeys([*measurement.side_files, *(file for source in sources for file in source.files)])
    folder = measurement.path if measurement.path.is_dir() else measurement.path.parent
    return {
        "lumimage_version": __version__,
        "path": str(measurement.path),
        "maps_asked": maps and list(maps),
        "settings": stated_settings(measurement.settings),
        "settings_used": measurement.settings.model_dump(mode="json"),
        "inputs": [_describe_file(file, folder) for file in files],
        # A batch redoes finished results when this list changes.
        "plugins_installed": [str(plugin) for group in (ANALYSES, READERS) for plugin in installed(group)],
    }


def _describe_file(file: Path, folder: Path) -> dict[str, Any]:
    name = (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()
    try:
        status = file.stat()
    except OSError as error:
        raise InputError(
            f"{file} cannot be read any more ({error.strerror}). Put it back, and open again."
        ) from None
    return {"file": name, "bytes": status.st_size, "modified_ns": status.st_mtime_ns}


def plain(value: Any) -> Any:
    """Convert a value to what strict JSON holds: lists for arrays, and None for NaN and infinity."""
    if isinstance(value, float | str | int) and not isinstance(value, np.generic):
        return None if isinstance(value, float) and not math.isfinite(value) else value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value


def _details(figure: KeyFigure) -> dict[str, Any]:
    stored = {key: value for key, value in vars(figure).items() if key != "value"}
    return {**stored, "uncertainty": figure.uncertainty, "budget": figure.budget}


def summary_from_findings(findings: Findings, origin: Mapping[str, Any]) -> dict[str, Any]:
    return plain(
        {
            "format_version": FORMAT_VERSION,
            "generator": GENERATOR,
            "results": {name: figure.value for name, figure in findings.results.items()},
            "warnings": findings.warnings,
            "assumptions": findings.assumptions,
            "skipped": findings.skipped,
            "verdicts": findings.verdicts,
            "checks": findings.checks,
            "result_details": {name: _details(figure) for name, figure in findings.results.items()},
            **origin,
            "curves": findings.curves,
            "charts": findings.charts,
            "tables": findings.tables,
        }
    )


def write_summary(folder: Path, findings: Findings, origin: Mapping[str, Any]) -> None:
    """Write the summary last, since it lists the other files, by which a later run knows them as its own."""
    own = [path.relative_to(folder).as_posix() for path in sorted([*folder.glob("*"), *folder.glob("t*/*")])]
    summary = {**summary_from_findings(findings, origin), "files": [*own, SUMMARY_NAME]}
    text = json.dumps(summary, indent=1, allow_nan=False)
    (folder / SUMMARY_NAME).write_text(text + "\n", encoding="utf-8")


def stored_summary(folder: Path) -> dict[str, Any] | None:
    """The folder's summary, or None if it holds none of ours."""
    try:
        summary = json.loads((folder / SUMMARY_NAME).read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        return None
    return summary if isinstance(summary, dict) and summary.get("generator") == GENERATOR else None


def read_summary(folder: Path) -> tuple[Findings, dict[str, Any]]:
    summary = stored_summary(folder)
    if summary is None:
        raise InputError(
            f"{folder} has no readable {SUMMARY_NAME} from lumimage. Give a folder made by `lumimage run`."
        )
    if (version := summary.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{folder} has results format {version!r}; this lumimage reads {FORMAT_VERSION}. Upgrade lumimage."
        )
    try:
        keys = [*_ORIGIN_KEYS, *(key for key in _PLUGIN_KEYS if key in summary)]
        return _findings(summary), {key: summary[key] for key in keys}
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder / SUMMARY_NAME} is damaged ({error!r}). Run the analysis again.") from None


def _column(values: list[Any]) -> Any:
    numeric = all(value is None or isinstance(value, int | float) for value in values)
    return np.array(values, float if None in values else None) if numeric else values


def _chart(stored: dict[str, Any]) -> Chart:
    series = [Series(**{**one, "x": _column(one["x"]), "y": _column(one["y"])}) for one in stored["series"]]
    ranges = {key: tuple(stored[key]) for key in ("x_range", "y_range") if stored.get(key)}
    return Chart(**{**stored, "series": series, **ranges})


def _figure(value: Any, details: dict[str, Any]) -> KeyFigure:
    shifts = {source: math.nan if one is None else one for source, one in details.get("shifts", {}).items()}
    return KeyFigure(value, details["label"], details["unit"], details["sigma"], details["headline"], shifts)


def _findings(summary: dict[str, Any]) -> Findings:
    return Findings(
        results={
            name: _figure(value, summary["result_details"][name])
            for name, value in summary["results"].items()
        },
        warnings=[Notice(**notice) for notice in summary["warnings"]],
        assumptions=list(summary["assumptions"]),
        skipped=dict(summary["skipped"]),
        # Results of release 0.1 have no checks and no verdicts.
        checks=[Check(**{**check, "maps": tuple(check["maps"])}) for check in summary.get("checks", ())],
        verdicts={
            name: Verdict(one["verdict"], tuple(one["reasons"]))
            for name, one in summary.get("verdicts", {}).items()
        },
        curves={name: np.array(values, float) for name, values in summary["curves"].items()},
        charts=[_chart(chart) for chart in summary["charts"]],
        tables={
            name: Table(
                table["title"],
                {key: _column(values) for key, values in table["columns"].items()},
                table.get("on_map"),
            )
            for name, table in summary["tables"].items()
        },
    )
