"""``lumimage lifetime``: the lifetimes of a luminescence decay."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lumimage.cli._curves import Plot, save_charts
from lumimage.cli.numbers import AsJson, print_json, require_positive
from lumimage.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from lumimage.model.findings import Chart, Findings
    from lumimage.physics.absorber.decay import DecayFit

_POOR_FIT = 2.0
"""Above this reduced chi², the model misses as much as the counting noise does."""
_RIVAL_DIFFERS = 0.05
"""A better fit with other exponentials matters if it moves the effective lifetime by this share."""
_WIDE_RANGE = 100.0
"""Lifetimes that differ by this factor are drawn against a logarithmic time."""


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Time and counts, or a histogram with its bin width.")
    ],
    exponentials: Annotated[
        int | None, typer.Option(min=1, max=4, help="1 to 4; else as many as the data need.")
    ] = None,
    start_ns: Annotated[float | None, typer.Option(help="Start of the fit; else the highest sample.")] = None,
    end_ns: Annotated[float | None, typer.Option(help="End of the fit; else the last sample.")] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Unit of the time column, such as ns.")
    ] = None,
    bin_ns: Annotated[float | None, typer.Option(help="Bin width, for a file with counts only.")] = None,
    column: Annotated[int | None, typer.Option(min=1, help="Which column holds the decay, from 1.")] = None,
    plot: Plot = None,
    as_json: AsJson = False,
    sheet: Annotated[str | None, typer.Option(help="Of a workbook in which several hold a decay.")] = None,
) -> Any:
    """Fit a luminescence decay with up to four exponentials."""
    from lumimage.cli.terminal import print_findings
    from lumimage.io.curves.decay import read_decay
    from lumimage.model.findings import Findings
    from lumimage.physics.absorber.decay import fit_decay, recorded

    require_positive(bin_ns=bin_ns)
    findings = Findings()
    time, counts = read_decay(
        file, time_unit, bin_ns, None if column is None else column - 1, findings, sheet
    )
    try:
        fit = fit_decay(time, counts, exponentials, start_ns, end_ns)
    except ValueError as error:
        raise InputError(
            f"{file}: {error}. Check the file, and --start-ns, --end-ns and --exponentials."
        ) from None
    time, counts = recorded(time, counts)
    _add_figures(findings, fit, time, counts)
    _check_fit(findings, fit)
    findings.charts.append(_chart(fit, time, counts))
    save_charts(plot, findings)
    if as_json:
        _print_as_json(findings, fit)
    else:
        print(
            f"Fitted {fit.lifetimes.size} exponential(s) to {file.name} from {fit.start:g} to {fit.end:g} ns."
        )
        print_findings(findings)
    return findings  # for the napari plugin


def _add_figures(findings: "Findings", fit: "DecayFit", time: "np.ndarray", counts: "np.ndarray") -> None:
    from lumimage.model.findings import KeyFigure
    from lumimage.physics.absorber.decay import background_before_pulse, one_over_e_estimate
    from lumimage.physics.uncertainty import NOISE, Estimate

    def add(key: str, estimate: Estimate, label: str, unit: str) -> None:
        findings.results[key] = KeyFigure.of(estimate, label, unit, headline=True)

    def of_part(value: float, sigma: float) -> Estimate:
        # The parts of a better fit cannot be paired with these, so how far they are off is unknown.
        return (
            Estimate.of(value)
            .with_shift(NOISE, sigma)
            .with_shift("model/parts", math.nan if fit.rival else 0)
        )

    add("tau_eff_ns", fit.effective_estimate(), "Effective lifetime", "ns")
    assert fit.share_sigmas is not None
    for index, (share, earlier) in enumerate(zip(fit.shares(), fit.shares(fit.pulse_delay), strict=True)):
        lifetime = of_part(fit.lifetimes[index], fit.lifetime_sigmas[index])
        add(f"tau{index + 1}_ns", lifetime, f"Lifetime {index + 1}", "ns")
        estimate = of_part(share, fit.share_sigmas[index]).with_shift("model/pulse", earlier - share)
        add(f"share{index + 1}", estimate, "  its share of the amplitude", "fraction")
    before = background_before_pulse(counts)
    floor = fit.background if math.isnan(before) else before
    add("tau_1e_ns", one_over_e_estimate(time, counts, floor, fit), "Time to fall to 1/e", "ns")
    background = Estimate.of(fit.background).with_shift(NOISE, fit.background_sigma)
    background = background.with_shift("model", (fit.rival or fit).background - fit.background)
    add("background", background, "Background", "")
    if fit.counted:
        worst = max(fit.chi_square, fit.chi_square_of_decay)
        findings.results["chi_square"] = KeyFigure(worst, "Reduced chi²", headline=True)


def _check_fit(findings: "Findings", fit: "DecayFit") -> None:
    worst = max(fit.chi_square, fit.chi_square_of_decay)
    rival = fit.rival if fit.rival and abs(fit.rival.effective / fit.effective - 1) > _RIVAL_DIFFERS else None
    if rival or (fit.counted and worst > _POOR_FIT):
        cause = (
            f"{rival.lifetimes.size} exponentials follow the data better, and give {rival.effective:.3g} ns"
            if rival
            else f"The reduced chi² is {worst:.3g}"
        )
        findings.warn(
            "poor-decay-fit",
            f"{cause}. So the model misses part of the decay, and the lifetimes depend on the range. "
            "Look at --plot, and choose --start-ns and --end-ns.",
        )
    if fit.lifetimes.max() > (fit.end - fit.start) / 3:
        findings.warn(
            "decay-cut-short",
            "The record ends before three of the longest lifetime, so that lifetime and the background are hard to "
            "tell apart. Record for longer, at a lower repetition rate.",
        )


def _print_as_json(findings: "Findings", fit: "DecayFit") -> None:
    result: dict[str, Any] = {"exponentials": fit.lifetimes.size, "start_ns": fit.start, "end_ns": fit.end}
    for key, figure in findings.results.items():
        result[key] = figure.value
        if figure.sigma is not None and key.endswith("_ns"):
            result[key.replace("_ns", "_sigma_ns")] = figure.sigma
    result["result_details"] = {
        key: {"sigma": figure.sigma, "uncertainty": figure.uncertainty, "budget": figure.budget}
        for key, figure in findings.results.items()
        if figure.shifts
    }
    print_json(result | {"warnings": [vars(notice) for notice in findings.warnings]})


def _chart(fit: "DecayFit", time: "np.ndarray", counts: "np.ndarray") -> "Chart":
    """Chart the decay and its fit, against a logarithmic time if the lifetimes lie far apart."""
    from lumimage.model.findings import Chart, Series

    wide = bool(fit.lifetimes.max() > _WIDE_RANGE * fit.lifetimes.min())
    origin = fit.start - (time[1] - time[0]) if wide else 0.0
    shown = (time <= fit.start + 12 * fit.lifetimes.max()) & ((time >= fit.start) | (not wide))
    fitted = time[shown & (time >= fit.start) & (time <= fit.end)]
    series = [
        Series("Measured", time[shown] - origin, counts[shown], "points"),
        Series("Fit", fitted - origin, fit(fitted), "line"),
    ]
    return Chart(
        "", f"Time after {origin:g} ns (ns)" if wide else "Time (ns)", "Signal", series, wide, log_y=True
    )
