"""The three parts of the simulated rig, which needs no instrument."""

from typing import Literal

from pydantic import Field

from lumimage.acquisition.drivers.base import Bench, Driver
from lumimage.simulation.faults import Faults
from lumimage.simulation.rig import SimulatedRig


class _Simulated(Driver):
    def open(self, bench: Bench) -> SimulatedRig:
        if "simulated" not in bench.shared:
            camera, source = bench.drivers["camera"], bench.drivers["source"]
            camera = camera if isinstance(camera, SimulatedCamera) else SimulatedCamera.model_validate({})
            source = source if isinstance(source, SimulatedSource) else SimulatedSource.model_validate({})
            faults = Faults(**camera.model_dump(include={"leak", "nonlinearity", "shutter_delay_s"}))
            rig = SimulatedRig(source.cell, faults, (camera.height, camera.width), camera.seed)
            bench.shared["simulated"] = rig
            if all(isinstance(driver, _Simulated) for driver in bench.drivers.values()):
                bench.clock, bench.sleep = rig.clock, rig.sleep
        return bench.shared["simulated"]


class SimulatedCamera(_Simulated):
    width: int = Field(88, ge=32, le=256, description="The picture's width in pixels")
    height: int = Field(64, ge=32, le=256, description="The picture's height in pixels")
    leak: float = Field(0.0, ge=0, le=10, description="Leaked light, as a share of the open-circuit signal")
    nonlinearity: float = Field(0.0, ge=-0.3, le=1, description="The share of the counts lost at full scale")
    shutter_delay_s: float = Field(0.0, ge=0, le=1, description="The shutter closes this late, in s")
    seed: int = Field(0, ge=0, description="The seed of the cell's pattern and of the noise")


class SimulatedSource(_Simulated):
    cell: Literal["wafer", "cigs", "perovskite"] = Field("wafer", description="The simulated cell")


class SimulatedLight(_Simulated):
    pass
