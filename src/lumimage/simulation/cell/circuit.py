"""A simulated cell as a circuit, which gives its glow and its current at any bias and light."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.physics.constants import thermal_voltage
from lumimage.simulation.camera import spot, texture
from lumimage.simulation.cell.junctions import Junctions
from lumimage.simulation.cell.layout import Layout
from lumimage.simulation.cell.traits import MATERIALS, TEMPERATURE_K, Material, Traits

_VT = thermal_voltage(TEMPERATURE_K)
_MOST_JOINED_PIXELS = 256 * 256
_HIDDEN_SUBCELL = replace(MATERIALS["silicon"], r_ext=0.0)
_HIDDEN_SURPLUS = 1.1
"""The hidden subcell of a tandem makes this many times the photocurrent of the one that is seen."""
_SCRIBE_LEAK = 0.002
"""Cells in series pass this many mS/cm², without which nothing would share the voltage among them."""
_SHUNT_RADIUS = 0.04
"""The radius of each of the two local shunts, as a share of the picture's width."""
_NO_DROP = 1e6
"""A junction with this many times the usual JB has no resistance within it."""
_SLOPE_STEP_V, _TOLERANCE_V, _LONGEST_STEP_V = 1e-5, 1e-8, 0.5


@dataclass(frozen=True)
class Operation:
    """The state of a cell at one bias and light."""

    voltage: float
    """Across the terminals, in V."""
    current: float
    """In mA/cm², extracted positive."""
    vint: np.ndarray
    """In V, and NaN beside the cell."""
    glow: np.ndarray
    """The luminescence of the whole picture, in counts per second."""


