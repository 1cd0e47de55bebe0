"""``python -m benchmarks [NAME...]`` prints a table of the figures. Scratch files go where TMPDIR says."""

import compileall
import os
import platform
import sys
import sysconfig
import tempfile
from pathlib import Path

import lumimage
from benchmarks import (
    acquire,
    cells,
    change,
    coverage,
    default_run,
    faults,
    kernels,
    main_job,
    modules,
    network,
    results_size,
    samples,
    spectra,
    window,
)

BENCHMARKS = (
    default_run.default_run,
    default_run.default_memory,
    modules.module_comparison,
    modules.module_series,
    spectra.spectral_run,
    main_job.speed,
    results_size.compact,
    results_size.compact_without_gain,
    samples.batch,
    samples.module_memory,
    main_job.memory,
    main_job.corrected_memory,
    main_job.large_frames,
    spectra.large_cube,
    kernels.correction,
    kernels.live_frame,
    kernels.local_diode,
    spectra.tail_fit,
    spectra.planck_fit,
    main_job.start_up,
    network.fit_time,
    change.change_memory,
    window.dropped_folder,
    faults.cost_of_checks,
    faults.named_or_covered,
    cells.sound_when_earned,
    acquire.acquisition_noise,
    coverage.figures_covered,
    coverage.maps_covered,
    network.false_defects,
)


def main(names: list[str]) -> int:
    known = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    if unknown := set(names) - set(known):
        raise SystemExit(f"Unknown: {', '.join(unknown)}. The benchmarks are: {', '.join(known)}.")
    # Some environments write no bytecode, and every start would then be timed with a compilation.
    for folder in (Path(lumimage.__file__).parent, sysconfig.get_path("purelib")):
        compileall.compile_dir(folder, quiet=2, workers=0)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | lumimage | Against | Figure | Target | Checked |\n| --- | --- | --- | --- | --- | --- |")
    missed = False
    for name in names or known:
        with tempfile.TemporaryDirectory(prefix="lumimage-bench-") as scratch:
            for outcome in known[name](Path(scratch)):
                target = outcome.target + ("" if outcome.met else ": **missed**")
                cells = (outcome.work, outcome.ours, outcome.theirs, outcome.figure, target, outcome.accuracy)
                print("| " + " | ".join(cells) + " |", flush=True)
                missed |= not outcome.met and not outcome.target.startswith("aim")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
