"""Many measurements in one run, each with a results folder of its own."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing
from itertools import chain
from pathlib import Path

from lumimage.batch.job import RunOptions, SampleOutcome
from lumimage.batch.names import named_paths
from lumimage.batch.one import is_small, process
from lumimage.batch.overview import check_overview_place, write_overview
from lumimage.batch.workers import Workers
from lumimage.compute.cluster import connected
from lumimage.compute.execution import Progress
from lumimage.model.measurement import Measurement
from lumimage.results.lock import locked
from lumimage.results.publish import resolved


def run_batch(
    paths: Sequence[Path],
    out: Path,
    job: RunOptions,
    display: Callable[[str], AbstractContextManager[Progress]],
    tell: Callable[[str], None],
    force: bool = False,
) -> list[SampleOutcome]:
    """Process each measurement into its own folder, going on past a bad one but not past a fault that all share.

    ``display`` shows the progress of a step with that title, and ``tell`` gets a line on how it ended.
    """
    out = resolved(out)
    named = named_paths(paths, out)
    job.check(list(named.values()))
    if job.scheduler not in (None, "threads"):
        with connected(str(job.scheduler)):
            pass
    queue = deque((path, out / name) for name, path in named.items())
    titles = {name: f"[{number}/{len(named)}] {name}" for number, name in enumerate(named, 1)}
    outcomes: dict[str, SampleOutcome] = {}

    def share_out(measurement: Measurement) -> bool:
        if is_small(measurement):
            workers.top_up()
        return True

    with locked(out), closing(Workers(queue, job, force)) as workers:
        check_overview_place(out)
        while queue:
            path, folder = queue.popleft()
            own = process(path, folder, job, force, share_out, display(titles[folder.name]))
            for outcome in filter(None, chain([own], workers.finished())):
                outcomes[outcome.name] = outcome
                cause = f". {outcome.error}" if outcome.error else ""
                tell(f"{titles[outcome.name]}: {outcome.status}{cause}")
        write_overview(out, in_order := [outcomes[name] for name in named])
    return in_order
