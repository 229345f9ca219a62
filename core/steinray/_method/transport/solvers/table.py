"""The solvers of the Newton system. Each gives the whitened direction w (n, d), and wᵀAw (n,)."""

from collections.abc import Callable
from dataclasses import dataclass

from steinray._method.evaluation.curvature import Curvature
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.transport.geometry import Geometry
from steinray._method.transport.solvers import block_cg, blocks, coupled
from steinray._types import Array


@dataclass(frozen=True)
class Solver:
    directions: Callable[[ShardedDensity, Geometry, Curvature], tuple[Array, Array]]
    takes_roots: bool = False  # it can work from R in place of I + RᵀR
    root_share: float = 0  # otherwise it does so only where R has at most this share of d as its rows
    limit: str = ""
    fits: Callable[[int, int], bool] = lambda n, d: True


# One worker solves a coupled system. These limits keep its matrices within a few hundred MB.
SOLVERS = {
    "block": Solver(blocks.directions, root_share=1 / 16),
    "block_cg": Solver(block_cg.directions, takes_roots=True),
    "full": Solver(coupled.full, limit="n·d ≤ 4,000", fits=lambda n, d: n * d <= 4000),
    "cg": Solver(coupled.cg, limit="n ≤ 5,000 and n·d² ≤ 10⁸", fits=lambda n, d: n <= 5000 and n * d * d <= 10**8),
}
