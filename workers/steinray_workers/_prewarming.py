"""Idle Ray processes, so that the next job's actors need not wait for Python to start.

They hold no CPU and have run nothing, so each job still gets processes of its own.
"""

import time

import ray

from steinray._method.run import Run
from steinray_workers._actor import Worker
from steinray_workers._machine import usable_cpus

# An embedded Ray's processes import these as they start. Each actor later sets its own number of threads.
PRELOADING = {"RAY_preload_python_modules": f"{Worker.__module__},{Run.__module__}", "OPENBLAS_NUM_THREADS": "1"}
_WITHDRAWN_AFTER = 0.15  # seconds: long enough for Ray to launch a process, and too short for Python to start


@ray.remote(num_cpus=1)
class _Withdrawn:
    pass


class Prewarming:
    def __init__(self) -> None:
        self.taken = 0  # by jobs, since the processes were launched

    def restore(self, processes: int) -> None:
        """Ray has no call for this. But it keeps a process whose actor is withdrawn before it is up, for the next one.

        That replaces the idle processes too, so it waits until most have been taken. A task would spare them, but Ray
        gives no actor a process that has run one. If any of this fails, the next job only starts more slowly.
        """
        if 2 * self.taken <= min(processes, usable_cpus()):  # Ray launches no more at once than there are cores
            return
        self.taken = 0
        actors = [_Withdrawn.remote() for _ in range(processes)]  # type: ignore[attr-defined]
        time.sleep(_WITHDRAWN_AFTER)
        for actor in actors:
            ray.kill(actor)
