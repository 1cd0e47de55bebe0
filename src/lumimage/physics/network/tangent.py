"""How the misfit changes with the unknowns, at the cost of one sparse solve per point and direction."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from lumimage.physics.network._masks import filled
from lumimage.physics.network.circuit import Factor
from lumimage.physics.network.model import UPPER, VALUE, WIDTH, Model, Whole
from lumimage.physics.network.observations import Observations, Weights

_ANCHOR, _CONTACT_ANCHOR = 30.0, 6.0
"""Loose bounds on the fields themselves, which keep them from trading their means against single unknowns."""
_LEEWAY = 3.0
"""Smoothing has flattened the slopes that are seen, so their squares are taken this many times."""
_CONTACT_ROUGHNESS = 4.0
"""Times that of J0."""


def misfit(model: Model, observed: Observations, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Model less measurement: of ``ln N`` but for ``ln C``, and of the current."""
    drive = observed.drive_of(circuit := model.circuit())
    images = drive.log_emission(state[:, : circuit.area.size]) - observed.log_signal
    return images + model.value(Whole.BLUR) * observed.steepness, circuit.current(
        drive, state
    ) - observed.current


def field_priors(model: Model, roughness: float) -> list[sparse.csr_array]:
    """For each field, the matrix that turns it into numbers that are expected to have unit variance.

    ``ln J0`` is expected to differ by ``roughness`` between neighbours, plus what it is seen to differ by around
    there. So noise is smoothed away where J0 is even, and a patch keeps its height. Contacts are treated likewise
    along each line. Across a line they are free, which lets the line lie anywhere between its nodes.
    """
    layout, (j0, contact) = model.layout, (model.fields[part] for part in model.parts)
    links, incidence = layout.sheet_links, layout.incidence
    difference = (
        sparse.diags_array(np.sqrt(links.width / links.length)) @ incidence[: links.axis.size, : j0.size]
    )
    seen = abs(incidence[: links.axis.size, : j0.size]).T @ (difference @ j0) ** 2 / 4
    seen = _LEEWAY * ndimage.gaussian_filter(filled(layout.image(seen)), 1.2)
    alike = layout.busbar.flat[layout.metal_links.first] == layout.busbar.flat[layout.metal_links.second]
    along = incidence[links.axis.size + contact.size :, j0.size :][np.flatnonzero(layout.lengthwise & alike)]
    return [
        _prior(difference, roughness**2 + seen.flat[links.first] + seen.flat[links.second], _ANCHOR),
        _prior(along, (_CONTACT_ROUGHNESS * roughness) ** 2 + (along @ contact) ** 2, _CONTACT_ANCHOR),
    ]


def _prior(difference: sparse.csr_array, variance: np.ndarray, anchor: float) -> sparse.csr_array:
    level = sparse.eye_array(difference.shape[1]) / anchor
    return sparse.vstack([sparse.diags_array(variance**-0.5) @ difference, level]).tocsr()


