"""Which analyses a measurement supports, and putting their lazy maps together."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import row_chunks
from lumimage.errors import Cancelled, InputError, Unsupported
from lumimage.io.formats.plugins import added_readers, plugin_of
from lumimage.maps._noise import noise_of_maps
from lumimage.maps.catalogue import catalogue
from lumimage.maps.contract import Analysis, MapInfo
from lumimage.maps.run import Run, missing_for
from lumimage.model.findings import Chart, Findings
from lumimage.model.flags import Flag
from lumimage.model.inputs import describe_errors
from lumimage.model.map_names import parent_map
from lumimage.model.measurement import Measurement
from lumimage.model.verdicts import verdict_from_checks
from lumimage.results import Pending, Results
from lumimage.results.summary import FORMAT_VERSION, describe_origin

FLAGS = MapInfo("flags", "Why a pixel has no value", "", "tab10", subject="Luminescence")
_BAND_PIXELS = 3 << 18
"""With every map, one step may take 24 images. Bands of this size keep them within 75 MB."""


def known_maps() -> dict[str, MapInfo]:
    return {info.name: info for analysis in catalogue().analyses.values() for info in analysis.maps}


def missing_for_maps(measurement: Measurement) -> dict[str, str | None]:
    """Say what the measurement lacks for each map, or None. No pixel is read, so a run may skip more."""
    reasons = {}
    for analysis in catalogue().analyses.values():
        try:
            reason = missing_for(analysis, measurement)
        except Exception as error:
            if analysis not in catalogue().plugins:
                raise
            reason = catalogue().plugins[analysis].failure(error)
        reasons.update({info.name: reason for info in analysis.maps})
    return reasons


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
    return _assemble(measurement, asked, {})


def _assemble(
    measurement: Measurement,
    asked: list[str] | None,
    failed: Mapping[Analysis, str],
    omitted: Sequence[Analysis] = (),
) -> Results:
    run = Run(measurement if asked else _in_narrow_bands(measurement), frozenset(asked or ()), dict(failed))
    run.findings.absorb(measurement.findings)
    describe_errors(measurement, run.findings)
    for analysis in catalogue().analyses.values():
        if analysis not in omitted and (asked is None or any(info.name in asked for info in analysis.maps)):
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
    signal.forget_images()
    extra_flags = [output.maps["flags"] for output in run.outputs.values() if "flags" in output.maps]
    chosen = {name: made[name] for name in wanted if name in made}
    dataset = _dataset(measurement, chosen, reduce(or_, extra_flags, signal.flags))
    dataset.attrs["expected_maps"] = _expected_maps(measurement)
    _add_conditions(measurement, run.findings)
    origin = {**describe_origin(measurement, asked), "plugins": _record_plugins(run)}
    return Results(dataset, run.findings, origin, _pending(run, signal, list(chosen)))


def _in_narrow_bands(measurement: Measurement) -> Measurement:
    settings = measurement.settings
    if settings.compute.chunk_rows or measurement.is_spectral:
        return measurement
    compute = settings.compute.model_copy(
        update={"chunk_rows": row_chunks(measurement.shape, pixels=_BAND_PIXELS)[0]}
    )
    return replace(measurement, settings=settings.model_copy(update={"compute": compute}))


def _expected_maps(measurement: Measurement) -> list[str]:
    """Name the main maps that a measurement of this kind is taken for."""
    analyses = [one for one in catalogue().analyses.values() if one.expected(measurement)]
    return [info.name for analysis in analyses for info in analysis.maps if info.main == 1]


def _record_plugins(run: Run) -> list[dict[str, str]]:
    """Warn of the plug-ins that failed, and return those that took part."""
    for message in [*added_readers()[1], *catalogue().failures, *run.failed.values()]:
        run.findings.warn("plugin-failed", message)
    readers = (plugin_of(frame.source) for frame in run.measurement.frames)
    parts = {plugin: "read files" for plugin in readers if plugin}
    for analysis, output in run.outputs.items():
        if plugin := catalogue().plugins.get(analysis):
            parts[plugin] = f"made {', '.join(output.maps) or 'figures'}"
    for plugin, part in parts.items():
        run.findings.assume(f"The {plugin} {part}.")
    return [asdict(plugin) for plugin in parts]


def _without_faulty_plugins(run: Run, suspects: list[Analysis], work: Callable[[Results], None]) -> Results:
    """Repeat work that failed, adding one plug-in at a time, and return the results of those that pass.

    All analyses share one pass and one report, so only a trial shows whose fault a failure is. If it is no
    plug-in's, the last attempt raises it again.
    """
    failed = dict(run.failed)
    for count, analysis in enumerate(suspects, 1):
        try:
            work(results := _assemble(run.measurement, None, failed, suspects[count:]))
        except Cancelled:
            raise
        except Exception as error:
            failed[analysis] = catalogue().plugins[analysis].failure(error)
    if suspects[-1] in failed:
        work(results := _assemble(run.measurement, None, failed))
    return results


def checked_map_names(names: list[str]) -> list[str]:
    known = [*known_maps(), FLAGS.name]
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
            message = (
                f"There is no map called {name!r}. Did you mean {nearest}? The maps are: {', '.join(known)}."
            )
            raise InputError("\n".join([message, *catalogue().failures]))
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
    noise = partial(noise_of_maps, signal, made)
    # Someone who names a plug-in's map gets its error instead.
    suspects = [analysis for analysis in run.outputs if analysis in catalogue().plugins and not run.asked]
    recover = partial(_without_faulty_plugins, run, suspects) if suspects else None
    probes = [partial(_probe, analysis, one.probe) for analysis, one in run.outputs.items() if one.probe]
    return Pending(steps, probes, signal.mask, noise, recover, signal.unmasked)


def _probe(
    analysis: Analysis, probe: Callable[..., list[Chart]], point: int, region: np.ndarray
) -> list[Chart]:
    """Chart a region. A plug-in that fails gives an empty chart that names it, so that the others still show."""
    try:
        return list(probe(point, region))
    except Exception as error:
        if isinstance(error, Cancelled | MemoryError) or analysis not in catalogue().plugins:
            raise
        plugin = catalogue().plugins[analysis]
        return [Chart(f"The {plugin} failed", "", "", [], caption=plugin.failure(error))]


def _add_conditions(measurement: Measurement, findings: Findings) -> None:
    conditions = {
        "voltage_V": measurement.logged_voltage,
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
        "voltage": ("point", measurement.logged_voltage, {"units": "V", "long_name": "Terminal voltage"}),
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
