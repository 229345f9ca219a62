"""Starts a service, fits the influenza outbreak through the client, draws the posterior, and stops the service."""

import os
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

from influenza import model

from steinray_client import Client

PICTURE = Path("out/influenza.png")


def fit(url: str, token: str) -> bool:
    with Client(url, token=token) as client:
        job = client.submit(model, workers=2, seed=0)
        print(f"Job {job.id} runs on 2 actors.\n\nstage      rounds   calls   beta")
        for event in job.stream(particles=True):
            if event.type == "progress":
                beta = event.particles["beta"] if event.particles else None
                spread = "" if beta is None else f"{beta.mean():.3f} ± {beta.std():.3f}"
                print(f"{event.stage:<10} {event.rounds:>6} {event.model_calls:>7,}   {spread}", flush=True)
        result = job.result()
    print(f"\n{result.summary().round(3).to_string()}\n\n{result.verdict}")
    PICTURE.parent.mkdir(exist_ok=True)
    result.plot().savefig(PICTURE, dpi=130)
    print(f"The picture is in {PICTURE}.")
    return result.verdict.status == "verified"


def main() -> int:
    token = secrets.token_hex(32)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "steinray_cli", "serve", "--port", "0", "--cpus", "2", "--data-dir", folder]
        environment = os.environ | {"STEINRAY_TOKEN": token}
        print("Starting the service and its Ray...", flush=True)
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=log, text=True) as service:
            try:
                for line in service.stdout or ():
                    if line.startswith("steinray is serving at"):
                        return 0 if fit(line.split()[-1], token) else 1
                log.seek(0)
                print(f"The service did not start:\n{log.read()}", file=sys.stderr)
                return 1
            finally:
                service.terminate()


if __name__ == "__main__":
    raise SystemExit(main())
