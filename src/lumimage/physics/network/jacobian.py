"""The Jacobian of the residuals, by sensitivity analysis: one sparse solve per point and direction."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from lumimage.physics.images import fill_nearest
from lumimage.physics.network.circuit import SparseLU
from lumimage.physics.network.observations import Observations, Weights
from lumimage.physics.network.parameters import PRIOR_SIGMA, UPPER, VALUE, Global, NetworkModel

_J0_SIGMA, _CONTACT_SIGMA = 30.0, 6.0
"""These sigmas of loose priors on the fields keep them from trading their means against the global parameters."""
_SLOPE_FACTOR = 3.0
"""Smoothing has flattened the slopes that are seen, so their squares are taken this many times."""
_CONTACT_ROUGHNESS = 4.0
"""The contacts are assumed to vary between neighbours this many times as much as J0 does."""


def misfit(model: NetworkModel, observed: Observations, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return model less measurement: for ``ln N``, up to each node's ``ln C``, and for the current."""
    bias = observed.bias_of(circuit := model.circuit())
    flows = circuit.flows(bias, state)
    images = observed.predict(circuit, flows.diodes)[0] - observed.log_signal
    images += model.value(Global.BLUR) * observed.blur_response
    return images, circuit.kcl_residual(bias, flows)[1] - observed.current


def field_priors(model: NetworkModel, roughness: float) -> list[sparse.csr_array]:
    """Build each field's regularisation matrix, whose product with the field has unit variance under the prior.

    ``ln J0`` is expected to differ by ``roughness`` between neighbours, plus what it is seen to differ by around
    there. So noise is smoothed away where J0 is even, and a patch keeps its height. Contacts are treated likewise
    along each line. Across a line they are free, which lets the line lie anywhere between its nodes.
    """
    layout, (j0, contact) = model.layout, (model.fields[part] for part in model.parts)
    branches, incidence = layout.sheet_branches, layout.incidence
    in_sheet = incidence[: branches.axis.size, : j0.size]
    difference = sparse.diags_array(np.sqrt(branches.width / branches.length)) @ in_sheet
    seen = abs(in_sheet).T @ (difference @ j0) ** 2 / 4
    seen = _SLOPE_FACTOR * ndimage.gaussian_filter(fill_nearest(layout.image(seen)), 1.2)
    alike = layout.metal_branches.both(layout.busbar) | layout.metal_branches.both(~layout.busbar)
    in_metal = incidence[branches.axis.size + contact.size :, j0.size :]
    along = in_metal[np.flatnonzero(layout.lengthwise & alike)]
    return [
        _prior(difference, roughness**2 + seen.flat[branches.first] + seen.flat[branches.second], _J0_SIGMA),
        _prior(along, (_CONTACT_ROUGHNESS * roughness) ** 2 + (along @ contact) ** 2, _CONTACT_SIGMA),
    ]


def _prior(difference: sparse.csr_array, variance: np.ndarray, sigma: float) -> sparse.csr_array:
    level = sparse.eye_array(difference.shape[1]) / sigma
    return sparse.vstack([sparse.diags_array(variance**-0.5) @ difference, level]).tocsr()


