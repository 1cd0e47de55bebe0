import pytest

from lumimage.io.tables.headers import parse_header
from lumimage.io.units import convert


@pytest.mark.parametrize(
    ("text", "name", "unit"),
    [
        ("voltage_V", "voltage", "V"),
        ("Voltage (mV)", "voltage", "mV"),
        ("voltage [V]", "voltage", "V"),
        ("VOLTAGE_MV", "voltage", "MV"),
        ("Voltage / V", "voltage", "V"),
        ("Voltage in volts", "voltage", "volts"),
        ("current_mA_cm2", "current", "mA_cm2"),
        ("J / mA cm-2", "j", "mA cm-2"),
        ("current_density_mA_per_cm2", "current density", "mA_per_cm2"),
        ("Exposure time, ms", "exposure time", "ms"),
        ("temperature_degC", "temperature", "degC"),
        ("Flux (photons/(s cm² nm))", "flux", "photons/(s cm² nm)"),
        ("flux / photons/(s cm2 nm)", "flux", "photons/(s cm2 nm)"),
        ("iVoc (V) HET", "ivoc het", "V"),
        ("PL (a.u.)", "pl", "a.u."),
        ("suns", "suns", None),
        ("spectrum_1", "spectrum 1", None),
    ],
)
def test_header_is_a_name_and_a_unit(text, name, unit):
    header = parse_header(text)
    assert (header.name, header.unit) == (name, unit)


@pytest.mark.parametrize(
    ("value", "unit", "wanted", "expected"),
    [
        (620.1, "mV", "V", 0.6201),
        (620.1, "millivolts", "V", 0.6201),
        (50, "µs", "s", 5e-5),
        (50, "μs", "s", 5e-5),
        (50, "msec", "s", 0.05),
        (2, "min", "s", 120),
        (25, "°C", "K", 298.15),
        (25, "℃", "K", 298.15),
        (25, "deg C", "K", 298.15),
        (25, "Â°C", "K", 298.15),
        (77, "°F", "K", 298.15),
        (350, "A/m^2", "mA/cm²", 35),
        (35, "mA·cm⁻²", "mA/cm2", 35),
        (35, "mAcm-2", "mA/cm2", 35),
        (0.035, "A_cm2", "mA/cm2", 35),
        (0.95, "um", "nm", 950),
        (0.95, "microns", "nm", 950),
        (9500, "Å", "nm", 950),
        (1200, "meV", "eV", 1.2),
        (1, "µW/cm²/nm", "W/(m2 nm)", 0.01),
        (279, "mΩ cm²", "ohm cm2", 0.279),
        (1, "photons/s/cm²/nm", "1/(s m2 nm)", 1e4),
        (50, "%", "1", 0.5),
    ],
)
def test_conversions_are_exact(value, unit, wanted, expected):
    assert convert(value, unit, wanted) == expected


@pytest.mark.parametrize(
    ("unit", "wanted"),
    [("mA", "mA/cm2"), ("mA/cm", "mA/cm2"), ("eV", "V"), ("furlong", "m"), ("", "V"), ("W/m2/sr", "W/m2")],
)
def test_other_quantities_do_not_convert(unit, wanted):
    assert convert(1, unit, wanted) is None
