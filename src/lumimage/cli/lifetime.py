"""``lumimage lifetime``: the lifetimes of a luminescence decay."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lumimage.cli.numbers import AsJson, print_json, require_positive
from lumimage.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from lumimage.model.findings import Findings
    from lumimage.physics.absorber.decay import DecayFit

_POOR_FIT = 2.0


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Time and counts, or a histogram with its bin width.")
    ],
    exponentials: Annotated[
        int | None, typer.Option(min=1, max=2, help="1 or 2; else 2 if the data need it.")
    ] = None,
    start_ns: Annotated[float | None, typer.Option(help="Start of the fit; else the highest sample.")] = None,
    end_ns: Annotated[float | None, typer.Option(help="End of the fit; else the last sample.")] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="For a file that does not say, such as ns.")
    ] = None,
    bin_ns: Annotated[float | None, typer.Option(help="Bin width, for a file with counts only.")] = None,
    column: Annotated[int | None, typer.Option(min=1, help="Which column holds the decay, from 1.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the decay and its fit (.png, .pdf, .svg).")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit a luminescence decay with one or two exponentials."""
    from lumimage.cli.terminal import print_findings
    from lumimage.io.curves.decay import read_decay
    from lumimage.physics.absorber.decay import fit_decay, recorded

    require_positive(bin_ns=bin_ns)
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {plot}: the name must end in .png, .pdf or .svg.")
    time, counts = read_decay(file, time_unit, bin_ns, None if column is None else column - 1)
    try:
        fit = fit_decay(time, counts, exponentials, start_ns, end_ns)
    except ValueError as error:
        raise InputError(
            f"{file}: {error}. Check the file, and --start-ns, --end-ns and --exponentials."
        ) from None
    time, counts = recorded(time, counts)
    findings = _findings(fit, time, counts)
    if plot:
        _draw(plot, fit, time, counts)
    if not as_json:
        print(
            f"Fitted {fit.lifetimes.size} exponential(s) to {file.name} from {fit.start:g} to {fit.end:g} ns."
        )
        print_findings(findings)
        return
    result: dict[str, Any] = {"exponentials": fit.lifetimes.size, "start_ns": fit.start, "end_ns": fit.end}
    for key, figure in findings.results.items():
        result |= {key: figure.value} | (
            {} if figure.sigma is None else {key.replace("_ns", "_sigma_ns"): figure.sigma}
        )
    print_json(
        result | {"warnings": [{"code": one.code, "message": one.message} for one in findings.warnings]}
    )


def _findings(fit: "DecayFit", time: "np.ndarray", counts: "np.ndarray") -> "Findings":
    from lumimage.model.findings import Figure, Findings
    from lumimage.physics.absorber.decay import background_before_pulse, one_over_e_time

    findings = Findings()

    def add(key: str, value: float, label: str, unit: str, sigma: float | None = None) -> None:
        findings.results[key] = Figure(float(value), label, unit, sigma and float(sigma), headline=True)

    add("tau_eff_ns", fit.effective, "Effective lifetime", "ns", fit.effective_sigma)
    for index, lifetime in enumerate(fit.lifetimes):
        add(f"tau{index + 1}_ns", lifetime, f"Lifetime {index + 1}", "ns", fit.lifetime_sigmas[index])
        add(
            f"share{index + 1}",
            fit.amplitudes[index] / fit.amplitudes.sum(),
            "  its share of the amplitude",
            "fraction",
        )
    before = background_before_pulse(counts)
    add(
        "tau_1e_ns",
        one_over_e_time(time, counts, before if before == before else fit.background),
        "Time to fall to 1/e",
        "ns",
    )
    add("background", fit.background, "Background", "")
    if fit.counted:
        add("chi_square", worst := max(fit.chi_square, fit.chi_square_of_decay), "Reduced chi²", "")
        if worst > _POOR_FIT:
            findings.warn(
                "poor-decay-fit",
                f"The reduced chi² is {worst:.3g}, so the model misses part of the decay, and the "
                "lifetimes depend on the range. Look at --plot, and choose --start-ns and --end-ns.",
            )
    if fit.lifetimes.max() > (fit.end - fit.start) / 3:
        findings.warn(
            "decay-cut-short",
            "The record ends before three of the longest lifetime, so that lifetime and the background are hard to "
            "tell apart. Record for longer, at a lower repetition rate.",
        )
    return findings


def _draw(path: Path, fit: "DecayFit", time: "np.ndarray", counts: "np.ndarray") -> None:
    from matplotlib.figure import Figure

    from lumimage.model.findings import Chart, Series
    from lumimage.report.charts import draw_chart

    shown = time <= fit.start + 12 * fit.lifetimes.max()
    fitted = time[shown & (time >= fit.start) & (time <= fit.end)]
    series = [
        Series("Measured", time[shown], counts[shown], "points"),
        Series("Fit", fitted, fit(fitted), "line"),
    ]
    figure = Figure(figsize=(6, 4), layout="constrained")
    draw_chart(figure.subplots(), Chart("", "Time (ns)", "Signal", series, log_y=True))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
