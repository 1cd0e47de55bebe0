"""What commands print: progress, and the key figures of a run."""

import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lumimage.model.findings import Findings
    from lumimage.results import Results

_LOG_EVERY_S = 5.0
_MOST_LINES, _MOST_DEFECTS = 3, 5  # More warnings, steps or defects would not fit on one screen.

PROGRESS_CALLBACK: ContextVar[Callable[[str, float], None] | None] = ContextVar("on_progress", default=None)
"""Takes a step's title and its share done, in place of the terminal. The window sets it; it may raise Cancelled."""


@contextmanager
def progress_display(title: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and plain lines in a log. Yields the function that takes the share done."""
    if on_progress := PROGRESS_CALLBACK.get():
        on_progress(title, 0.0)
        yield partial(on_progress, title)
        return
    if not sys.stderr.isatty():
        print(f"{title} ...", file=sys.stderr, flush=True)
        yield _log_lines(title)
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(title), total=None)
        yield lambda share: bar.update(task, total=1.0, completed=share)


def _log_lines(title: str) -> Callable[[float], None]:
    last = time.monotonic()

    def report(share: float) -> None:
        nonlocal last
        if time.monotonic() - last > _LOG_EVERY_S:
            last = time.monotonic()
            print(f"{title}: {share:.0%}", file=sys.stderr, flush=True)

    return report


def print_columns(rows: Sequence[Sequence[str]], indent: str = "") -> None:
    """Print rows of text as columns that are aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(indent + "  ".join(map(str.ljust, row, widths)).rstrip())


def _print_wrapped(text: str) -> None:
    width = min(shutil.get_terminal_size().columns, 120) if sys.stdout.isatty() else sys.maxsize
    print(textwrap.fill(text, width, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False))


def _print_list(heading: str, lines: Sequence[str]) -> None:
    if lines:
        print(heading)
    for line in lines:
        _print_wrapped(line)


def _print_key_figures(findings: "Findings") -> None:
    from lumimage.report.numbers import figure_text

    if headlines := [figure for figure in findings.results.values() if figure.headline]:
        print("Key figures:")
        print_columns([(figure.label, figure_text(figure)) for figure in headlines], "  ")


def _defect_lines(findings: "Findings") -> list[str]:
    from lumimage.report.essentials import defects

    return [f"{place.number}. {place.sentence}" for place in defects(findings)]


def print_findings(findings: "Findings") -> None:
    """Print all skipped maps, warnings, verdicts, next steps and defects, and then the key figures."""
    from lumimage.report import skipped_by_reason, trust

    skipped = skipped_by_reason(findings.skipped).items()
    _print_list("Maps that need more data:", [f"{', '.join(names)}: {why}" for why, names in skipped])
    _print_list("Warnings:", [f"[{notice.code}] {notice.message}" for notice in findings.warnings])
    verdicts = [
        f"{verdict}: {', '.join(names)}" for verdict, names in trust.maps_by_verdict(findings).items()
    ]
    _print_list("Verdicts, with their reasons in the report:", verdicts)
    steps = enumerate(trust.next_steps(findings)[:_MOST_LINES], 1)
    _print_list("What to measure next:", [f"{number}. {step.action} {step.gain}" for number, step in steps])
    _print_list("Defects, worst first:", _defect_lines(findings))
    _print_key_figures(findings)


def print_essentials(results: "Results") -> None:
    """Print on one screen the key figures, the main maps, the defects, what is wrong and the next step."""
    from lumimage.report import essentials, skipped_by_reason, trust

    maps, findings = results.maps, results.findings()
    main = essentials.main_maps(maps)
    _print_key_figures(findings)
    groups = {
        kind: [name for name in main if name in names]
        for kind, names in trust.maps_by_verdict(findings).items()
    }
    lines = [
        f"{', '.join(names)}: {essentials.VERDICT_WORDS[kind]}." for kind, names in groups.items() if names
    ]
    if groups.get("sound"):
        lines[0] = " ".join([lines[0], *essentials.untestable(findings)])
    missing = skipped_by_reason(essentials.missing_main_maps(maps, findings.skipped))
    _print_list(
        "Main maps:", [*lines, *(f"{', '.join(names)}: not made. {why}" for why, names in missing.items())]
    )
    defects = _defect_lines(findings)
    more = [f"The report lists {len(defects) - _MOST_DEFECTS} more."] * (len(defects) > _MOST_DEFECTS)
    _print_list("Defects, worst first:", [*defects[:_MOST_DEFECTS], *more])
    problems = essentials.problems(findings, main)
    lines = [f"[{notice.code}] {notice.message}" for notice in problems[:_MOST_LINES]]
    if codes := dict.fromkeys(notice.code for notice in problems[_MOST_LINES:]):
        lines.append(f"More in the report: {', '.join(codes)}.")
    _print_list("What is wrong:", lines)
    _print_list("Next step:", [f"{step.action} {step.gain}" for step in trust.next_steps(findings)[:1]])
