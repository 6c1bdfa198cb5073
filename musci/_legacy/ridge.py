"""Ridge regression averaged over priors, with each patient's prediction by the others."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from musci._base import Array

_NEGLIGIBLE = 30.0  # log odds against a prior, beyond which it is not worth its arithmetic
_EXACT = 1e-13  # of the sum of squares: what rounding leaves of a perfect fit


class Ridge:
    """r = A b + e, where Var(e_i) = v / w_i, and under prior t, Var(b_j) = v variances[t, j].

    The priors are weighted by their marginal likelihood, with v integrated out. Responses are
    (responses, rows). A row of zero weight is predicted, and teaches nothing.

    ``units`` numbers the rows that are left out together, 0, 1, ...; by default each is alone.
    ``noise`` is what is known of v beforehand: a number of rows, and their mean square.
    """

    def __init__(
        self,
        A: Array,
        weights: Array,
        variances: Array,
        log_prior: Array,
        units: Array | None = None,
        noise: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self.A, self.weights, self.units, self.noise = A, weights, units, noise
        rooted = A * np.sqrt(weights)[:, None]
        self.gram = rooted.T @ rooted
        # In this form a variance may be zero, and collinear columns do no harm.
        roots = np.sqrt(variances)
        outer = roots[:, :, None] * roots[:, None, :]
        matrices = outer * self.gram + np.eye(A.shape[1])
        self._covariances = outer * np.linalg.inv(matrices)
        self._occam = log_prior - np.linalg.slogdet(matrices)[1] / 2
        taught = weights > 0
        self._count = noise[0] + (taught.sum() if units is None else len(np.unique(units[taught])))

    def coefficients(self, responses: Array) -> Array:
        """(responses, columns): the posterior mean."""
        each, _, evidence = self._posterior(responses)
        return np.einsum("tr,trp->rp", softmax(evidence), each)

    def fitted(self, responses: Array) -> Array:
        return self.coefficients(responses) @ self.A.T

    def held_out(self, responses: Array) -> Array:
        """Each row's prediction had its unit been absent, from the weighing of the priors too."""
        each, unexplained, evidence = self._posterior(responses)
        kept = (evidence > evidence.max(axis=0) - _NEGLIGIBLE).any(axis=1)
        residuals = responses - each[kept] @ self.A.T
        errors, lost, volume = self._left_out(self.A @ self._covariances[kept], residuals)
        whole = unexplained[kept][..., None]
        rest = np.maximum(whole - lost, _EXACT * whole)
        count = np.maximum(self._count - (self.weights > 0), 0)
        evidence = self._occam[kept, None, None] - (volume[:, None] + count * np.log(rest)) / 2
        return responses - (softmax(evidence) * errors).sum(axis=0)

    def _posterior(self, responses: Array) -> tuple[Array, Array, Array]:
        """For each prior and response: coefficients, penalised sum of squares, log evidence."""
        weighted = responses * self.weights
        scores, total = weighted @ self.A, (weighted * responses).sum(axis=1)
        each = scores @ self._covariances
        unexplained = np.maximum(total - (each * scores).sum(axis=-1), _EXACT * total + 1e-280)
        unexplained += self.noise[0] * self.noise[1]
        return each, unexplained, self._occam[:, None] - self._count * np.log(unexplained) / 2

    def _left_out(self, gains: Array, residuals: Array) -> tuple[Array, Array, Array]:
        """(I - H)^-1 e within each unit, what the unit adds to the squares, and log |I - H|."""
        if self.units is None:
            leverage = np.einsum("tnp,np->tn", gains, self.A) * self.weights
            room = np.maximum(1 - leverage, _EXACT)
            errors = residuals / room[:, None]
            return errors, self.weights * residuals * errors, np.log(room)
        errors, lost = np.empty_like(residuals), np.empty_like(residuals)
        volume = np.empty(gains.shape[:2])
        for rows in self._blocks:
            hat = gains[:, rows] @ (self.A[rows] * self.weights[rows][..., None]).swapaxes(1, 2)
            room = (1 + _EXACT) * np.eye(rows.shape[1]) - hat
            own = residuals[:, :, rows]
            errors[:, :, rows] = np.moveaxis(np.linalg.solve(room, np.moveaxis(own, 1, -1)), -1, 1)
            lost[:, :, rows] = (self.weights[rows] * own * errors[:, :, rows]).sum(-1)[..., None]
            volume[:, rows] = np.linalg.slogdet(room)[1][..., None]
        return errors, lost, volume

    @cached_property
    def _blocks(self) -> list[Array]:
        return list(_by_size(np.asarray(self.units)))


def _by_size(units: Array) -> Iterator[Array]:
    """For each size of unit, the rows of those units as (units, size)."""
    order = np.argsort(units, kind="stable")
    sizes = np.bincount(units)[units[order]]
    for size in np.unique(sizes):
        yield order[sizes == size].reshape(-1, size)


def restrained(variances: Array, columns: int, patients: float) -> Array:
    """Prior variances of slopes, but none above the noise's if the slopes could fit every patient.

    A perfect fit would then look like evidence, and its predictions would be wild.
    """
    return np.minimum(variances, 1.0) if columns >= patients - 2 else variances


def softmax(log_weights: Array) -> Array:
    """Weights that sum to one along the first axis."""
    weights = np.exp(log_weights - log_weights.max(axis=0))
    return weights / weights.sum(axis=0)
