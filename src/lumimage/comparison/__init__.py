"""Comparing two measurements of a sample. A comparison is an ordinary ``Results``."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, get_args

import numpy as np
import xarray as xr

from lumimage._version import __version__
from lumimage.calibration.registration.alignment import Method
from lumimage.comparison.carried import carry_over, check_maps, give_verdicts
from lumimage.comparison.change_maps import ChangeMaps
from lumimage.comparison.key_figures import checked_common, common_errors, compare_curves, compare_figures
from lumimage.comparison.laying import Laid, lay_on_one_another, offset_mismatch
from lumimage.comparison.losses import describe_losses
from lumimage.comparison.sides import Sides, describe_points
from lumimage.comparison.sources import Source, both_results
from lumimage.errors import InputError
from lumimage.model.findings import Findings, KeyFigure, Table
from lumimage.results import COMPARISON, Pending, Results
from lumimage.results.summary import FORMAT_VERSION

__all__ = ["compare"]
_LAYOUTS = ("cell", "straightened")
"""Maps that say where things are, or lie on pixels of their own."""


def _listed(names: Iterable[str] | str) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))


def _quantities(results: Results) -> list[str]:
    names = (str(name) for name, array in results.maps.data_vars.items() if array.dtype.kind == "f")
    return [name for name in names if not name.endswith("_sigma") and name not in _LAYOUTS]


def _vint_source(sides: Sides) -> str:
    """Name the map that gives the change of vint. Without voltages the signal does, since the offset cancels."""
    return "vint" if sides.share("vint") else "signal"


def _chosen(sides: Sides, asked: list[str] | None, findings: Findings) -> list[str]:
    own = [_quantities(one) for one in sides.both]
    shared = [name for name in own[0] if name in own[1]]
    if asked is None:
        for side, (has, lacks) in enumerate((own[::-1], own)):
            missing = (f"{name}_change" for name in has if name not in lacks)
            findings.skipped.update(dict.fromkeys(missing, f"{sides.names[side]} does not have this map."))
        return shared
    chosen = _listed(name if name in shared else name.removesuffix("_change") for name in asked)
    if "signal" in shared:
        chosen = _listed(_vint_source(sides) if name == "vint" else name for name in chosen)
    if lacking := [name for name in chosen if name not in shared]:
        raise InputError(
            f"{sides.names[0]} and {sides.names[1]} do not both have a map {lacking[0]!r} to compare. "
            f"They share: {', '.join(shared) or 'none'}."
        )
    return chosen


def _describe_changes(counts: Mapping[str, np.ndarray], maps: xr.Dataset, findings: Findings) -> None:
    rows = [
        (
            name,
            point if own.ndim == 2 else None,
            median,
            maps[f"{name}_change"].units,
            risen / pixels,
            fallen / pixels,
        )
        for name, own in counts.items()
        for point, (pixels, risen, fallen, median) in enumerate(np.atleast_2d(own))
        if pixels > 0
    ]
    header = ("map", "point", "median_change", "unit", "share_risen", "share_fallen")
    columns = {name: [row[n] for row in rows] for n, name in enumerate(header)}
    findings.tables["maps"] = Table("Share of each map that changed by more than two sigma", columns)
    for name, own in list(counts.items())[:1]:
        pixels, risen, fallen, _ = np.nansum(np.atleast_2d(own), axis=0)
        if pixels > 1 and np.isfinite(own[..., 1]).any():
            label = f"Pixels of {name} that changed beyond two sigma (5 % do by chance)"
            findings.results["changed_share"] = KeyFigure(
                float((risen + fallen) / pixels), label, "fraction", headline=True
            )


def _finish(
    sides: Sides,
    laid: Laid | None,
    common: list[str],
    maps: xr.Dataset,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    source = _vint_source(sides)
    sources = {name: source if name == "vint" else name for name in values["counts"]}
    compare_figures(sides, common, findings)
    compare_curves(sides, findings)
    if sources:
        _describe_changes(values["counts"], maps, findings)
    if laid and "losses" in values:
        unsteady = sides.thermal_voltage * sides.unsteady(source)
        describe_losses(laid, values["losses"], source == "vint", unsteady, findings)
    carry_over(sides, _listed(sources.values()), findings)
    check_maps(sides, _listed(sources.values()), findings)
    ends = ("", "_sigma")
    give_verdicts({f"{name}_change{end}": own for name, own in sources.items() for end in ends}, findings)


def _origin(sides: Sides, asked: list[str] | None) -> dict[str, Any]:
    inputs = [
        {**file, "side": side}
        for side, results in zip(("before", "after"), sides.both, strict=True)
        for file in results.origin["inputs"]
    ]
    first, second = (results.origin.get("plugins", []) for results in sides.both)
    plugins = [*first, *(plugin for plugin in second if plugin not in first)]
    own = {"lumimage_version": __version__, "maps_asked": asked, "inputs": inputs, "plugins": plugins}
    return {**sides.before.origin, **own}


def _attributes(sides: Sides) -> dict[str, Any]:
    kept = {
        key: value for key, value in sides.before.maps.attrs.items() if key in ("pixel_size_um", "series")
    }
    names = dict(zip(("before", "after"), sides.names, strict=True))
    paths = {f"{side}_path": one.origin["path"] for side, one in zip(names, sides.both, strict=True)}
    own = {"format_version": FORMAT_VERSION, "kind": COMPARISON, "name": " to ".join(sides.names)}
    return {**own, **names, **paths, **kept}


def _changes(
    sides: Sides, names: list[str], laid: Laid | None, findings: Findings
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The lazy maps, and the reductions that ``_finish`` needs."""
    possible = [name for name in names if laid and (sides.pairs or sides.before.maps[name].ndim == 2)]
    why = "The two have no operating point in common." if laid else "The pictures could not be lined up."
    findings.skipped.update({f"{name}_change": why for name in names if name not in possible})
    variables, attributes = {"flags": sides.before.maps["flags"].variable}, _attributes(sides)
    reductions: dict[str, Any] = {"counts": {}}
    if laid:
        changes, source = ChangeMaps(sides, laid, offset_mismatch(sides, laid, findings)), _vint_source(sides)
        for name in possible:
            changes.add(name, gives_vint=name == source)
        variables = {**changes.variables, "flags": changes.flags(possible)}
        attributes["alignment"] = laid.alignment.warp.matrix.ravel().tolist()
        reductions = {"counts": changes.counts} | ({"losses": changes.losses} if source in possible else {})
        if source == "signal" and source in possible:
            findings.skipped.pop("vint_change", None)
            findings.assume(
                "vint_change is kT/q ln(signal after / signal before), which needs no voltage. It takes the optics, "
                "the camera's settings and the temperature as unchanged. Its sigma allows "
                f"{sides.unsteady(source):.0%} for the lamp or the current."
            )
    return xr.Dataset(variables, sides.before.maps.coords, attributes), reductions


