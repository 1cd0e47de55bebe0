"""The rig file's entries for Keithley 2400 and 2450 source meters, as the cell's source or the light's."""

from typing import TYPE_CHECKING, ClassVar, Literal, Self

from pydantic import Field, model_validator

from lumimage.acquisition.drivers.base import Bench, Driver, needs_rig_extra
from lumimage.acquisition.drivers.levels import LIGHT_TOLERANCE, check_table, setting_for
from lumimage.errors import InputError, LumimageError

if TYPE_CHECKING:
    from lumimage.acquisition.drivers.source_meter import SourceMeter

_MAX_CURRENT_A, _MAX_VOLTAGE_V = 1.05, 210.0
"""These are the ranges of both models, and of PyMeasure's drivers for them."""
_OPEN_CURRENT_A = 1e-7
"""A source of 0 A passes under a nanoampere, so one that passes this much is holding the voltage down."""


class Keithley(Driver):
    """How a meter is reached and wired."""

    model: ClassVar[str]
    address: str = Field(
        min_length=1, description='The VISA address, such as "GPIB0::24::INSTR" or "ASRL3::INSTR" for COM3'
    )
    wires: Literal[2, 4] = Field(2, description="4 if the sense leads are connected, or else 2")
    terminals: Literal["front", "rear"] = Field("front", description="The sockets that are used")
    nplc: float = Field(1.0, ge=0.01, le=10, strict=True, description="A reading's length in mains cycles")
    baud_rate: int = Field(9600, gt=0, strict=True, description="The speed of a serial port")
    timeout_s: float = Field(5.0, gt=0, le=60, strict=True, description="The longest wait for a reply, in s")
    visa_library: str = Field("", description='The VISA library\'s path, or "@py"; else the one installed')

    def _connect(self, bench: Bench, part: str) -> "SourceMeter":
        where = f"{bench.file}: [{part}]"
        source = bench.drivers["source"]
        if (
            part != "source"
            and isinstance(source, Keithley)
            and source.address.upper() == self.address.upper()
        ):
            raise InputError(f"{where} has the address of [source]. Give that of the light's own meter.")
        with needs_rig_extra(where, "PyMeasure"):
            from lumimage.acquisition.drivers.source_meter import connected
        return bench.closing.enter_context(connected(self, where))


class _Source(Keithley):
    # A wrong guess is unsafe one way, and puts the leads into the cell's resistance the other way.
    wires: Literal[2, 4] = Field(description="4 if the sense leads are connected to the cell, or else 2")

    def open(self, bench: Bench) -> "CellSource":
        limits = bench.limits
        if limits.max_current_A > _MAX_CURRENT_A or limits.max_voltage_V > _MAX_VOLTAGE_V:
            raise InputError(
                f"{bench.file}: [limits] exceed the {_MAX_CURRENT_A:g} A or {_MAX_VOLTAGE_V:g} V of a Keithley "
                f"{self.model}. Lower them."
            )
        return CellSource(self._connect(bench, "source"), limits.max_voltage_V)


class _Light(Keithley):
    suns: tuple[float, ...] = Field(description="The light levels of the table, rising, such as [0.1, 1.0]")
    current_A: tuple[float, ...] = Field(description="The lamp's current at each level of suns, in A")
    max_voltage_V: float = Field(
        gt=0,
        le=_MAX_VOLTAGE_V,
        strict=True,
        description="The highest voltage that the lamp may be given, in V",
    )

    @model_validator(mode="after")
    def _has_a_table(self) -> Self:
        check_table(self.suns, self.current_A, "current_A")
        if not 0 < self.current_A[0] <= self.current_A[-1] <= _MAX_CURRENT_A:
            raise ValueError(f"current_A must rise from above 0 to at most {_MAX_CURRENT_A:g}. Give it in A")
        return self

    def check_level(self, suns: float) -> None:
        setting_for(suns, self.suns, self.current_A)

    def open(self, bench: Bench) -> "Lamp":
        return Lamp(self._connect(bench, "light"), self)


class Source2400(_Source):
    model = "2400"


class Source2450(_Source):
    model = "2450"


class Light2400(_Light):
    model = "2400"


class Light2450(_Light):
    model = "2450"


class CellSource:
    """A meter with HI on the cell's positive contact, so that the current out of HI is the injected one."""

    def __init__(self, meter: "SourceMeter", max_voltage_V: float) -> None:
        self._meter, self._max_voltage_V = meter, max_voltage_V
        self._open = True

    def set_voltage(self, volts: float, max_current_A: float) -> None:
        self._open = False
        self._meter.source("voltage", volts, max_current_A)

    def open_circuit(self) -> None:
        # With its output off, a meter cannot read the cell. So it sources 0 A.
        self._open = True
        self._meter.source("current", 0.0, self._max_voltage_V)

    def read(self) -> tuple[float, float]:
        if self._open and not self._meter.is_on:
            self.open_circuit()
        volts, amperes = self._meter.read()
        if self._open and abs(volts) > 0.99 * self._max_voltage_V and abs(amperes) > _OPEN_CURRENT_A:
            self._meter.switch_off()
            raise InputError(
                f"The cell's open-circuit voltage is above max_voltage_V ({self._max_voltage_V:g} V), so the meter "
                "drew current from it. Raise max_voltage_V under [limits]."
            )
        if max(abs(volts), abs(amperes)) == float("inf"):
            raise LumimageError(
                f"{self._meter.name} read beyond its range. Check the leads and the contacts."
            )
        return volts, amperes


class Lamp:
    """An LED or a laser diode, whose current is looked up in a table."""

    def __init__(self, meter: "SourceMeter", entry: _Light) -> None:
        self._meter, self._entry = meter, entry

    def set_light(self, suns: float) -> None:
        if not suns:
            self._meter.switch_off()
            return
        wanted = float(setting_for(suns, self._entry.suns, self._entry.current_A))
        self._meter.source("current", wanted, self._entry.max_voltage_V)
        volts, amperes = self._meter.read()
        if abs(amperes / wanted - 1) > LIGHT_TOLERANCE:
            self._meter.switch_off()
            raise InputError(
                f"The lamp takes {amperes:.3g} A at {volts:.3g} V, but {suns:g} suns need {wanted:.3g} A. "
                "Check its leads and their polarity, or raise max_voltage_V under [light]."
            )
