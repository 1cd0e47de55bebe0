"""Which analyses a measurement supports, and putting their lazy maps together."""

import difflib
import pkgutil
from collections.abc import Iterable, Mapping
from functools import cache, partial, reduce
from importlib import import_module
from operator import or_
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import lumimage.maps
from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import at, map_points
from lumimage.errors import InputError, Unsupported
from lumimage.maps.contract import Analysis, MapInfo
from lumimage.maps.run import Run, missing_for
from lumimage.model.findings import Findings
from lumimage.model.flags import Flag
from lumimage.model.inputs import describe_errors
from lumimage.model.map_names import parent_map
from lumimage.model.measurement import Measurement
from lumimage.model.verdicts import verdict_from_checks
from lumimage.results import Pending, Results
from lumimage.results.summary import FORMAT_VERSION, describe_origin

FLAGS = MapInfo("flags", "Why a pixel has no value", "", "tab10")


@cache
def analyses() -> dict[str, Analysis]:
    """Every module of ``lumimage.maps`` that defines ``ANALYSIS``, in report order."""
    names = (entry.name for entry in pkgutil.walk_packages(lumimage.maps.__path__, "lumimage.maps."))
    modules = (import_module(name) for name in names if "._" not in name)
    found = [module.ANALYSIS for module in modules if hasattr(module, "ANALYSIS")]
    return {analysis.name: analysis for analysis in sorted(found, key=lambda a: (a.order, a.name))}


def known_maps() -> dict[str, MapInfo]:
    return {info.name: info for analysis in analyses().values() for info in analysis.maps}


def missing_for_maps(measurement: Measurement) -> dict[str, str | None]:
    """For each map, what the measurement lacks for it, or None. Reads no pixels, so a run may skip more."""
    reasons = {name: missing_for(analysis, measurement) for name, analysis in analyses().items()}
    return {info.name: reasons[name] for name, analysis in analyses().items() for info in analysis.maps}


def analyze(measurement: Measurement, maps: Iterable[str] | None = None) -> Results:
    """Calibrate, and set up every map that the data supports, or just ``maps``.

    Only the dark and flat frames and the few that the mask and the offset need are read now. The maps are
    computed when they are looked at or saved.

    Parameters
    ----------
    measurement
        From ``lumimage.open``.
    maps
        Names of the maps to make. By default, every map that the data supports.

    Returns
    -------
    Results
        With lazy maps. Its ``skipped`` says what each of the other maps would need.

    Raises
    ------
    InputError
        If a map that is named does not exist, or cannot be made from this measurement.

    Examples
    --------
    >>> import lumimage
    >>> results = lumimage.analyze(lumimage.open("test_images/cigs_cell"), maps=["vint"])
    >>> results.maps["vint"].dims, results.maps["vint"].units
    (('point', 'y', 'x'), 'V')
    >>> round(results.summary["results"]["vint_sc_V"], 2)
    0.6
    """
    if not measurement.points:
        raise InputError(
            f"{measurement.path} has no signal frame: a frame with no bias and no light is a dark frame. "
            "Give the signal frames their voltage_V or suns in the frame table."
        )
    asked = None if maps is None else checked_map_names([maps] if isinstance(maps, str) else list(maps))
    run = Run(measurement, frozenset(asked or ()))
    run.findings.absorb(measurement.findings)
    describe_errors(measurement, run.findings)
    for analysis in analyses().values():
        if asked is None or any(info.name in asked for info in analysis.maps):
            try:
                run.output(analysis)
            except Unsupported as reason:
                run.findings.skipped.update({info.name: str(reason) for info in analysis.maps})
    made = {name: array for output in run.outputs.values() for name, array in output.maps.items()}
    wanted = [name for name in known_maps() if asked is None or name in asked]
    skipped = {
        name: run.findings.skipped.get(name, "The data does not allow it.")
        for name in wanted
        if name not in made
    }
    if asked is not None and skipped:
        raise InputError(
            " ".join(f"{name} cannot be made from {measurement.name}. {why}" for name, why in skipped.items())
        )
    run.findings.skipped = skipped
    signal = run.signal()
    extra_flags = [output.maps["flags"] for output in run.outputs.values() if "flags" in output.maps]
    chosen = {name: made[name] for name in wanted if name in made}
    dataset = _dataset(measurement, chosen, reduce(or_, extra_flags, signal.flags))
    _add_conditions(measurement, run.findings)
    return Results(
        dataset, run.findings, describe_origin(measurement, asked), _pending(run, signal, list(chosen))
    )


