"""Mixtures of normal and Student-t distributions, which serve as independence proposals."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln, softmax

from steinray._method.numerics.linalg import cholesky, lower_inverse, squared_distances
from steinray._records import record
from steinray._types import Array

_CACHED = 2**18  # numbers that are worked on at a time: 2 MB, which stays in the processor's cache
_NEGLIGIBLE = -60  # a logarithm that adds nothing to a sum. Lower ones are raised to it, since underflow is slow
_MOST_FITTED_STATES = 4000  # enough for a dozen components, and it bounds the time of EM
_STATES_PER_DIMENSION = 20  # distinct ones, for each component that is fitted to a mode
_FITTED_SHARE = 0.7  # of the weight. The older components keep the rest, so ground that the states missed is not lost


def _cached_parts(count: int, numbers_each: int) -> list[slice]:
    group = max(1, _CACHED // numbers_each)
    return [slice(start, start + group) for start in range(0, count, group)]


@record("mixture_components")
class Components:
    """K components in whitened coordinates. Component k draws centreₖ + spreadₖ ξ, and `roots` inverts `spreads`."""

    weights: Array  # (K,)
    centres: Array  # (K, d)
    spreads: Array  # (K, d, d), triangular
    roots: Array
    freedom: Array  # (K,): the degrees of freedom of ξ, or 0 where it is normal

    @classmethod
    def joined(cls, parts: list["Components"]) -> "Components":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def weighing(self, share: float) -> "Components":
        return replace(self, weights=share * self.weights)

    def blend(self, other: "Components", share: float) -> "Components":
        """These with the weight `share`, and the others with the rest."""
        return Components.joined([self.weighing(share), other.weighing(1 - share)])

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


@record("mixture")
class Mixture:
    """The distribution of x = mean + factor z, with z from `components`.

    `limits` is a box, (2, d), outside which the mixture must not be used as a proposal. It does not truncate it.
    """

    mean: Array
    factor: Array
    inverse: Array
    components: Components
    limits: Array | None = None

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
        """This mixture, with most of its weight moved to new components that are fitted to `states`."""
        states = states[rng.choice(len(states), min(len(states), _MOST_FITTED_STATES), replace=False)]
        fitted = _fitted((states - self.mean) @ self.inverse.T, _component_count(len(self.mean)))
        return replace(self, components=fitted.blend(self.components, _FITTED_SHARE))

    def with_gaussians(self, centres: Array, precisions: Array, share: float) -> "Mixture":
        """This mixture, with `share` of its weight moved to a normal component on each of `centres`."""
        local = _local((centres - self.mean) @ self.inverse.T, self.factor.T @ precisions @ self.factor)
        return replace(self, components=local.blend(self.components, share))

    def for_mode(
        self, rng: np.random.Generator, centre: Array, precision: Array, states: Array, weight: float
    ) -> Components:
        """Components for one of several modes, which holds `weight` of the mass, and whose draws are `states`."""
        normal = _local((centre[None] - self.mean) @ self.inverse.T, (self.factor.T @ precision @ self.factor)[None])
        size, d = np.sqrt(_WIDE_VARIANCE), len(centre)
        wide = replace(
            normal, spreads=size * normal.spreads, roots=normal.roots / size, freedom=np.full(1, _WIDE_FREEDOM)
        )
        parts, states = normal.blend(wide, 0.5), rng.permutation(states)[:_MOST_FITTED_STATES]
        if count := min(len(np.unique(states, axis=0)) // (_STATES_PER_DIMENSION * d), _component_count(d)):
            parts = _fitted((states - self.mean) @ self.inverse.T, count).blend(parts, _FITTED_SHARE)
        return parts.weighing(weight)

    def log_density(self, x: Array) -> Array:
        terms = self.components.log_terms((x - self.mean) @ self.inverse.T)
        terms -= (largest := terms.max(0))
        np.exp(np.maximum(terms, _NEGLIGIBLE, out=terms), out=terms)
        return largest + np.log(terms.sum(0)) - np.log(np.diag(self.factor)).sum()


# An independence sampler sticks wherever its proposal's tail is lighter than the target's (Mengersen and Tweedie,
# 1996). So one component is a little wider than the chains, with the heaviest tail that has a finite third moment.
_WIDE_VARIANCE, _WIDE_FREEDOM = 1.2, 4.0


def _wide(d: int) -> Components:
    spread = np.sqrt(_WIDE_VARIANCE) * np.eye(d)[None]
    return Components(np.ones(1), np.zeros((1, d)), spread, spread / _WIDE_VARIANCE, np.full(1, _WIDE_FREEDOM))


_WIDEST_LOCAL = 4  # a variance, in units of the chains'. It bounds a component where the curvature is almost zero


def _local(centres: Array, precisions: Array) -> Components:
    count, d = centres.shape
    lower = [cholesky(precision + np.eye(d) / _WIDEST_LOCAL) for precision in precisions]
    roots, spreads = np.array([m.T for m in lower]), np.array([lower_inverse(m).T for m in lower])
    return Components(np.full(count, 1 / count), centres, spreads, roots, np.zeros(count))


# A component has d²/2 numbers to estimate, so there are fewer of them in higher dimension.
_MOST_COMPONENTS, _COMPONENTS_TIMES_D = 12, 100
_EM_ITERATIONS = 12  # a proposal need only be roughly right, so EM is not run to convergence
_LEAST_MEMBERSHIP = 1e-9  # so that no component is ever empty
_FITTED_FREEDOM = 5.0  # the states stop where the chains did, and the posterior's tails go on


def _component_count(d: int) -> int:
    return max(1, min(_MOST_COMPONENTS, _COMPONENTS_TIMES_D // d))


def _fitted(z: Array, count: int) -> Components:
    """Student-t components on the means and covariances that EM finds for a normal mixture."""
    size, d = z.shape
    membership = np.eye(count)[squared_distances(z, z[:count]).argmin(1)].T + _LEAST_MEMBERSHIP
    for _ in range(_EM_ITERATIONS if count > 1 else 1):
        mass = membership.sum(1)
        centres = membership @ z / mass[:, None]
        offsets = z - centres[:, None]
        scatter = (offsets * membership[:, :, None]).swapaxes(1, 2) @ offsets
        # Each component is shrunk towards the pooled covariance, so that none collapses onto a few states.
        spreads = np.array([cholesky(c) for c in (scatter + d * scatter.sum(0) / size) / (mass + d)[:, None, None]])
        roots = np.array([lower_inverse(spread) for spread in spreads])
        normal = Components(mass / mass.sum(), centres, spreads, roots, np.zeros(count))
        membership = softmax(normal.log_terms(z), 0) + _LEAST_MEMBERSHIP
    return Components(mass / mass.sum(), centres, spreads, roots, np.full(count, _FITTED_FREEDOM))


def defensive(mean: Array, covariance: Array, centres: Array, precisions: Array) -> Mixture:
    """A defensive mixture (Hesterberg, 1995): half normal components on `centres`, and half one wide Student-t."""
    factor = cholesky(covariance)
    wide = Mixture(mean, factor, lower_inverse(factor), _wide(len(mean)))
    return wide.with_gaussians(centres, precisions, 0.5) if len(centres) else wide
