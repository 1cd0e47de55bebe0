"""The instruments that a rig file can name."""

from importlib import import_module

from lumimage.acquisition.drivers.base import Driver

DRIVERS = {
    "camera": {"simulated": "simulated:SimulatedCamera"},
    "source": {"simulated": "simulated:SimulatedSource"},
    "light": {"simulated": "simulated:SimulatedLight"},
}
"""For each part of a rig, this gives each driver's module and class. The parts are opened in this order."""


def driver_class(part: str, name: str) -> type[Driver]:
    module, attribute = DRIVERS[part][name].split(":")
    return getattr(import_module(f"{__name__}.{module}"), attribute)
