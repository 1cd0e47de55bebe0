"""A voltage sweep on a simulated rig, analysed frame by frame: python examples/rig.py [FOLDER]

For a real rig, replace ``bias`` and ``snap`` with calls to your source meter, lamp and camera.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import lumimage
from lumimage.simulation.camera import SimulatedCamera
from lumimage.simulation.thinfilm import TEMPERATURE_K, ThinFilmCell


class SimulatedRig:
    def __init__(self):
        self.cell, self.camera = ThinFilmCell.make((96, 128)), SimulatedCamera((96, 128))
        self.light = 0.0

    def bias(self, voltage, suns):
        """Returns the current in mA/cm²."""
        vint, current = self.cell.operate(voltage, suns)
        self.light = self.cell.glow(vint)
        return current

    def snap(self, seconds):
        return self.camera.expose(self.light, seconds)


folder = Path(sys.argv[1]) if sys.argv[1:] else Path(tempfile.mkdtemp()) / "cell"
rig = SimulatedRig()

with lumimage.Live(folder, overrides={"sample.temperature_K": TEMPERATURE_K}) as live:
    for seconds in (0.01, 0.01, 10, 10):
        live.push(rig.snap(seconds), kind="dark", exposure_s=seconds)
    rig.light = 80_000  # an even screen in place of the cell
    for _ in range(4):
        live.push(rig.snap(0.5), kind="flat", exposure_s=0.5)

    seconds = 1.0
    for voltage in (0.76, 0.73, 0.70, 0.66, 0.62, 0.58, 0.54, 0.50, 0.45, 0.0):
        conditions = {"voltage_V": voltage, "current_mA_cm2": rig.bias(voltage, suns=1), "suns": 1}
        for _ in range(4):  # trial frames, which are not recorded
            trial = live.preview(rig.snap(seconds), exposure_s=seconds, **conditions)
            seconds = min(trial.suggested_exposure_s, 10)
            if not trial.saturated:
                break
        frame = live.push(rig.snap(seconds), exposure_s=seconds, **conditions)
        vint = (
            "no open circuit yet" if frame.vint is None else f"Vint {1e3 * np.nanmedian(frame.vint):.0f} mV"
        )
        print(f"{voltage:.2f} V, {seconds:.3g} s: {vint}")

out = lumimage.analyze(lumimage.open(folder)).save(f"{folder}_results")
print(f"Report: {out / 'report.html'}")