class Tangent:
    """The whitened misfit, linearized. Its vectors hold the data's part, then that of the fields' priors."""

    def __init__(self, model: Model, state: np.ndarray, weights: Weights, roughness: float) -> None:
        self.model, self.state, self.weights = model, state, weights
        self.circuit, self.observed = model.circuit(), weights.observed
        self.drive, layout = self.observed.drive_of(self.circuit), model.layout
        self.priors = field_priors(model, roughness)
        self.prior = sparse.block_diag(self.priors, "csr")
        self.flows = self.circuit.flows(self.drive, state)
        self.to_back, self.lever = self.circuit.slopes(self.drive, state)
        self.factors = [Factor(self.circuit.resistors, to_back) for to_back in self.to_back]
        self.gain = 1 / (self.lever * self.drive.thermal_voltage[:, None])
        self.sheet = model.parts[0]
        self.on_metal = np.flatnonzero(layout.metal[layout.cell])
        self.contacts = self.circuit.conductance[layout.sheet_links.axis.size :][: self.on_metal.size]
        potential = self.flows.potential
        self.collected = self.contacts * (potential[:, self.on_metal] - potential[:, self.sheet.stop :])
        self._balance = self.circuit.balance(self.drive, state)

    def _respond(self, sources: np.ndarray) -> np.ndarray:
        """The change of potential for small (point, node) currents fed into the nodes."""
        return np.array([factor.solve(source) for factor, source in zip(self.factors, sources, strict=True)])

    def residual(self, model: Model, state: np.ndarray) -> np.ndarray:
        data = self.weights.whiten(*misfit(model, self.observed, state))
        return np.concatenate([data, self.prior @ model.fields])

    def of_unknown(self, model: Model, index: int) -> np.ndarray:
        """The derivative by one single unknown of ``model``, which may have further shunts of no conductance."""
        if index == Whole.BLUR:
            return self._of_data(self.observed.steepness, np.zeros_like(self.observed.current))
        table = model.unknowns()
        values = table[:, VALUE].copy()
        step = 1e-6 * (abs(values[index]) or 1e-2 * table[index, WIDTH])
        step *= -1 if values[index] + step > table[index, UPPER] else 1
        values[index] += step
        moved = model.with_values(values).circuit()
        leaving, current = moved.balance(self.observed.drive_of(moved), self.state)
        change = self._respond((self._balance[0] - leaving) / step)[:, self.sheet]
        current = (current - self._balance[1]) / step - np.einsum("kn,kn->k", self.to_back, change)
        return self._of_data(self.gain * change, current)

    def _of_data(self, images: np.ndarray, current: np.ndarray) -> np.ndarray:
        return np.concatenate([self.weights.whiten(images, current), np.zeros(self.prior.shape[0])])

    def of_fields(self, direction: np.ndarray) -> np.ndarray:
        j0, contact = (direction[part] for part in self.model.parts)
        extracted = -self.flows.recombination * j0
        sources = np.concatenate(
            [self.circuit.area * extracted / self.lever, self.collected * contact], axis=1
        )
        current = sources[:, self.sheet].sum(axis=1)
        sources[:, self.on_metal] -= self.collected * contact
        change = self._respond(sources)[:, self.sheet]
        current -= np.einsum("kn,kn->k", self.to_back, change)
        images = self.gain * (change + self.circuit.vertical * extracted)
        return np.concatenate([self.weights.whiten(images, current), self.prior @ direction])

    def gradients(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of half the squared residual: by the fields, and by a shunt's conductance at each node."""
        images, current = self.weights.pull(residual)
        images = images * self.gain
        sources = np.pad(images - current[:, None] * self.to_back, ((0, 0), (0, self.on_metal.size)))
        adjoint = self._respond(sources)
        by_source = adjoint[:, self.sheet] + current[:, None]
        by_extracted = by_source * self.circuit.area / self.lever + self.circuit.vertical * images
        fields = [
            -np.einsum("kn,kn->n", self.flows.recombination, by_extracted),
            np.einsum("kn,kn->n", self.collected, adjoint[:, self.sheet.stop :] - adjoint[:, self.on_metal]),
        ]
        by_shunt = -np.einsum("kn,kn->n", self.flows.potential[:, self.sheet], by_source)
        return np.concatenate(fields) + self.prior.T @ residual[self.weights.size :], by_shunt

    def inverses(self) -> list["Inverse"]:
        """For each field, an approximate inverse of its block of the normal equations."""
        area, everywhere = self.circuit.area, np.arange(self.sheet.stop)
        kinds = [
            (everywhere, area * self.flows.recombination / self.lever, self.circuit.vertical),
            (self.on_metal, self.collected, 0.0),
        ]
        return [self._inverse(*kind, prior) for kind, prior in zip(kinds, self.priors, strict=True)]

    def _inverse(
        self, nodes: np.ndarray, sources: np.ndarray, vertical: float, prior: sparse.csr_array
    ) -> "Inverse":
        """All points are taken to share the nodal matrix of the one that tells most, with the metal held still."""
        strength = sources.mean(axis=1, keepdims=True)
        told = self.weights.weight * self.weights.centred(strength * self.gain) ** 2
        point = int(np.argmax(told.sum(axis=1) * strength[:, 0] ** 2))
        typical = max(abs(strength[point, 0]), 1e-15)
        source = np.full(self.sheet.stop, 1e-3 * typical)
        source[nodes] = np.maximum(abs(sources[point]), 1e-2 * typical)
        nodal = self.circuit.resistors[self.sheet, self.sheet] + sparse.diags_array(self.to_back[point])
        to_field = (sparse.diags_array(1 / source) @ nodal).tocsr()
        direct = sparse.diags_array(vertical * self.lever[point] / self.circuit.area) @ nodal
        seen = sparse.diags_array(np.sqrt(told.sum(axis=0)) / typical) @ (
            sparse.eye_array(source.size) + direct
        )
        elsewhere = to_field[np.setdiff1d(np.arange(source.size), nodes)]
        stacked = sparse.vstack([seen, prior @ to_field[nodes], elsewhere]).tocsr()
        return Inverse(to_field[nodes], seen.tocsr(), Factor(stacked.T @ stacked, np.zeros(0)))


@dataclass(frozen=True)
class Inverse:
    """Written for the voltages that a field causes, its normal equations are sparse, and can be factorized."""

    to_field: sparse.csr_array
    seen: sparse.csr_array
    factor: Factor

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        return self.to_field @ self.factor.solve(self.to_field.T @ gradient)

    def noise(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """(draw, node): what the camera's noise may do to the field."""
        pushes = self.seen.T @ rng.standard_normal((self.seen.shape[0], draws))
        return (self.to_field @ self.factor.solve(pushes)).T