def checked_map_names(names: list[str]) -> list[str]:
    known = [*known_maps(), FLAGS.name]
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
            raise InputError(
                f"There is no map called {name!r}. Did you mean {nearest}? The maps are: {', '.join(known)}."
            )
    return names


def _give_verdicts(sources: Mapping[str, set[str]], _: Mapping[str, Any], findings: Findings) -> None:
    findings.verdicts = {name: verdict_from_checks(findings.checks, maps) for name, maps in sources.items()}


def _pending(run: Run, signal: Signal, shown: list[str]) -> Pending:
    outputs = list(run.outputs.values())
    steps: list[Any] = [(dict(output.reductions), output.finish) for output in outputs if output.finish]
    if signal.quality is not None and (report := signal.report_quality):
        steps.insert(
            0, ({"quality": signal.quality}, lambda values, findings: report(values["quality"], findings))
        )
    sources = {
        name: {name, parent_map(name), *run.made_from[analysis]}
        for analysis, output in run.outputs.items()
        for name in output.maps
    }
    steps.append(({}, partial(_give_verdicts, {name: sources[name] for name in shown})))
    made = {name: array for output in outputs for name, array in output.maps.items()}
    noise = {name: made[f"{name}_sigma"] for name in shown if f"{name}_sigma" in made}
    if signal.noise_known and "signal" in shown:
        noise["signal"] = map_points(
            "noise", [(np.sqrt, [at(signal.variance, i)]) for i in range(len(signal.rate))], signal.rate
        )
    return Pending(steps, [output.probe for output in outputs if output.probe], signal.mask, noise)


def _add_conditions(measurement: Measurement, findings: Findings) -> None:
    conditions = {
        "voltage_V": measurement.voltage,
        "current_A" if measurement.current_unit == "A" else "current_density_mA_cm2": measurement.current,
        "suns": measurement.suns,
    }
    if measurement.settings.frames.series == "time":
        conditions["time_s"] = measurement.time
    if any(frame.temperature_K for frame in measurement.frames_of("signal")):
        conditions["temperature_K"] = measurement.temperature
    known = {name: values for name, values in conditions.items() if np.isfinite(values).any()}
    findings.curves = {**known, **findings.curves}


def _dataset(measurement: Measurement, maps: Mapping[str, xr.DataArray], flags: xr.DataArray) -> xr.Dataset:
    infos = {**known_maps(), FLAGS.name: FLAGS}
    variables = {}
    for name, array in {**maps, FLAGS.name: flags}.items():
        attributes = infos[name].attributes
        if array.dtype == np.uint8:
            attributes["flag_masks"] = [flag.value for flag in Flag]
            attributes["flag_meanings"] = " ".join(str(flag.name).lower() for flag in Flag)
        variables[name] = (array.dims, array.data, attributes)
    coordinates = {
        # From a bare array, xarray would import Pint to see whether it is a quantity.
        "point": pd.Index(np.arange(len(measurement.points))),
        "voltage": ("point", measurement.voltage, {"units": "V", "long_name": "Terminal voltage"}),
        "current_density": (
            "point",
            measurement.current_density,
            {"units": "mA/cm²", "long_name": "Extracted current density"},
        ),
        "suns": ("point", measurement.suns, {"units": "1", "long_name": "Illumination"}),
    }
    if measurement.settings.frames.series == "time":
        coordinates["time"] = ("point", measurement.time, {"units": "s", "long_name": "Time"})
    coordinates["temperature"] = (
        "point",
        measurement.temperature,
        {"units": "K", "long_name": "Temperature"},
    )
    series = {"series": kind} if (kind := measurement.settings.frames.series) else {}
    size = {"pixel_size_um": measurement.pixel_size_um} if measurement.pixel_size_um else {}
    return xr.Dataset(
        variables, coordinates, {"format_version": FORMAT_VERSION, "name": measurement.name, **size, **series}
    )