class SimulatedCell:
    """A cell with the given traits, in a picture of ``shape``. ``light`` is a (y, x) factor on the light level.

    Examples
    --------
    >>> cell = SimulatedCell(Traits(material="perovskite", substrate=True), (48, 64))
    >>> round(cell.voc, 2), round(cell.at_voltage(0.0, suns=1).current)
    (1.13, 21)
    """

    def __init__(
        self, traits: Traits, shape: tuple[int, int], seed: int = 0, light: np.ndarray | None = None
    ) -> None:
        self.traits, self.layout, self.material = traits, Layout.draw(traits, shape), _material(traits)
        self._light = np.ones(shape) if light is None else light
        self._present = self.layout.stripe >= 0
        self._pixels = int(self._present.sum())
        if traits.lateral and self._pixels > _MOST_JOINED_PIXELS:
            raise InputError(f"Lateral currents take too long at {shape[1]}x{shape[0]}: use 256x256 or less.")
        rng = np.random.default_rng(seed)
        self._junctions = self._draw_junctions(rng)
        self._film = self.layout.film * np.exp(0.08 * texture(rng, shape, shape[1] / 16))
        self._connect()
        self._counts = 1.0
        self.voc = round(self.at_current(0.0, 1.0).voltage, 4)
        """The open-circuit voltage at one sun, to 0.1 mV."""
        self._counts = traits.brightness / self.at_voltage(self.voc, 1.0).glow[self.layout.clear].mean()

    def at_voltage(self, voltage: float, suns: float, kelvin: float = TEMPERATURE_K) -> Operation:
        """Hold the terminals at a voltage."""
        return self._operate(voltage, None, suns, kelvin)

    def at_current(self, current: float, suns: float, kelvin: float = TEMPERATURE_K) -> Operation:
        """Extract a current density in mA/cm², which is 0 at open circuit. The cell must be able to carry it."""
        return self._operate(None, current, suns, kelvin)

    @property
    def rs_local(self) -> np.ndarray:
        """Each pixel's voltage drop outside its junction when all carry the same current, in Ω cm²."""
        return self._picture(self._junctions.resistance[: self._pixels] + self._sheet_resistance)

    @property
    def j0(self) -> np.ndarray:
        """The saturation current density of the first diode, in A/cm²."""
        return self._picture(1e-3 * self._junctions.j0)

    def recombination(self, vint: float) -> np.ndarray:
        """Return the current density of both diodes at one internal voltage, in A/cm²."""
        return self._picture(1e-3 * self._junctions.recombination(vint))

    def _picture(self, values: np.ndarray) -> np.ndarray:
        picture = np.full(self._present.shape, np.nan)
        picture[self._present] = values[: self._pixels]
        return np.where(self.layout.opening, picture, np.nan)

    def _draw_junctions(self, rng: np.random.Generator) -> Junctions:
        """Make one junction for each pixel, followed by one for each hidden subcell."""
        traits, material, shape = self.traits, self.material, self._present.shape

        def varied(spread: float, patch: np.ndarray | float = 0.0) -> np.ndarray:
            grain = np.exp(traits.unevenness * spread * texture(rng, shape, shape[1] / 16))
            pattern = (grain + traits.patches * patch)[self._present]
            return pattern / pattern.mean()

        def with_hidden(seen: np.ndarray | float, hidden: float) -> np.ndarray:
            return np.append(np.broadcast_to(seen, self._pixels), [hidden] * (traits.stripes * traits.tandem))

        defects, transport = varied(0.06, spot(shape, 0.4, 0.38, 0.04)), varied(0.1)
        resistance = material.r_ext * (1 - traits.lateral) * varied(0.1, spot(shape, 0.62, 0.6, 0.06))
        j02 = traits.second_diode * material.photocurrent / np.exp(_voc(material) / (2 * _VT))
        shunts = np.full(self._pixels, float(traits.shunt_place == "everywhere"))
        if traits.shunt_place == "local":
            places = np.argwhere(self._present)
            centres = np.quantile(places, (0.3, 0.72), axis=0, method="nearest")
            distance = np.linalg.norm(places[:, None] - centres, axis=2).min(axis=1)
            near = distance <= max(_SHUNT_RADIUS * shape[1], distance.min())
            shunts = near / near.mean()
        hidden = _HIDDEN_SUBCELL
        return Junctions(
            j0=with_hidden(material.j0 * (1 - traits.second_diode) * defects, hidden.j0),
            j02=with_hidden(j02 * defects, 0.0),
            ideality=with_hidden(material.ideality, hidden.ideality),
            j_b=with_hidden(material.j_b * transport, hidden.j_b),
            resistance=with_hidden(resistance, hidden.r_ext),
            shunt=with_hidden(self._shunt * shunts, 0.0),
            band_gap_eV=with_hidden(material.band_gap_eV, hidden.band_gap_eV),
            pin=traits.transport == "pin",
        )

    @property
    def _shunt(self) -> float:
        return self.traits.shunt * self.material.photocurrent / _voc(self.material)

    def _connect(self) -> None:
        """Set up the nodal equations, whose unknowns are the voltages of the cells in series and of the sheet.

        The sheet's voltage is counted from that of its own stripe's contact.
        """
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        traits, hidden = self.traits, self._junctions.j0.size - self._pixels
        cells = traits.stripes + hidden
        owner = np.append(self.layout.stripe[self._present], traits.stripes + np.arange(hidden))
        # All stripes have the same area, even where the picture gives one of them a column more.
        self._area = 1 / np.append(np.bincount(self.layout.stripe[self.layout.opening]), [1] * hidden)[owner]
        across = np.full(cells, _SCRIBE_LEAK * (cells > 1))
        across[: traits.stripes] += self._shunt * (traits.shunt_place == "edge")
        free = np.flatnonzero(~self.layout.contact[self._present] & (traits.lateral > 0))
        sheet = _sheet_matrix(self.layout.stripe)[free][:, free] if free.size else sparse.csr_array((0, 0))
        self._sheet_resistance = np.zeros(self._pixels)
        if free.size:
            self._sheet_resistance[free] = spsolve(sheet.tocsc(), self._area[free])
            scale = traits.lateral * self.material.r_ext / self._sheet_resistance.mean()
            self._sheet_resistance *= scale
            sheet = sheet * (1e3 / scale)
        self._conductance = sparse.block_diag([sparse.diags_array(across), sheet], format="csr")
        self._in_series = np.append(np.ones(cells), np.zeros(free.size))
        rows = np.append(np.arange(owner.size), free)
        columns = np.append(owner, cells + np.arange(free.size))
        self._spread = sparse.csr_array((np.ones(rows.size), (rows, columns)))
        at_voc = [_voc(self.material)] * traits.stripes + [_voc(_HIDDEN_SUBCELL)] * hidden
        self._start = np.append(at_voc, np.zeros(free.size))

    def _operate(self, voltage: float | None, current: float | None, suns: float, kelvin: float) -> Operation:
        light = suns * self._light
        seen = (light * self.layout.transmission)[self._present]
        below = np.full(self._area.size - self._pixels, _HIDDEN_SURPLUS * suns)
        photocurrent = self.material.photocurrent * np.append(seen, below)
        junctions = self._junctions.at(kelvin)
        voltage, current, splitting = self._balance(junctions, photocurrent, voltage, current)
        vt, warming = thermal_voltage(kelvin), self._junctions.warming(kelvin)[0]
        emission = np.exp(splitting[: self._pixels] / vt)
        uncontacted = _at_open_circuit(self.material, self.traits.second_diode, light) / warming
        if self.traits.transport == "constant":
            grains = self.traits.short_circuit or 0.0
            shadow = self.layout.transmission**self.material.ideality
            emission = (1 - grains) * emission + grains * (uncontacted * shadow)[self._present]
        with np.errstate(divide="ignore"):
            vint = self._picture(vt * np.log(emission))
        glow = np.nan_to_num(self._picture(emission)) * self.layout.transmission + self._film * uncontacted
        return Operation(voltage, current, vint, self._counts * warming * glow)

    def _balance(
        self, junctions: Junctions, photocurrent: np.ndarray, voltage: float | None, current: float | None
    ) -> tuple[float, float, np.ndarray]:
        """Solve Kirchhoff's laws by Newton's method, for the terminals' voltage and current and each Vint."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        spread, series = self._spread, self._in_series

        def state(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            vint, (own, nudged) = junctions.solve(spread @ nodes + [[0], [_SLOPE_STEP_V]], photocurrent)
            surplus = spread.T @ (self._area * own) - self._conductance @ nodes
            # The floor keeps the matrix regular where the current does not depend on the voltage.
            return vint[0], surplus, self._area * np.maximum((own - nudged) / _SLOPE_STEP_V, 1e-9)

        nodes = self._start.copy()
        if voltage is not None:
            nodes += series * (voltage - series @ nodes) / series.sum()
        vint, surplus, slope = state(nodes)
        for _ in range(200):
            matrix = spread.T @ sparse.diags_array(slope) @ spread + self._conductance
            free, per_current = splu(matrix.tocsc()).solve(np.stack([surplus, series], axis=1)).T
            drawn = (series @ free) / (series @ per_current) if current is None else current
            step = free - drawn * per_current
            excess = surplus - drawn * series
            # Near short circuit the voltages are ill defined, but the currents are not.
            if abs(step).max() < _TOLERANCE_V or abs(excess).sum() < 1e-8:
                return float(series @ nodes), float(drawn), vint
            step *= min(1, _LONGEST_STEP_V / abs(step).max())
            for _ in range(30):
                vint, surplus, slope = state(nodes + step)
                if (surplus - drawn * series) @ step > -0.5 * excess @ step:
                    break
                step /= 2
            nodes += step
        raise ValueError(f"The simulated cell has no steady state at {voltage=} and {current=}.")


def _voc(material: Material) -> float:
    return float(material.ideality * _VT * np.log(material.photocurrent / material.j0))


def _at_open_circuit(material: Material, second_diode: float, suns: np.ndarray) -> np.ndarray:
    """Return ``exp(Vint/Vt)`` of film that no contact reaches, under the given light."""
    # Between these two diodes, the current is a sum of powers of the luminescence relative to one sun's.
    relative = np.geomspace(1e-12, 1e4, 800)
    needed = (1 - second_diode) * relative ** (1 / material.ideality) + second_diode * np.sqrt(relative)
    with np.errstate(divide="ignore"):
        logarithm = np.interp(np.log(suns), np.log(needed), np.log(relative), left=-np.inf)
    return np.exp(logarithm + _voc(material) / _VT)


def _material(traits: Traits) -> Material:
    """Return the material, changed to have the ideality and the short-circuit luminescence asked for."""
    material = MATERIALS[traits.material]
    voc, ideality = _voc(material), traits.ideality or material.ideality
    if traits.ideality:
        material = replace(
            material, ideality=ideality, j0=material.photocurrent / np.exp(voc / (ideality * _VT))
        )
    share, j_b = traits.short_circuit, material.j_b
    if share == 0 or traits.transport == "constant":
        return replace(material, j_b=_NO_DROP * j_b)
    if share:
        lost = (1 - traits.second_diode) * share ** (1 / ideality) + traits.second_diode * np.sqrt(share)
        j_b = material.photocurrent * (1 - lost) / (share * np.exp(voc / _VT))
    if traits.transport == "pin":
        vint = _VT * np.log(material.photocurrent / j_b) if share is None else voc + _VT * np.log(share)
        j_b *= _VT / (vint - 1e-3 * j_b * np.exp(vint / _VT) * material.r_ext)
    return replace(material, j_b=j_b)


def _sheet_matrix(stripe: np.ndarray) -> Any:
    """Build the nodal matrix of a sheet of 1 Ω per square, which joins neighbours within each stripe."""
    from scipy import sparse

    number = np.cumsum(stripe >= 0).reshape(stripe.shape) - 1
    pairs = []
    for first, second in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
        joined = (stripe[first] == stripe[second]) & (stripe[first] >= 0)
        pairs.append((number[first][joined], number[second][joined]))
    rows, columns = np.concatenate(pairs, axis=1)
    links = sparse.coo_array((np.ones(rows.size), (rows, columns)), (number.max() + 1,) * 2)
    return sparse.diags_array((links + links.T).sum(axis=0)).tocsr() - (links + links.T).tocsr()