class Jacobian:
    """The Jacobian J of the whitened residuals, as an operator. Its rows are the data's, then the field priors'."""

    def __init__(self, model: NetworkModel, state: np.ndarray, weights: Weights, roughness: float) -> None:
        self.model, self.state, self.weights = model, state, weights
        self.circuit, self.observed = model.circuit(), weights.observed
        self.bias, layout = self.observed.bias_of(self.circuit), model.layout
        self.priors = field_priors(model, roughness)
        self.prior = sparse.block_diag(self.priors, "csr")
        self.flows = self.circuit.flows(self.bias, state)
        self.g_back, self.dv_dvj = self.circuit.small_signal(self.bias, self.flows)
        self.factors = [SparseLU(self.circuit.nodal_matrix, g_back) for g_back in self.g_back]
        self._images, by_voltage, by_j0 = self.observed.predict(self.circuit, self.flows.diodes)
        self.gain = by_voltage / (self.dv_dvj * self.bias.thermal_voltage[:, None])
        self.local = by_j0 - self.gain * self.circuit.vertical * self.flows.recombination
        """The derivative of a node's picture by its own ``ln J0``, at a fixed voltage of the sheet."""
        self.sheet = model.parts[0]
        self.on_metal = np.flatnonzero(layout.metal[layout.cell])
        self.contacts = self.circuit.conductance[layout.sheet_branches.axis.size :][: self.on_metal.size]
        potential = self.flows.potential
        self.collected = self.contacts * (potential[:, self.on_metal] - potential[:, self.sheet.stop :])
        self._kcl_residual = self.circuit.kcl_residual(self.bias, self.flows)

    def _solve_small_signal(self, sources: np.ndarray) -> np.ndarray:
        """Solve for the change of the node voltages when small (point, node) currents are fed in."""
        return np.array([factor.solve(source) for factor, source in zip(self.factors, sources, strict=True)])

    def residual(self, model: NetworkModel, state: np.ndarray) -> np.ndarray:
        data = self.weights.whiten(*misfit(model, self.observed, state))
        return np.concatenate([data, self.prior @ model.fields])

    def column(self, model: NetworkModel, index: int) -> np.ndarray:
        """Compute J's column for one scalar parameter of ``model``, which may have further shunts of no conductance."""
        if index == Global.BLUR:
            return self._of_data(self.observed.blur_response, np.zeros_like(self.observed.current))
        table = model.parameters()
        values = table[:, VALUE].copy()
        step = 1e-6 * (abs(values[index]) or 1e-2 * table[index, PRIOR_SIGMA])
        step *= -1 if values[index] + step > table[index, UPPER] else 1
        values[index] += step
        moved = model.with_values(values).circuit()
        flows = moved.flows(bias := self.observed.bias_of(moved), self.state)
        leaving, current = moved.kcl_residual(bias, flows)
        direct = (self.observed.predict(moved, flows.diodes)[0] - self._images) / step
        change = self._solve_small_signal((self._kcl_residual[0] - leaving) / step)[:, self.sheet]
        current = (current - self._kcl_residual[1]) / step - np.einsum("kn,kn->k", self.g_back, change)
        return self._of_data(self.gain * change + direct, current)

    def _of_data(self, images: np.ndarray, current: np.ndarray) -> np.ndarray:
        return np.concatenate([self.weights.whiten(images, current), np.zeros(self.prior.shape[0])])

    def matvec(self, direction: np.ndarray) -> np.ndarray:
        """Compute ``J @ direction`` for a change of the fields."""
        j0, contact = (direction[part] for part in self.model.parts)
        extracted = -self.flows.recombination * j0
        sources = np.hstack([self.circuit.area * extracted / self.dv_dvj, self.collected * contact])
        current = sources[:, self.sheet].sum(axis=1)
        sources[:, self.on_metal] -= self.collected * contact
        change = self._solve_small_signal(sources)[:, self.sheet]
        current -= np.einsum("kn,kn->k", self.g_back, change)
        images = self.gain * change + self.local * j0
        return np.concatenate([self.weights.whiten(images, current), self.prior @ direction])

    def rmatvec(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute ``J.T @ residual`` by the adjoint method: for the fields, and for a shunt at each node."""
        images, current = self.weights.whiten_transpose(residual)
        sources = np.pad(
            images * self.gain - current[:, None] * self.g_back, ((0, 0), (0, self.on_metal.size))
        )
        adjoint = self._solve_small_signal(sources)
        by_source = adjoint[:, self.sheet] + current[:, None]
        by_extracted = by_source * self.circuit.area / self.dv_dvj
        fields = [
            (self.local * images - self.flows.recombination * by_extracted).sum(axis=0),
            np.einsum("kn,kn->n", self.collected, adjoint[:, self.sheet.stop :] - adjoint[:, self.on_metal]),
        ]
        by_shunt = -np.einsum("kn,kn->n", self.flows.potential[:, self.sheet], by_source)
        return np.concatenate(fields) + self.prior.T @ residual[self.weights.size :], by_shunt

    def preconditioners(self) -> list["Preconditioner"]:
        """Build an approximate inverse of each field's block of the normal equations."""
        sources = self.circuit.area * self.flows.recombination / self.dv_dvj
        j0 = self._preconditioner(np.arange(self.sheet.stop), sources, self.circuit.vertical, self.priors[0])
        return [j0, self._preconditioner(self.on_metal, self.collected, 0.0, self.priors[1])]

    def _preconditioner(
        self, nodes: np.ndarray, sources: np.ndarray, vertical: float, prior: sparse.csr_array
    ) -> "Preconditioner":
        """Let all points share the nodal matrix of the most informative one, with the metal's voltage fixed."""
        strength = sources.mean(axis=1, keepdims=True)
        information = self.weights.weight * self.weights.centred(strength * self.gain) ** 2
        point = int(np.argmax(information.sum(axis=1) * strength[:, 0] ** 2))
        typical = max(abs(strength[point, 0]), 1e-15)
        source = np.full(self.sheet.stop, 1e-3 * typical)
        source[nodes] = np.maximum(abs(sources[point]), 1e-2 * typical)
        nodal = self.circuit.nodal_matrix[self.sheet, self.sheet] + sparse.diags_array(self.g_back[point])
        to_field = (sparse.diags_array(1 / source) @ nodal).tocsr()
        direct = sparse.diags_array(vertical * self.dv_dvj[point] / self.circuit.area) @ nodal
        weight = sparse.diags_array(np.sqrt(information.sum(axis=0)) / typical)
        seen = weight @ (sparse.eye_array(source.size) + direct)
        elsewhere = to_field[np.setdiff1d(np.arange(source.size), nodes)]
        stacked = sparse.vstack([seen, prior @ to_field[nodes], elsewhere]).tocsr()
        return Preconditioner(to_field[nodes], seen.tocsr(), SparseLU(stacked.T @ stacked, np.zeros(0)))


@dataclass(frozen=True)
class Preconditioner:
    """An approximate inverse of a field's normal equations, which are sparse in the voltages that it causes."""

    to_field: sparse.csr_array
    seen: sparse.csr_array
    factor: SparseLU

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        return self.to_field @ self.factor.solve(self.to_field.T @ gradient)

    def noise(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """Draw random (draw, node) errors that the camera's noise may cause in the field."""
        perturbations = self.seen.T @ rng.standard_normal((self.seen.shape[0], draws))
        return (self.to_field @ self.factor.solve(perturbations)).T
