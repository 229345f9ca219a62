"""How much memory a job needs, and how many particles it gets by default."""

from steinray._errors import InputError
from steinray._method.search import STARTS
from steinray._method.verify import MOST_CENTRES
from steinray._settings import MIN_PARTICLES, Settings

_PLANNED_WINDOW = 64


def memory_needed(settings: Settings, n: int, d: int) -> int:
    """Bytes at the peak, over the coordinator and the workers together."""
    matrix, vector = 8 * d * d, 8 * d
    start = 8 * STARTS * matrix if settings.init == "auto" else 0
    # Curvature as accepted, on trial, repaired and packed; and one shard's rows of the kernel.
    transport = 4 * n * matrix + 20 * n * vector + 3 * 8 * 256 * n
    verify = n * matrix + 6 * min(n, MOST_CENTRES) * matrix + 6 * _PLANNED_WINDOW * n * vector
    return max(start, transport, verify if settings.verify else 0)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


def choose_particles(settings: Settings, d: int, memory: int) -> int:
    """The number of particles. Only the default gives way to memory, and a job that cannot fit is refused."""
    n = len(next(iter(settings.init.values()))) if isinstance(settings.init, dict) else settings.particles
    if n is None:
        n = max(128, 4 * d)
        while n > 4 * MIN_PARTICLES and memory_needed(settings, n, d) > memory / 2:
            n = n * 3 // 4
    if (needed := memory_needed(settings, n, d)) > memory:
        message = (
            f"{n:,} particles in {d:,} dimensions need about {gigabytes(needed)} of memory, and there is "
            f"{gigabytes(memory)}. Use fewer particles or parameters, or a larger machine."
        )
        raise InputError(message, errors=[("particles", message)])
    return n
