"""``lumimage watch``: analyse a folder while another program fills it."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumimage.cli.options import Assignments, Compact, Maps, SettingsFile, Tiff, job_from_options
from lumimage.errors import InputError

if TYPE_CHECKING:
    from lumimage.batch.job import RunOptions
    from lumimage.live.watching import FolderWatcher
    from lumimage.model.measurement import Measurement
    from lumimage.results import Results

_POLL_S = 0.25
_LAST_WAIT = 8
"""How many settling times to wait for the last files after Ctrl-C."""


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the frames arrive.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for the results. Default: FOLDER_results.")
    ] = None,
    assignments: Assignments = None,
    settings: SettingsFile = None,
    maps: Maps = None,
    tiff: Tiff = False,
    settle: Annotated[
        float,
        typer.Option(metavar="SECONDS", min=0, help="A file counts once it is unchanged for this long."),
    ] = 1.0,
    idle: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0, help="End once nothing has changed for this long."),
    ] = None,
    compact: Compact = False,
) -> None:
    """Keep the results of a growing folder up to date."""
    from lumimage.cli.terminal import print_essentials
    from lumimage.live.watching import FolderWatcher
    from lumimage.results.publish import check_replaceable, resolved

    job, folder = job_from_options(assignments, settings, maps, tiff, compact=compact), folder.resolve()
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Create the folder in which the frames will arrive.")
    out = out or folder.parent / f"{folder.name}_results"
    if resolved(out) == folder:
        raise InputError(f"{out} is the watched folder. Give another folder for the results.")
    job.check([folder])
    check_replaceable(out)
    watcher = FolderWatcher(folder, settings=settings, overrides=job.overrides, settle_s=settle)
    with _stop_requests() as stop:
        print(f"Watching {folder}. Ctrl-C ends it.\nReport: {out / 'report.html'}", flush=True)
        results = _Following(watcher, job, out).until(stop, idle, settle)
    print_essentials(results)


@contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """Fills the list at Ctrl-C or a polite kill, so that the last frames are still taken. A second one is obeyed."""
    requests: list[int] = []
    on_main = threading.current_thread() is threading.main_thread()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if on_main}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def request(number: int, _: object) -> None:
        requests.append(number)
        restore()

    for number in usual:
        signal.signal(number, request)
    try:
        yield requests
    finally:
        restore()


class _Following:
    def __init__(self, watcher: "FolderWatcher", job: "RunOptions", out: Path) -> None:
        self._watcher, self._job, self._out = watcher, job, out
        self._results: Results | None = None
        self._failure: Exception | None = None
        self._unsaved: Measurement | None = None
        self._said = ""
        self._refusals: set[str] = set()

    def until(self, stop: list[int], idle: float | None, settle: float) -> "Results":
        changed = time.monotonic()
        while not stop and (idle is None or time.monotonic() - changed <= idle or self._watcher.busy):
            if self._step():
                changed = time.monotonic()
            time.sleep(_POLL_S)
        deadline = time.monotonic() + _LAST_WAIT * settle
        while self._step() and time.monotonic() < deadline:
            time.sleep(_POLL_S)
        return self._outcome()

    def _step(self) -> bool:
        """Whether anything is happening."""
        if measurement := self._watcher.poll():
            self._update(measurement)
        elif self._watcher.problem and not self._watcher.busy:
            self._say(f"Waiting. {self._watcher.problem}")
        for refusal in self._watcher.refused.values():
            if refusal not in self._refusals:
                self._refusals.add(refusal)
                self._say(f"Left out for now. {refusal}")
        return bool(measurement) or self._watcher.busy

    def _update(self, measurement: "Measurement") -> None:
        try:
            self._results, self._failure = self._job.run(measurement, self._out), None
        except Exception as error:
            # The next frame may bring what is lacking. If none does, the error is raised at the end.
            self._failure, self._unsaved = error, measurement
            self._say(f"Waiting. {error}")
            return
        codes = ", ".join(dict.fromkeys(notice.code for notice in self._results.warnings))
        counts = f"{len(measurement.frames)} frame(s), {len(measurement.points)} point(s)"
        self._say(f"Updated: {counts}." + (f" Warnings: {codes}." if codes else ""))

    def _say(self, line: str) -> None:
        if line != self._said:
            self._said = line
            print(f"{time.strftime('%H:%M:%S')} {line}", flush=True)

    def _outcome(self) -> "Results":
        """The results, if they cover the whole folder."""
        watcher = self._watcher
        if self._failure and self._unsaved:
            self._update(self._unsaved)
        if watcher.refused:
            first, *others = watcher.refused.values()
            more = f"\n{len(others)} more file(s) cannot be read either." if others else ""
            raise InputError(first + more)
        if watcher.problem:
            raise InputError(watcher.problem)
        if self._failure:
            raise self._failure
        if watcher.waiting and not watcher.busy:
            raise InputError(
                f"{len(watcher.waiting)} file(s) in {watcher.folder}, the first being {watcher.waiting[0]}, are "
                "listed but missing, and are not in the results. Copy them there, or remove their rows."
            )
        if self._results is None:
            raise InputError(
                f"No frame arrived in {watcher.folder}. Check the folder, and frames.pattern if you have set one."
            )
        return self._results
