"""Many measurements in one run, each with a results folder of its own."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from lumimage.batch.job import Job, Outcome
from lumimage.batch.names import named_paths
from lumimage.batch.overview import check_overview_place, remove_overview, write_overview
from lumimage.compute.cluster import ClusterError, connected
from lumimage.compute.execution import Progress
from lumimage.errors import Cancelled, LumimageError
from lumimage.results.lock import locked
from lumimage.results.publish import resolved


def run_batch(
    paths: Sequence[Path],
    out: Path,
    job: Job,
    display: Callable[[str], AbstractContextManager[Progress]],
    tell: Callable[[str], None],
    force: bool = False,
) -> list[Outcome]:
    """Goes on past a bad measurement, but not past a fault that all share.

    ``display`` shows the progress of a step with that title, and ``tell`` gets a line on how it ended.
    """
    out = resolved(out)
    named = named_paths(paths, out)
    job.check(list(named.values()))
    if job.scheduler not in (None, "threads"):
        with connected(str(job.scheduler)):
            pass
    outcomes = []
    with locked(out):
        check_overview_place(out)
        for number, (name, path) in enumerate(named.items(), 1):
            title = f"[{number}/{len(named)}] {name}"
            try:
                outcome = _process(path, out / name, job, force, display(title))
            except (Cancelled, ClusterError):
                raise
            except Exception as error:  # Not even a fault of ours may cost the rest of the night.
                cause = str(error) if isinstance(error, LumimageError | OSError) else repr(error)
                outcome = Outcome(name, path, "failed", cause)
            outcomes.append(outcome)
            tell(f"{title}: {outcome.status}" + (f". {outcome.error}" if outcome.error else ""))
        write_overview(out, outcomes)
    return outcomes


def _process(
    path: Path, folder: Path, job: Job, force: bool, display: AbstractContextManager[Progress]
) -> Outcome:
    measurement = job.open(path)
    if not force and (earlier := job.finished(measurement, folder)):
        return Outcome.of(folder.name, path, "unchanged", earlier)
    with display as show:

        def progress(share: float) -> None:
            if share >= 1:
                # From here on, the last overview would describe results that are gone.
                remove_overview(folder.parent)
            show(share)

        results = job.run(measurement, folder, progress)
    return Outcome.of(folder.name, path, "done", results)
