"""Proposals for the jumps: mixtures of Gaussians and Student-t laws."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, softmax

from steinray._method.linalg import cholesky, lower_inverse, squared_distances
from steinray._types import Array

_FITTED_STATES = 4000
_CACHED = 2**18  # numbers that are worked on at a time
_NEGLIGIBLE = -60  # a logarithm. exp is slow where it underflows


def _cached_parts(count: int, numbers_each: int) -> list[slice]:
    group = max(1, _CACHED // numbers_each)
    return [slice(start, start + group) for start in range(0, count, group)]


@dataclass(frozen=True)
class Components:
    """K components in whitened coordinates. Component k draws centreₖ + spreadₖ ξ, and `roots` inverts `spreads`."""

    weights: Array  # (K,)
    centres: Array  # (K, d)
    spreads: Array  # (K, d, d), triangular
    roots: Array
    freedom: Array  # (K,): the degrees of freedom of ξ; 0 for a Gaussian

    def blend(self, other: "Components", share: float) -> "Components":
        """These with weight `share`, and the others with the rest."""
        rest = (
            np.concatenate([getattr(self, f), getattr(other, f)]) for f in ("centres", "spreads", "roots", "freedom")
        )
        return Components(np.r_[share * self.weights, (1 - share) * other.weights], *rest)

    def log_terms(self, z: Array) -> Array:
        """(K, n): the logarithm of each component's weight times its density."""
        (count, d), heavy = self.centres.shape, self.freedom > 0
        terms = np.empty((count, len(z)))
        for part in _cached_parts(count, z.size):
            residual = (self.roots[part].reshape(-1, d) @ z.T).reshape(-1, d, len(z))
            residual -= self.roots[part] @ self.centres[part, :, None]
            np.einsum("kin,kin->kn", residual, residual, out=terms[part])
        nu, constant = self.freedom[heavy], np.full(count, -d / 2 * np.log(2 * np.pi))
        constant[heavy] = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * np.log(nu * np.pi)
        terms[heavy] = (nu[:, None] + d) * np.log1p(terms[heavy] / nu[:, None])
        terms *= -0.5
        terms += (constant + np.log(self.weights) + np.log(np.einsum("kii->ki", self.roots)).sum(1))[:, None]
        return terms


@dataclass(frozen=True)
class Mixture:
    """The law of x = mean + factor z, with z from `components`. Jumps are made only within `limits`."""

    mean: Array
    factor: Array
    inverse: Array
    components: Components
    limits: Array | None = None  # (2, d)

    def allows(self, x: Array) -> Array:
        if self.limits is None:
            return np.ones(len(x), bool)
        return ((x >= self.limits[0]) & (x <= self.limits[1])).all(1)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        parts = self.components
        chosen = rng.choice(len(parts.weights), count, p=parts.weights)
        z, nu = rng.standard_normal((count, len(self.mean))), parts.freedom[chosen]
        z[nu > 0] *= np.sqrt(nu[nu > 0] / rng.chisquare(nu[nu > 0]))[:, None]
        for part in _cached_parts(count, len(self.mean) ** 2):
            z[part] = (parts.spreads[chosen[part]] @ z[part, :, None])[:, :, 0]
        return self.mean + (parts.centres[chosen] + z) @ self.factor.T

    def refitted(self, rng: np.random.Generator, states: Array) -> "Mixture":
        """With a fit to `states` taking 70% of the weight."""
        states = states[rng.choice(len(states), min(len(states), _FITTED_STATES), replace=False)]
        return replace(self, components=_fitted((states - self.mean) @ self.inverse.T).blend(self.components, 0.7))

    def with_gaussians(self, centres: Array, precisions: Array, share: float) -> "Mixture":
        local = _local((centres - self.mean) @ self.inverse.T, self.factor.T @ precisions @ self.factor)
        return replace(self, components=local.blend(self.components, share))

    def log_density(self, x: Array) -> Array:
        terms = self.components.log_terms((x - self.mean) @ self.inverse.T)
        terms -= (largest := terms.max(0))
        np.exp(np.maximum(terms, _NEGLIGIBLE, out=terms), out=terms)
        return largest + np.log(terms.sum(0)) - np.log(np.diag(self.factor)).sum()


def _wide(d: int) -> Components:
    spread = np.sqrt(1.2) * np.eye(d)[None]
    return Components(np.ones(1), np.zeros((1, d)), spread, spread / 1.2, np.full(1, 4.0))


def _local(centres: Array, precisions: Array) -> Components:
    count, d = centres.shape
    lower = [cholesky(precision + np.eye(d) / 4) for precision in precisions]
    roots, spreads = np.array([m.T for m in lower]), np.array([lower_inverse(m).T for m in lower])
    return Components(np.full(count, 1 / count), centres, spreads, roots, np.zeros(count))


def _fitted(z: Array) -> Components:
    """Student-t components on the means and covariances that EM finds for a Gaussian mixture."""
    size, d = z.shape
    count = max(1, min(12, 100 // d))
    share = np.eye(count)[squared_distances(z, z[:count]).argmin(1)].T + 1e-9
    for _ in range(12 if count > 1 else 1):
        mass = share.sum(1)
        centres = share @ z / mass[:, None]
        offsets = z - centres[:, None]
        scatter = (offsets * share[:, :, None]).swapaxes(1, 2) @ offsets
        # Each component leans on the pooled covariance, so that none collapses onto a few states.
        spreads = np.array([cholesky(c) for c in (scatter + d * scatter.sum(0) / size) / (mass + d)[:, None, None]])
        roots = np.array([lower_inverse(spread) for spread in spreads])
        share = softmax(Components(mass / mass.sum(), centres, spreads, roots, np.zeros(count)).log_terms(z), 0) + 1e-9
    return Components(mass / mass.sum(), centres, spreads, roots, np.full(count, 5.0))


def proposal(mean: Array, covariance: Array, centres: Array, precisions: Array) -> Mixture:
    """Half Gaussians on `centres`, and half one wide Student-t."""
    factor = cholesky(covariance)
    wide = Mixture(mean, factor, lower_inverse(factor), _wide(len(mean)))
    return wide.with_gaussians(centres, precisions, 0.5) if len(centres) else wide
