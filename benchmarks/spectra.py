"""Fits to spectra, a whole spectral run, and a cube that does not fit in memory."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import lumimage
from benchmarks.default_run import Contestant, compared, in_turns
from benchmarks.timing import LUMIMAGE, RELEASE, Outcome, medians, peak_gib, released_command, speedup, within
from lumimage.physics.absorber.planck import planck_flux
from lumimage.physics.absorber.planck_fit import sigmoid_absorptance
from lumimage.physics.constants import PLANCK_PREFACTOR, thermal_voltage
from lumimage.simulation.scene import simulate
from lumimage.steps import fit_planck, fit_tail

KELVIN, GAP, WIDTH = 298.15, 1.13, 0.013
KT = thermal_voltage(KELVIN)
ENERGY = np.linspace(1.0, 1.381, 128)
_TAIL = (1.2185, 1.3205)
_CAP_GIB = 1.0


def _cube(shape: tuple[int, int], seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Simulated spectra with 1 % of noise, and their true splitting."""
    rng = np.random.default_rng(seed)
    qfls = rng.uniform(0.70, 0.74, shape)
    spectrum = planck_flux(ENERGY, 0.72, KELVIN, sigmoid_absorptance(ENERGY, GAP, WIDTH)).astype(np.float32)
    flux = np.exp((qfls[..., None] - 0.72) / KT).astype(np.float32) * spectrum
    return flux * (1 + 0.01 * rng.standard_normal(flux.shape, np.float32)), qfls


def _signal(data: np.ndarray, energy: np.ndarray):
    import hyperspy.api as hs

    hs.preferences.General.show_progressbar = False
    signal = hs.signals.Signal1D(data)
    axis = signal.axes_manager.signal_axes[0]
    axis.offset, axis.scale = energy[0], energy[1] - energy[0]
    return signal


def tail_fit(_: Path) -> Iterator[Outcome]:
    from hyperspy.components1d import Offset

    flux, _qfls = _cube((512, 512))
    bands = (_TAIL[0] <= ENERGY) & (_TAIL[1] >= ENERGY)
    model = _signal(np.zeros((512, 512, bands.sum()), np.float32), ENERGY[bands]).create_model()
    model.append(level := Offset())
    found = {}

    def peer() -> None:
        # With the temperature fixed, the line's slope is known and its level is the splitting.
        line = KT * np.log(flux[..., bands] / (PLANCK_PREFACTOR * ENERGY[bands] ** 2).astype(np.float32))
        model.signal.data[...] = line + ENERGY[bands].astype(np.float32)
        model.multifit(optimizer="lstsq")
        found["peer"] = level.offset.map["values"]

    def own() -> None:
        found["own"] = fit_tail(ENERGY, flux, KELVIN, fit_range=_TAIL).qfls

    ours, theirs = medians(own, peer, rounds=7)
    accuracy = within("QFLS", 1e3 * abs(found["own"] - found["peer"]).max(), 0.5, "meV")
    yield speedup("Tail fit, 512 x 512 x 128", ours, "HyperSpy `lstsq`", theirs, 5, accuracy)


def planck_fit(_: Path) -> Iterator[Outcome]:
    from hyperspy.components1d import Expression

    flux, _qfls = _cube((128, 128))
    subset, start, unit = flux[:16, :16], {"qfls": 0.71, "gap": 1.12, "width": 0.015}, float(flux.max())
    formula = (
        f"{PLANCK_PREFACTOR / unit} * x**2 / (exp((x - qfls) / {KT}) - 1) / (1 + exp((gap - x) / width))"
    )
    model = _signal(subset / unit, ENERGY).create_model()
    model.append(law := Expression(formula, "Planck", **start))
    found = {}

    def peer() -> None:
        for parameter in law.parameters:
            parameter.value = start[parameter.name]
        model.assign_current_values_to_all()
        model.multifit()
        found["peer"] = law.qfls.map["values"].copy()

    def own() -> None:
        found["own"] = fit_planck(ENERGY, flux, KELVIN, start=tuple(start.values())).qfls

    ours, theirs = medians(own, peer, rounds=5)
    accuracy = within("QFLS", 1e3 * abs(found["own"][:16, :16] - found["peer"]).max(), 0.05, "meV")
    yield speedup(
        "Full Planck fit, per pixel", ours / 128**2, "HyperSpy `multifit`", theirs / 16**2, 50, accuracy
    )


def spectral_run(scratch: Path) -> Iterator[Outcome]:
    cube = simulate(scratch / "cube", "absorber_cube", (512, 512))
    new = Contestant([*LUMIMAGE, "run", cube], scratch / "new")
    old = Contestant([*released_command(scratch), "run", cube], scratch / "old")
    ours, theirs = in_turns(new, old)
    maps = lumimage.load(new.out).maps
    within("the number of lost maps", len(set(lumimage.load(old.out).maps) - set(maps)), 0)
    with np.load(cube / "truth.npz") as truth:
        accuracy = within("QFLS", 1e3 * abs(maps["qfls"].values - truth["qfls"]).max(), 2, "meV")
    row = compared("Every map of a cube of 512 x 512 x 120", ours, RELEASE, theirs, 1, accuracy)
    met = ours.processor_seconds <= theirs.processor_seconds and ours.gib < 1
    yield replace(row, target="1 by processor time; under 1 GiB", met=met)


def large_cube(scratch: Path) -> Iterator[Outcome]:
    lines, samples = 2048, 2048
    flux, qfls = _cube((128, samples))
    with (scratch / "cube.raw").open("wb") as file:
        for _ in range(lines // len(flux)):
            file.write(flux.data)
    header = f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {ENERGY.size}\ndata type = 4\ninterleave = bip\n"
    axis = ", ".join(f"{energy:.6f}" for energy in ENERGY)
    for name in ("cube.hdr", "dark.hdr"):
        (scratch / name).write_text(f"{header}byte order = 0\nwavelength = {{{axis}}}\n", encoding="ascii")
    with (scratch / "dark.raw").open("wb") as file:
        file.truncate((scratch / "cube.raw").stat().st_size)
    (scratch / "frames.csv").write_text("file,kind\ncube.hdr,signal\ndark.hdr,dark\n", encoding="ascii")
    cap = (
        f"import os, resource, sys; resource.setrlimit(resource.RLIMIT_DATA, ({int(_CAP_GIB * 2**30)},) * 2)"
    )
    command = [*LUMIMAGE, "run", scratch, "--out", scratch / "out", "--maps", "qfls,peak_energy"]
    command += ["--set", "spectral.axis=eV", "--set", "spectral.unit=photons/(s cm2 eV)"]
    peak = peak_gib([sys.executable, "-c", f"{cap}; os.execv(sys.argv[1], sys.argv[1:])", *command])
    error = abs(lumimage.load(scratch / "out").maps["qfls"].values[0, -len(flux) :] - qfls).max()
    size = (scratch / "cube.raw").stat().st_size / 2**30
    work = f"A cube of {size:g} GiB and its dark, under a cap of {_CAP_GIB:g} GiB"
    yield Outcome(
        work, f"{peak:.2f} GiB", "", "finishes", "finishes", True, within("QFLS", 1e3 * error, 2, "meV")
    )
