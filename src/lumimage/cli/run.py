"""``lumimage run``: frames to maps, curves and a report."""

import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumimage.cli.options import Assignments, Compact, Maps, Scheduler, SettingsFile, Tiff, job_from_options
from lumimage.cli.terminal import print_columns, print_essentials, print_findings, progress_display
from lumimage.model.verdicts import UNUSUAL_INPUT

if TYPE_CHECKING:
    from lumimage.batch.job import RunOptions, SampleOutcome
    from lumimage.results import Results

_FIGURES_IN_TABLE = 3


def command(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Measurement folders or data files.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results.")],
    assignments: Assignments = None,
    settings: SettingsFile = None,
    maps: Maps = None,
    tiff: Tiff = False,
    scheduler: Scheduler = None,
    force: Annotated[
        bool, typer.Option("--force", help="With several paths, also redo what is finished and unchanged.")
    ] = False,
    compact: Compact = False,
    verbose: Annotated[
        bool,
        typer.Option("--verbose", help="Print every warning and verdict, and what each other map needs."),
    ] = False,
) -> None:
    """Analyse measurements: maps, curves and a report."""
    job = job_from_options(assignments, settings, maps, tiff, scheduler, compact)
    if len(paths) > 1:
        _run_many(paths, out, job, force, verbose)
        return
    measurement = job.open(paths[0])
    with progress_display(f"Analysing {measurement.name}") as progress:
        results = job.run(measurement, out, progress, _tell)
    _print_results(results, verbose)
    print(f"Report: {out / 'report.html'}")


def _print_results(results: "Results", verbose: bool) -> None:
    from lumimage.report.essentials import listed_maps, main_maps

    made = [name for name in listed_maps(results.maps) if name != "flags"] or ["flags"]
    shown = made if verbose else main_maps(results.maps)
    more = f" and {len(made) - len(shown)} more; --verbose lists all" * (len(made) > len(shown))
    print(f"Made {', '.join(shown)}{more}.")
    if verbose:
        print_findings(results.findings())
    else:
        print_essentials(results)


def _tell(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _run_many(paths: Sequence[Path], out: Path, job: "RunOptions", force: bool, verbose: bool) -> None:
    from lumimage.batch import run_batch
    from lumimage.batch.overview import PAGE_NAME

    outcomes = run_batch(paths, out, job, progress_display, _tell, force)
    _print_table(outcomes)
    counts = Counter(outcome.status for outcome in outcomes)
    for outcome in outcomes:
        if outcome.error:
            print(f"{outcome.name} failed: {outcome.error}")
        for notice in outcome.warnings:
            if verbose or notice.code == UNUSUAL_INPUT:
                print(f"{outcome.name}: [{notice.code}] {notice.message}")
    print(f"{counts['done']} done, {counts['unchanged']} unchanged and skipped, {counts['failed']} failed.")
    print(f"Overview: {out / PAGE_NAME}")
    if counts["failed"]:
        raise typer.Exit(1)


def _print_table(outcomes: Sequence["SampleOutcome"]) -> None:
    from lumimage.batch.overview import compared_figures
    from lumimage.report.numbers import figure_text

    compared = compared_figures(outcomes, _FIGURES_IN_TABLE)
    rows = [["Sample", "Status", "Warnings", *compared]]
    for outcome, *own in zip(outcomes, *compared.values(), strict=True):
        figures = [figure_text(figure) if figure else "" for figure in own]
        rows.append([outcome.name, outcome.status, str(len(outcome.warnings) or ""), *figures])
    print_columns(rows)
