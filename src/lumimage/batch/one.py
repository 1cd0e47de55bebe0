"""One measurement of a batch."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from lumimage.batch.job import Job, Outcome
from lumimage.batch.overview import remove_overview
from lumimage.compute.cluster import ClusterError
from lumimage.compute.execution import Progress
from lumimage.errors import Cancelled, LumimageError
from lumimage.model.measurement import Measurement

_SMALL_VALUES = 1 << 25


def is_small(measurement: Measurement) -> bool:
    """Whether several at once take little memory."""
    return sum(math.prod(frame.source.shape) for frame in measurement.frames) <= _SMALL_VALUES


def process(
    path: Path,
    folder: Path,
    job: Job,
    force: bool,
    wanted: Callable[[Measurement], bool],
    display: AbstractContextManager[Progress] | None = None,
) -> Outcome | None:
    """None if it needs computing, and ``wanted`` declines that. Raises only a fault that all of a batch share."""
    try:
        measurement = job.open(path)
        if not force and (earlier := job.finished(measurement, folder)):
            return Outcome.of(folder, path, "unchanged", earlier)
        if not wanted(measurement):
            return None
        with display or nullcontext(lambda _: None) as show:

            def progress(share: float) -> None:
                if share >= 1:
                    # From here on, the last overview would describe results that are gone.
                    remove_overview(folder.parent)
                show(share)

            results = job.run(measurement, folder, progress)
        return Outcome.of(folder, path, "done", results)
    except (Cancelled, ClusterError):
        raise
    except Exception as error:  # Not even a fault of ours may cost the rest of the night.
        cause = str(error) if isinstance(error, LumimageError | OSError) else repr(error)
        return Outcome(folder.name, path, "failed", cause)
