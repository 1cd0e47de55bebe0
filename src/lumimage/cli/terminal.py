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

_LOG_EVERY_S = 5.0
_STEPS_SHOWN = 3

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


def print_findings(findings: "Findings") -> None:
    """Skipped maps, warnings, verdicts and next steps, then the key figures."""
    from lumimage.report import skipped_by_reason, trust
    from lumimage.report.numbers import figure_text

    if findings.skipped:
        print("Maps that need more data:")
        for reason, names in skipped_by_reason(findings.skipped).items():
            _print_wrapped(f"{', '.join(names)}: {reason}")
    if findings.warnings:
        print("Warnings:")
        for notice in findings.warnings:
            _print_wrapped(f"[{notice.code}] {notice.message}")
    if verdicts := trust.maps_by_verdict(findings):
        print("Verdicts, with their reasons in the report:")
        for verdict, names in verdicts.items():
            _print_wrapped(f"{verdict}: {', '.join(names)}")
    if steps := trust.next_steps(findings)[:_STEPS_SHOWN]:
        print("What to measure next:")
        for number, step in enumerate(steps, 1):
            _print_wrapped(f"{number}. {step.action} {step.gain}")
    if headlines := [figure for figure in findings.results.values() if figure.headline]:
        print("Key figures:")
        print_columns([(figure.label, figure_text(figure)) for figure in headlines], "  ")
