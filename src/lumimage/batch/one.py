"""One measurement of a batch."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from lumimage.batch.job import RunOptions, SampleOutcome
from lumimage.batch.overview import remove_overview
from lumimage.compute.cluster import ClusterError
from lumimage.compute.execution import Progress
from lumimage.errors import Cancelled, LumimageError
from lumimage.model.measurement import Measurement

_SMALL_VALUES = 1 << 25  # So many pixel values take 128 MiB as float32.


def is_small(measurement: Measurement) -> bool:
    """Say whether the measurement is small enough for several to be in memory at once."""
    return sum(math.prod(frame.source.shape) for frame in measurement.frames) <= _SMALL_VALUES


def process(
    path: Path,
    folder: Path,
    job: RunOptions,
    force: bool,
    wanted: Callable[[Measurement], bool],
    display: AbstractContextManager[Progress] | None = None,
) -> SampleOutcome | None:
    """Process one measurement, or return None if ``wanted`` declines it. Only faults of the whole batch raise."""
    try:
        measurement = job.open(path)
        if not force and (earlier := job.finished(measurement, folder)):
            return SampleOutcome.of(folder, path, "unchanged", earlier)
        if not wanted(measurement):
            return None
        with display or nullcontext(lambda _: None) as show:

            def progress(fraction: float) -> None:
                if fraction >= 1:
                    # From here on, the last overview would describe results that are gone.
                    remove_overview(folder.parent)
                show(fraction)

            results = job.run(measurement, folder, progress)
        return SampleOutcome.of(folder, path, "done", results)
    except (Cancelled, ClusterError):
        raise
    except Exception as error:  # Not even a fault of ours may cost the rest of the night.
        cause = str(error) if isinstance(error, LumimageError | OSError) else repr(error)
        return SampleOutcome(folder.name, path, "failed", cause)