def compare(
    before: Source,
    after: Source,
    *,
    maps: Iterable[str] | None = None,
    align: Method = "auto",
    common: Iterable[str] | None = None,
) -> Results:
    """Set up the change from one measurement of a sample to another, on the first one's pixels and points.

    The pictures are lined up now, from one point of each, and a lone picture is checked now too. The maps are
    computed when they are looked at or saved.

    Parameters
    ----------
    before, after
        Results, measurements, or the folder of either.
    maps
        The maps to compare. By default, all that both have.
    align
        ``"auto"`` lines the pictures up, follows a module that bends, and notices different samples.
        ``"force"`` lines them up even then, and ``"none"`` compares pixel for pixel.
    common
        The sources of error that both share, such as ``["area", "temperature"]``. They cancel in the changes of
        the key figures. By default they follow from whether the sample and the camera are the same.

    Returns
    -------
    Results
        With ``<map>_before``, ``<map>_after``, ``<map>_change`` and ``<map>_change_sigma``, and the same endings
        on the key figures and curves. ``vint_change`` needs no voltages. Different samples give a warning,
        and no maps but their flags.

    Examples
    --------
    >>> change = compare("test_images/cigs_cell", "test_images/cigs_cell", maps=["vint"])
    >>> float(abs(change.maps["vint_change"][0]).max())
    0.0
    """
    if align not in get_args(Method):
        raise InputError(f"align is {align!r}. Give one of {', '.join(get_args(Method))}.")
    sides = Sides(*both_results(before, after))
    for name, results in zip(sides.names, sides.both, strict=True):
        if results.is_comparison:
            raise InputError(f"{name} is a comparison itself. Give a measurement, or the results of one.")
    findings, asked = Findings(curves=dict(sides.before.conditions)), None if maps is None else _listed(maps)
    names = _chosen(sides, asked, findings)
    describe_points(sides, findings)
    laid = lay_on_one_another(sides, names, align, findings)
    dataset, reductions = _changes(sides, names, laid, findings)
    same_sample = laid is not None and (laid.alignment.basis != "none" or align == "none")
    shared = common_errors(sides, same_sample) if common is None else checked_common(_listed(common), sides)
    mask = laid.overlay.samples[0] if laid else np.ones(dataset["flags"].shape[-2:], bool)
    pending = Pending([(reductions, partial(_finish, sides, laid, shared, dataset))], [], mask)
    return Results(dataset, findings, _origin(sides, asked), pending)
