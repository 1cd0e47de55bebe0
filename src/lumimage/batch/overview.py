"""The page and the table that compare the samples of a batch."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from lumimage._version import __version__
from lumimage.batch.job import SampleOutcome
from lumimage.errors import InputError, LumimageError
from lumimage.io.tables.csv_writer import write_csv
from lumimage.model.findings import KeyFigure
from lumimage.report import render
from lumimage.report.numbers import figure_text
from lumimage.results.holders import denial_text, is_denial, retrying
from lumimage.results.lock import inside, unwritable
from lumimage.results.summary import stored_summary

PAGE_NAME, TABLE_NAME = "overview.html", "overview.csv"
_MARKS = {PAGE_NAME: b": lumimage overview</title>", TABLE_NAME: b"name,status,path,error,warnings"}
"""A later run knows these files as its own by these bytes near their start."""
_MOST_COLUMNS = 6  # More key figures would not fit across the page; the CSV table has them all.


def check_overview_place(out: Path) -> None:
    """Check that the overview can be written without replacing anyone's file. Other things may be in the folder."""
    if stored_summary(out):
        raise InputError(f"{out} holds the results of one measurement. Give another folder for a batch.")
    try:
        for name, mark in _MARKS.items():
            if (path := out / name).exists() and not (path.is_file() and mark in _start(path)):
                raise InputError(
                    f"{out} holds {name}, which lumimage did not write or which was edited, so the folder is left "
                    "as it is. Give another folder for the results, or move that away."
                )
        out.mkdir(exist_ok=True)
        # What a killed run left, and a first try at writing.
        inside(out, "overview").touch()
        inside(out, "overview").unlink()
    except OSError as error:
        raise unwritable(out, error) from None


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def remove_overview(out: Path) -> None:
    for name in _MARKS:
        # A table that is open in Excel must not cost a finished measurement. Writing the new one will name it.
        with suppress(OSError):
            (out / name).unlink(missing_ok=True)


def _key_figures(outcome: SampleOutcome) -> dict[str, KeyFigure]:
    """Key the headline figures by label less any remark in brackets, so Voc at 1 and 0.1 sun share no column."""
    return {figure.label.partition(" (")[0]: figure for figure in outcome.figures.values() if figure.headline}


def compared_figures(
    outcomes: Sequence[SampleOutcome], most: int = _MOST_COLUMNS
) -> dict[str, list[KeyFigure | None]]:
    """Choose the key figures that most samples have, and give for each label a column with every sample's."""
    own = [_key_figures(outcome) for outcome in outcomes]
    commonest = Counter(label for figures in own for label in figures).most_common(most)
    return {label: [figures.get(label) for figures in own] for label, _ in commonest}


def write_overview(out: Path, outcomes: Sequence[SampleOutcome]) -> None:
    """Write the table and then the page, so that a page is the sign that the batch has ended."""
    page = _page(out, outcomes)
    _replace(out / TABLE_NAME, lambda path: write_csv(path, _columns(outcomes)))
    _replace(out / PAGE_NAME, lambda path: path.write_text(page, encoding="utf-8", errors="replace"))


def _replace(path: Path, write: Callable[[Path], Any]) -> None:
    draft = inside(path.parent, "overview")
    try:
        write(draft)
        retrying(lambda: draft.replace(path))
    except OSError as error:
        denied = PermissionError(error.errno, error.strerror, str(path))
        cause = (
            denial_text(denied, path)
            if is_denial(error)
            else f"{path} cannot be written ({error.strerror}). Make room"
        )
        raise LumimageError(
            f"{cause}, and run the same command again. The results themselves are saved."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


def _columns(outcomes: Sequence[SampleOutcome]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {
        key: [getattr(outcome, key) for outcome in outcomes] for key in ("name", "status", "path", "error")
    }
    columns["warnings"] = [" ".join(dict.fromkeys(n.code for n in outcome.warnings)) for outcome in outcomes]
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.figures):
        columns[name] = [o.figures[name].value if name in o.figures else None for o in outcomes]
    return columns


def _page(out: Path, outcomes: Sequence[SampleOutcome]) -> str:
    compared = compared_figures(outcomes)
    cells = [_cells(column) for column in compared.values()]
    rows = [
        {
            "outcome": outcome,
            "link": quote(os.fsencode(outcome.name)) + "/report.html",
            "picture": outcome.picture,
            "cells": [column[index] for column in cells],
            "others": [] if any(column[index] for column in compared.values()) else _own_figures(outcome),
        }
        for index, outcome in enumerate(outcomes)
        if outcome.status != "failed"
    ]
    failed = [(o, bool(stored_summary(out / o.name))) for o in outcomes if o.status == "failed"]
    return render(
        "overview.html", name=out.name, labels=list(compared), rows=rows, failed=failed, version=__version__
    )


def _own_figures(outcome: SampleOutcome) -> list[str]:
    """List a sample's own key figures, for one that is of another kind than the rest."""
    return [f"{figure.label}: {figure_text(figure)}" for figure in _key_figures(outcome).values()]


def _cells(figures: Sequence[KeyFigure | None]) -> list[dict[str, Any]]:
    """Give each sample's text, and its place in percent between the lowest and the highest of the batch."""
    values = [figure.value if figure else None for figure in figures]
    numbers = np.array(
        [np.nan if value is None or isinstance(value, str) else value for value in values], float
    )
    known = numbers[np.isfinite(numbers)]
    spread = float(np.ptp(known)) if known.size else 0.0
    return [
        {
            "text": figure_text(figure) if figure else "",
            "remark": figure.label.partition(" (")[2].removesuffix(")") if figure else "",
            "place": round(100 * (number - known.min()) / spread, 1)
            if spread and np.isfinite(number)
            else None,
        }
        for figure, number in zip(figures, numbers, strict=True)
    ]
