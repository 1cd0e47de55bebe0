"""Internal voltage, series resistance and collection from luminescence (Rau, Huhn and Pieters 2020).

Each function takes numbers or arrays, leaves them unchanged, and returns NaN where there is no value.
Float32 input gives float32 output.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.blocks import nan_unless, row_blocks
from lumimage.physics.constants import BOLTZMANN_EV_K


def _floats(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def vint_from_signal(
    signal: ArrayLike, thermal_voltage: float, offset: ArrayLike = 0.0, flags: np.ndarray | None = None
) -> np.ndarray:
    """The internal voltage in V: ``Vint = Vt ln S + Voffs`` (Rau, Huhn and Pieters 2020).

    Parameters
    ----------
    signal
        Corrected luminescence in counts per second.
    thermal_voltage
        ``kT/q`` in V.
    offset
        ``Voffs`` in V: one number, or one for each pixel.
    flags
        The result is NaN where these are not 0. Without them, it is NaN unless the signal is positive and finite.

    Examples
    --------
    >>> vint_from_signal([1e3, 1e4, 0], 0.0257, 0.4).round(4)
    array([0.5775, 0.6367,    nan])
    """
    signal = _floats(signal)
    rows = np.atleast_1d(signal)
    offsets = np.broadcast_to(np.asarray(offset, signal.dtype), rows.shape)
    vint = np.empty_like(rows)
    for block in row_blocks(rows.shape):
        part, out = rows[block], vint[block]
        unusable = ~((part > 0) & (part < np.inf)) if flags is None else flags[block] != 0
        with np.errstate(divide="ignore", invalid="ignore"):
            np.log(part, out=out)
            out *= float(thermal_voltage)
            out += offsets[block]
        np.copyto(out, np.nan, where=unusable)
    return vint.reshape(signal.shape)


def vint_sigma_from_signal(signal: ArrayLike, variance: ArrayLike, thermal_voltage: float) -> np.ndarray:
    """The noise of the internal voltage in V: ``Vt sigma(S) / S``, by differentiating ``Vt ln S``.

    Parameters
    ----------
    signal, variance
        ``S`` in counts per second, and its variance.
    thermal_voltage
        ``kT/q`` in V.

    Examples
    --------
    >>> round(float(vint_sigma_from_signal(1e4, 1e4, 0.0257)), 6)
    0.000257
    """
    signal = _floats(signal)
    with np.errstate(divide="ignore", invalid="ignore"):
        return nan_unless(signal > 0, float(thermal_voltage) * np.sqrt(_floats(variance)) / signal)


def offset_from_signal(signal: ArrayLike, voltage: float, thermal_voltage: float) -> float:
    """The ``Voffs`` in V at which the averaged signal gives ``voltage``: ``V - Vt ln mean(S)``.

    Parameters
    ----------
    signal
        An image at open circuit, in counts per second. NaN pixels are left out.
    voltage
        The open-circuit voltage in V, which ``Vint`` equals (Rau, Huhn and Pieters 2020).
    thermal_voltage
        ``kT/q`` in V.

    Examples
    --------
    >>> round(offset_from_signal([9e3, 11e3, np.nan], 0.6367, 0.0257), 4)
    0.4
    """
    signal = _floats(signal)
    values = signal[np.isfinite(signal)]
    mean = values.mean(dtype=float) if values.size else np.nan
    return voltage - float(vint_from_signal(mean, thermal_voltage))


def voltage_at_temperature(
    voltage: ArrayLike, from_K: ArrayLike, to_K: ArrayLike, band_gap: ArrayLike
) -> np.ndarray:
    """The voltage at which a junction emits, at one temperature, what it emits at ``voltage`` at another.

    Emission above the gap goes as ``T exp((qV - Eg)/kT)``, by the generalised Planck law. With ``t`` the ratio of
    the temperatures, equal emission needs ``V' = t V + (1 - t) Eg/q - Vt' ln t``. This moves a voltage offset too.

    Parameters
    ----------
    voltage
        In V.
    from_K, to_K
        The temperature of ``voltage``, and that of the result, in K.
    band_gap
        In eV. It is taken as constant, which holds over some kelvin.

    Examples
    --------
    >>> round(1e3 * float(voltage_at_temperature(0.66, 298.15, 299.15, 1.12) - 0.66), 2)
    -1.63
    """
    voltage, to_K = _floats(voltage), np.asarray(to_K, float)
    ratio = to_K / np.asarray(from_K)
    shift = (1 - ratio) * np.asarray(band_gap) - BOLTZMANN_EV_K * to_K * np.log(ratio)
    return voltage * np.asarray(ratio, voltage.dtype) + np.asarray(shift, voltage.dtype)


def rs_from_vint(vint: ArrayLike, vext: ArrayLike, current_density: ArrayLike) -> np.ndarray:
    """The effective series resistance in Ω cm²: ``(Vint - Vext) / J`` (Rau, Huhn and Pieters 2020).

    Parameters
    ----------
    vint, vext
        Internal and terminal voltage in V.
    current_density
        In mA/cm², extracted positive. The result is NaN where it is 0.

    Examples
    --------
    >>> round(float(rs_from_vint(0.6748, 0.6, 21.029)), 3)
    3.557
    """
    vint, current = _floats(vint), np.asarray(current_density, dtype=float)
    with np.errstate(divide="ignore"):
        per_ampere = np.where(current == 0, np.nan, 1e3 / current).astype(vint.dtype)
    shape = np.broadcast_shapes(vint.shape, np.shape(vext), current.shape)
    rs = np.empty(shape or 1, vint.dtype)
    terms = [np.broadcast_to(term, rs.shape) for term in (vint, np.asarray(vext, vint.dtype), per_ampere)]
    for block in row_blocks(rs.shape):
        np.subtract(terms[0][block], terms[1][block], out=rs[block])
        rs[block] *= terms[2][block]
    return rs.reshape(shape)


def slope_weights(at: float, voltages: Sequence[float] | np.ndarray) -> np.ndarray:
    """Weights of two or three samples that give the slope, at ``at``, of the polynomial through them.

    Parameters
    ----------
    at, voltages
        Where the slope is wanted, and where the samples lie, in V. The weights are in 1/V.

    Examples
    --------
    >>> slope_weights(0.6, [0.58, 0.6, 0.62]).round(6) + 0
    array([-25.,   0.,  25.])
    """
    steps = np.asarray(voltages, dtype=float) - at
    return np.linalg.solve(np.vander(steps, increasing=True).T, np.eye(steps.size)[1])


def slope_from_samples(weights: Sequence[float] | np.ndarray, *samples: np.ndarray) -> np.ndarray:
    """Sum the samples with the weights of ``slope_weights``. The result is NaN wherever any sample is."""
    first, *others = (np.atleast_1d(sample) for sample in samples)
    slope = np.empty_like(first)
    # The weights add to 0, so differences from the first sample do; they spare float32 a cancellation.
    for block in row_blocks(first.shape):
        part = np.subtract(others[0][block], first[block], out=slope[block])
        part *= float(weights[1])
        for weight, sample in zip(weights[2:], others[1:], strict=True):
            step = sample[block] - first[block]
            step *= float(weight)
            part += step
    return slope.reshape(np.shape(samples[0]))


def collection_from_vint(vint: ArrayLike, vext: ArrayLike) -> np.ndarray:
    """Differential photocurrent collection, ``dVint/dVext`` (Rau, Huhn and Pieters 2020).

    Parameters
    ----------
    vint
        Internal voltage in V, with the points of one sweep along the first axis.
    vext
        Their terminal voltages in V, all rising or all falling, on even or uneven steps.

    Examples
    --------
    >>> collection_from_vint([0.65, 0.66, 0.68], [0.60, 0.62, 0.66]).round(3)
    array([0.5, 0.5, 0.5])
    """
    vint, vext = _floats(vint), np.asarray(vext, dtype=float)
    steps = np.diff(vext)
    if len(vint) != vext.size or not steps.size or not (all(steps > 0) or all(steps < 0)):
        raise ValueError(
            f"Expected one voltage per image, two or more, all rising or all falling; got {vext}."
        )
    windows = [slice(max(index - 1, 0), index + 2) for index in range(vext.size)]
    pairs = zip(vext, windows, strict=True)
    return np.stack([slope_from_samples(slope_weights(at, vext[w]), *vint[w]) for at, w in pairs])


def corrected_collection(rs: ArrayLike, current_slope: ArrayLike) -> np.ndarray:
    """The collection is ``1 + Rs dJ/dVext`` where Rs depends on voltage (Rau, Huhn and Pieters 2020, eq. 19, 20).

    Parameters
    ----------
    rs
        In Ω cm².
    current_slope
        ``dJ/dVext`` in mA/cm² per V, with extracted current positive.

    Examples
    --------
    >>> round(float(corrected_collection(3.5, -150.0)), 3)
    0.475
    """
    return 1 + 1e-3 * _floats(rs) * _floats(current_slope)
