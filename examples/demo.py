"""Starts a service, fits the influenza outbreak through the client, reports on the fit, and stops the service."""

import os
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from influenza import DAYS, infected, model

import steinray as sr
from steinray_client import Client, Job

PICTURE = Path("out/influenza.png")
REPORT = Path("out/influenza.html")


def follow(job: Job) -> None:
    """Prints a line for each stage, as it ends."""
    print("stage      rounds   calls   beta", flush=True)
    stage, line = None, ""
    for event in job.stream(particles=True):
        if event.type != "progress" or event.stage is None:
            continue
        if stage not in (None, event.stage):
            print(line, flush=True)
        beta = event.particles["beta"] if event.particles else None
        spread = "" if beta is None else f"{beta.mean():.3f} ± {beta.std():.3f}"
        stage, line = event.stage, f"{event.stage:<10} {event.rounds:>6} {event.model_calls:>7,}   {spread}".rstrip()
    print(line)


def draw(result: sr.Result) -> None:
    figure, axes = plt.subplot_mosaic([["band"] * 3, list(result.draws)], figsize=(8, 6), height_ratios=[2, 1])
    days = np.linspace(0.5, 14.5, 29)
    prediction = sr.predict(model, result, draws=1000, forward=lambda p: infected(p, days))
    prediction.plot(x=days, data_x=DAYS, ax=axes["band"])
    axes["band"].set(
        xlabel="day", ylabel="boys in bed", title=f"Influenza at a boarding school: {result.verdict.status}"
    )
    for name, draws in result.draws.items():
        axes[name].hist(draws, bins=40, range=np.quantile(draws, [0.001, 0.999]), color="#2563a8", alpha=0.8)
        axes[name].set(xlabel=name, yticks=[])
        axes[name].spines[["top", "right", "left"]].set_visible(False)
    figure.tight_layout()
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=130)


def fit(url: str, token: str) -> bool:
    with Client(url, token=token) as client:
        job = client.submit(model, name="Influenza at a boarding school", workers=2, seed=0)
        print(f"Job {job.id} runs on 2 actors.\n")
        follow(job)
        result = job.result()
    table = result.summary()[["mean", "sd", "q5", "q95", "ess_bulk", "r_hat"]].round(3).astype({"ess_bulk": int})
    print(f"\n{table.to_string()}\n\n{result.verdict}")
    draw(result)
    result.report(REPORT)
    print(f"The picture is in {PICTURE}. Open the report, {REPORT}, in a browser.")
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
