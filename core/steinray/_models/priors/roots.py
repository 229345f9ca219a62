"""Square roots L of a covariance, so that θ = mean + L z, for vectors too long to have a d × d matrix."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr, splu

from steinray._errors import InputError
from steinray._models.calls import numbers
from steinray._types import Array

_ASYMMETRY = 1e-6  # relative. It is what a dense matrix may have too
_SINGULAR = 1e-12  # a pivot's share of its diagonal entry, below which rounding decides its sign
_ADJOINT = 1e-3  # relative: room for an iterative solver inside an operator
_REACHED = 1e-6  # the share of a point that may be left over when it is solved for its z
_MOST_ITERATIONS = 20_000  # of that solve. A differential operator's root takes about as many as the mesh is wide


class Root(ABC):
    """Each method takes one vector, so that a point's result never depends on the others of its batch."""

    size: int
    log_determinant = 0.0  # where it is not known, densities on the user's scale lack this constant

    @abstractmethod
    def times(self, z: Array) -> Array: ...

    @abstractmethod
    def transposed(self, gradient: Array) -> Array: ...

    @abstractmethod
    def solve(self, centred: Array) -> Array:
        """The z that gives it. NaN if there is none."""


def _real_matrix(field: str, given: Any) -> Any:
    if given.ndim != 2 or given.dtype.kind not in "fiub":
        raise InputError(f"{field} must be a matrix of real numbers. It has shape {given.shape}, of {given.dtype}.")
    matrix = sparse.csr_array(given, dtype=float, copy=True) if sparse.issparse(given) else given
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise InputError(f"{field} must hold finite numbers.")
    return matrix


class PrecisionRoot(Root):
    """L = P R⁻¹, where RᵀR is the sparse precision, reordered by P so that R is sparse too."""

    def __init__(self, precision: Any) -> None:
        matrix = _real_matrix("precision", precision)
        if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise InputError(f"precision must be square. Its shape is {matrix.shape}.")
        if not (matrix.diagonal() > 0).all():
            raise InputError("precision must be positive definite.")
        unit = sparse.diags_array(matrix.diagonal() ** -0.5)
        if abs(unit @ (matrix - matrix.T) @ unit).max() > _ASYMMETRY:
            raise InputError("precision must be symmetric.")
        self.size, self._precision = matrix.shape[0], sparse.csc_array((matrix + matrix.T) / 2)
        self.log_determinant = -float(np.log(self._factor[1].diagonal()).sum())

    def __getstate__(self) -> dict[str, Any]:
        """The factor is far larger than the precision, so each worker makes its own."""
        return {name: value for name, value in vars(self).items() if name not in ("_factor", "_solver")}

    @cached_property
    def _factor(self) -> tuple[Array, Any]:
        """Each entry's place in the new order, and R. With no pivoting, SuperLU's U is R with scaled rows."""
        try:
            lu = splu(self._precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            upper, places = lu.U, lu.perm_c.copy()
            least = _SINGULAR * self._precision.diagonal()
            definite = (lu.perm_r == places).all() and (upper.diagonal()[places] > least).all()
        except RuntimeError:
            definite = False
        if not definite:
            raise InputError("precision must be positive definite. A Laplacian alone needs a multiple of I added.")
        upper.data /= np.sqrt(upper.diagonal())[upper.indices]
        return places, upper

    @cached_property
    def _solver(self) -> Any:
        """A triangular matrix is its own LU factorisation, and SuperLU solves with it far faster than SciPy does."""
        return splu(sparse.csc_array(self._factor[1].T), "NATURAL", diag_pivot_thresh=0)

    def _reordered(self, vector: Array) -> Array:
        out = np.empty(self.size)
        out[self._factor[0]] = vector
        return out

    def times(self, z: Array) -> Array:
        return self._solver.solve(z, "T")[self._factor[0]]

    def transposed(self, gradient: Array) -> Array:
        return self._solver.solve(self._reordered(gradient))

    def solve(self, centred: Array) -> Array:
        return self._factor[1] @ self._reordered(centred)


class GivenRoot(Root):
    """A matrix or an operator. If it has fewer columns than rows, the last entries of z are idle."""

    def __init__(self, root: Any) -> None:
        if not isinstance(root, LinearOperator):
            root = _real_matrix("root", root if sparse.issparse(root) else numbers("root", root))
        self._root, (self.size, self._columns) = root, root.shape
        if not 0 < self._columns <= self.size:
            raise InputError(f"root must have from one column to as many as it has rows. Its shape is {root.shape}.")
        if isinstance(root, LinearOperator):
            self._check_adjoint()

    def _check_adjoint(self) -> None:
        z, weights = np.random.default_rng(0).standard_normal((2, self.size))
        try:
            forward, back = self.times(z), self.transposed(weights)
        except NotImplementedError:
            raise InputError("root needs an rmatvec, which multiplies by its transpose.") from None
        except ValueError as error:
            raise InputError(f"root does not act as its shape, {self._root.shape}, says: {error}") from error
        if np.iscomplexobj(forward) or np.iscomplexobj(back) or not np.isfinite([forward, back]).all():
            raise InputError("root must give real, finite numbers.")
        if abs(weights @ forward - back @ z) > _ADJOINT * np.linalg.norm(forward):
            raise InputError(
                f"root's rmatvec is not the transpose of its matvec: for random v and w, w·(L v) is "
                f"{weights @ forward:.6g}, but (Lᵀw)·v is {back @ z:.6g}."
            )

    def times(self, z: Array) -> Array:
        return self._root @ z[: self._columns].copy()

    def transposed(self, gradient: Array) -> Array:
        back = self._root.rmatvec(gradient.copy()) if isinstance(self._root, LinearOperator) else gradient @ self._root
        return np.pad(back, (0, self.size - self._columns))

    def solve(self, centred: Array) -> Array:
        tight = _REACHED**2
        z = lsqr(aslinearoperator(self._root), centred, atol=tight, btol=tight, conlim=0, iter_lim=_MOST_ITERATIONS)[0]
        z = np.pad(z, (0, self.size - self._columns))
        return z if np.linalg.norm(self.times(z) - centred) <= _REACHED * np.linalg.norm(centred) else z * np.nan


class TriangularRoot(Root):
    """The dense factor of a covariance or of a precision."""

    def __init__(self, factor: Array) -> None:
        self._factor, self._inverse, self.size = factor, np.linalg.inv(factor), len(factor)
        self.log_determinant = float(np.log(np.diag(factor)).sum())

    def times(self, z: Array) -> Array:
        return self._factor @ z

    def transposed(self, gradient: Array) -> Array:
        return gradient @ self._factor

    def solve(self, centred: Array) -> Array:
        return self._inverse @ centred


class DiagonalRoot(Root):
    def __init__(self, sd: Array) -> None:
        self._sd, self.size, self.log_determinant = sd, len(sd), float(np.log(sd).sum())

    def times(self, z: Array) -> Array:
        return self._sd * z

    def transposed(self, gradient: Array) -> Array:
        return self._sd * gradient

    def solve(self, centred: Array) -> Array:
        return centred / self._sd


def root_of_sparse(precision: Any) -> Root:
    """An identity is a common precision, and needs no solver."""
    root = PrecisionRoot(precision)
    return DiagonalRoot(precision.diagonal() ** -0.5) if precision.count_nonzero() == root.size else root
