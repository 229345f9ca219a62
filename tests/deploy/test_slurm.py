"""The batch script, with real nodes. Three small scripts stand in for SLURM's commands."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import steinray as sr
from harness import ROOT, end_all, survivors, until

COMMANDS = {
    "hostname": "echo 127.0.0.1",
    "srun": 'echo $$ >step; shift; exec "$@"',
    "scancel": "kill $(cat step)",
    "scontrol": 'echo "$@" >scontrol.out',
}
# The posterior of x is N(0.8, 0.2). In the job's first part, the twentieth call never ends.
MODEL = """
import os, pathlib, time
import steinray as sr

CALLS = pathlib.Path(__file__).with_name("calls")

def forward(p):
    if "SLURM_RESTART_COUNT" not in os.environ and len(CALLS.read_text().split()) >= 19:
        CALLS.with_name("stuck").touch()
        time.sleep(1000)
    with CALLS.open("a") as calls:
        print(float(p["x"]), file=calls)
    return [p["x"]]

model = sr.InverseProblem(forward, data=[1.0], prior={"x": "normal(0, 1)"}, noise=0.5)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux")
def test_at_its_time_limit_the_job_is_queued_again_and_carries_on(tmp_path):
    (tools := tmp_path / "bin").mkdir()
    for name, line in COMMANDS.items():
        (tools / name).write_text(f"#!/bin/sh\n{line}\n")
        (tools / name).chmod(0o755)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "calls").touch()
    env = os.environ | {"SLURM_JOB_ID": str(os.getpid()), "SLURM_JOB_NUM_NODES": "1", "SLURM_CPUS_PER_TASK": "1"}
    env["PATH"] = os.pathsep.join([str(tools), str(Path(sys.executable).parent), env["PATH"]])
    command = ["bash", ROOT / "deploy/slurm.sbatch", "model.py", "--store", "run", "--out", "fit.nc", "--seed", "0"]

    with subprocess.Popen(command, cwd=tmp_path, env=env) as job:
        try:
            until(lambda: (tmp_path / "stuck").exists() or job.poll() is not None)
            processes = psutil.Process(job.pid).children(recursive=True)
            job.send_signal(signal.SIGUSR1)
            assert job.wait(60) == 0
        finally:
            if job.poll() is None:
                end_all([*psutil.Process(job.pid).children(recursive=True), job])
    until(lambda: not survivors(processes), 30)
    assert (tmp_path / "scontrol.out").read_text() == f"requeue {os.getpid()}\n"
    (tmp_path / "scontrol.out").unlink()

    env["SLURM_RESTART_COUNT"] = "1"
    second = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=200)
    assert second.returncode == 0, second.stderr
    assert "Carrying on" in second.stderr
    assert not (tmp_path / "scontrol.out").exists()
    draws = sr.load(tmp_path / "fit.nc").draws["x"]
    assert draws.mean() == pytest.approx(0.8, abs=0.1)
    assert draws.var() == pytest.approx(0.2, rel=0.3)
