"""The first readings: whether the cell is contacted the right way round, and whether there is light."""

import math
from dataclasses import dataclass

import numpy as np

from lumimage.acquisition.progress import Reading
from lumimage.acquisition.station import Station
from lumimage.errors import InputError

_READINGS = 4  # So many give a mean and a rough noise.
_LEAST_VOC_V = 0.1  # No lit cell that is fit to measure gives less.
_LEAST_SHARE = 1e-5  # Less than this share of the current's limit counts as no current.
_LEAKAGE_SHARE = 1e-3  # A resistor that passes less than this share of the limit is the insulation.
AT_LIMIT = 0.97  # From this share of its limit on, a source may be holding the current.
_DIMMINGS = 4  # The light is halved at most so often to bring the photocurrent under the limit.
_FIRST_STEP_V, _STEP_V, _MOST_STEPS = 0.01, 0.08, 25
"""The dark curve is climbed in steps that raise an ideal diode's current 22-fold, or in 25 steps for a module."""
_STEEPEST_V = 0.025  # No diode's current grows by a factor of e in fewer volts.
_OHMIC = (
    0.75  # A resistor has the same conductance at half the voltage, and a diode far less than this share.
)


@dataclass(frozen=True)
class Contact:
    suns: float
    """This is the brightest light level to use, or 0 if there is no light."""
    photocurrent_A: float = 0.0
    reads_voc: bool = True
    """Some sources measure nothing while their output is off. Open circuit is then sought as zero current."""
    dark_curve: tuple[Reading, ...] = ()


def check_contact(station: Station) -> Contact:
    """Name a reversed, shorted or uncontacted cell by raising ``InputError``. No picture is taken."""
    station.step = "Checking the contact"
    suns, limit = station.plan.suns, station.limits.max_current_A
    dark, noise = _at_short_circuit(station, 0.0)
    if not suns:
        return Contact(0.0, dark_curve=_dark_curve(station, dark, noise))
    station.rig.set_light(suns)
    voc = float(station.readings(_READINGS)[:, 0].mean())
    lit, lit_noise = _at_short_circuit(station, suns)
    least = max(4 * math.hypot(noise, lit_noise), _LEAST_SHARE * limit)
    if abs(voc) > _LEAST_VOC_V and abs(dark) > max(0.2 * abs(lit), least, _LEAKAGE_SHARE * limit):
        raise InputError(
            f"The cell gives {abs(dark):.3g} A with the light off, so no dark frame can be taken. Make "
            "set_light(0) switch the light off, and close the enclosure."
        )
    if lit - dark > least:
        raise InputError(
            f"Under light the meter reads {voc:.3g} V, but a current of +{lit:.3g} A at 0 V. Change the sign of "
            "the current in read: it is positive when it is injected."
            if voc > _LEAST_VOC_V
            else f"The cell is reversed: under light it gives {voc:.3g} V, and +{lit:.3g} A at 0 V. Swap its leads."
        )
    if dark - lit <= least:
        curve = _dark_curve(station, dark, noise)
        station.note("The light gave no photocurrent, so a dark series was taken.")
        return Contact(0.0, dark_curve=curve)
    reads_voc = voc > _LEAST_VOC_V
    curve = () if reads_voc else _dark_curve(station, dark, noise)
    for _ in range(_DIMMINGS):
        if -lit < AT_LIMIT * limit:
            break
        suns /= 2
        lit, _ = _at_short_circuit(station, suns)
    if -lit >= AT_LIMIT * limit:
        raise InputError(
            f"The photocurrent is above max_current_A ({limit:g} A). Raise that, or dim the light."
        )
    if suns < station.plan.suns:
        station.note(f"The light was lowered to {suns:g} sun, since the photocurrent exceeded max_current_A.")
    return Contact(suns, -lit, reads_voc, curve)


def _at_short_circuit(station: Station, suns: float) -> tuple[float, float]:
    """Give the current at 0 V, and the noise of one reading."""
    station.rig.set_light(suns)
    station.rig.set_voltage(0.0)
    # The first reading may hold the charge of the cell's capacitance.
    amperes = station.readings(1 + _READINGS)[1:, 1]
    station.rig.open_circuit()
    if not np.isfinite(amperes).all():
        raise InputError("At 0 V the meter reads no number for the current. Check its range and its leads.")
    return float(amperes.mean()), float(np.std(np.diff(amperes)) / np.sqrt(2))


def _dark_curve(station: Station, zero_A: float, noise_A: float) -> tuple[Reading, ...]:
    """Raise the voltage in the dark, by steps too small to reach the current's limit, and demand a diode."""
    most_V, most_A = station.limits.max_voltage_V, station.limits.max_current_A
    station.rig.set_light(0.0)
    curve, volts = [], min(_FIRST_STEP_V, most_V)
    while True:
        station.rig.set_voltage(volts)
        measured, amperes = station.readings(1)[0].tolist()
        curve.append(Reading(measured, amperes - zero_A, 0.0))
        if volts >= most_V or not abs(amperes) < most_A / 4:
            break
        room = math.log(0.8 * most_A / max(abs(amperes), _LEAST_SHARE * most_A))
        step = min(_STEP_V, _STEEPEST_V * room) * max(1, most_V / (_MOST_STEPS * _STEP_V))
        volts = min(volts + step, most_V)
    station.rig.open_circuit()
    last = curve[-1]
    half = next((one for one in curve[::-1] if one.volts <= last.volts / 2), last)
    is_ohmic = half.amperes * last.volts >= _OHMIC * last.amperes * half.volts or last.volts < _LEAST_VOC_V
    if not abs(last.amperes) > max(10 * noise_A, (_LEAKAGE_SHARE if is_ohmic else _LEAST_SHARE) * most_A):
        raise InputError(
            f"The cell is not contacted: no current flows up to {most_V:g} V. Check the probes and the leads. "
            "If there is no light, a reversed cell looks the same, and so does too low a max_voltage_V."
        )
    if last.amperes < 0:
        raise InputError(
            "A forward voltage gave a negative current. In read, it is positive when it is injected."
        )
    if is_ohmic:
        raise InputError(
            f"The cell is shorted: it passes {last.amperes:.3g} A at {last.volts:.3g} V, like a resistor. "
            "Check that no probe touches the other contact."
        )
    return tuple(curve)
