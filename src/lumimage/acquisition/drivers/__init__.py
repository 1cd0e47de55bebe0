"""The instruments that a rig file can name."""

from importlib import import_module

from lumimage.acquisition.drivers.base import Driver

DRIVERS = {
    "camera": {"simulated": "simulated:SimulatedCamera", "micro-manager": "micro_manager:MicroManagerCamera"},
    "source": {
        "simulated": "simulated:SimulatedSource",
        "keithley2400": "keithley:Source2400",
        "keithley2450": "keithley:Source2450",
    },
    "light": {
        "simulated": "simulated:SimulatedLight",
        "keithley2400": "keithley:Light2400",
        "keithley2450": "keithley:Light2450",
        "micro-manager": "micro_manager:MicroManagerLight",
        "hand": "by_hand:HandLight",
    },
}
"""For each part of a rig, this gives each driver's module and class. The parts are opened in this order."""


def driver_class(part: str, name: str) -> type[Driver]:
    module, attribute = DRIVERS[part][name].split(":")
    return getattr(import_module(f"{__name__}.{module}"), attribute)
