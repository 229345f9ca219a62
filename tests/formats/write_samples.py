"""Writes a small data directory in today's formats: `PYTHONPATH=.:tests python tests/formats/write_samples.py`.

Run it when a format gets a new version. The folder is named by the versions, and a released one is never rewritten.
"""

import json
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

import steinray as sr
from benchmarks import cases, hard_cases
from method import populations, rates
from method.stepping import regression, run_of
from steinray._errors import ModelError
from steinray._method import checkpoint
from steinray._method.evaluation.archive import Archive
from steinray._method.mcmc.coordinates.stretch import Stretch
from steinray._method.run import Run
from steinray._pool import LocalWorkers
from steinray._results import netcdf
from steinray._results.text import as_json
from steinray_service import _database
from steinray_service._admission import _digest, parse
from steinray_service._folder import Folder
from steinray_service._problems import problem_of
from steinray_service._store import Store, Submission

# Its posterior is normal, with means 1, 2 and 3 and sd 1/√2. Some first calls fail, so failures are stored too.
SOURCE = """
import numpy as np, steinray as sr
from scipy import stats

def forward(p):
    if p["b"][0] < -1.8:
        raise RuntimeError("far out in the tail")
    return np.append(p["a"], p["b"])

prior = {"a": stats.norm(0, 1), "b": stats.norm(np.zeros(2), 1)}
model = sr.InverseProblem(forward, [2, 4, 6], prior, 1, jacobian=lambda p: np.eye(3))
"""
SETTINGS = {"seed": 0, "particles": 32, "min_ess": 200, "workers": 1, "tolerance": 0, "max_iterations": 3}
JOBS = {  # each job's state, and how far it has run
    "succeeded": ("succeeded", lambda run: run.finished),
    "start": ("running", lambda run: run.state.iteration > 0),
    "transport": ("running", lambda run: run.state.stage == "transport" and run.state.iteration > 0),
    "verify": ("running", lambda run: run.state.stage == "verify" and run.state.iteration > 3),
    "finished": ("running", lambda run: run.finished),
    "cancelled": ("cancelled", lambda run: run.state.stage == "transport"),
    "failed": ("failed", lambda run: True),
    "queued": ("queued", None),
}
small_field = partial(sr.examples.darcy, cells=8, noise=0.1, contrast=0.5, unknown_noise=True)
FIELD_SETTINGS = {"seed": 0, "particles": 8, "min_ess": 40, "max_rhat": 1.3, "solver": "subspace"}
# Checkpoints with the records that a normal posterior never needs: a model, and whether its run has got there.
HARDER = {
    "delayed_acceptance": (
        sr.examples.double_banana,
        lambda state: state.chains and state.chains.best and state.chains.kernel.delayed_acceptance,
    ),
    "networks": (rates.model, rates.has_networks),
    "mixing": (sr.examples.double_banana, lambda state: state.chains and state.chains.schedule.finding),
    "funnel": (lambda: cases.funnel(8), lambda state: state.chains and state.chains.warp and state.chains.window),
    "stretch": (
        lambda: hard_cases.plateaus(8).model,
        lambda state: state.chains and isinstance(state.chains.warp, Stretch),
    ),
    "noise_scale": (
        lambda: regression(0)[0],
        lambda state: state.thrifty_search and state.thrifty_search.starts[0].scale,
    ),
    "modes": (lambda: hard_cases.labels(2).model, lambda state: state.chains and state.chains.window),
    "jumps": (lambda: hard_cases.skewed_modes(9).model, lambda state: state.chains and state.chains.window),
    "tempering": (lambda: hard_cases.change_point().model, lambda state: state.tempering and state.tempering.finished),
    "population_search": (
        lambda: populations.nested().model,
        lambda state: state.population and state.population.search and state.population.steps > 1,
    ),
    "population": (
        lambda: populations.nested().model,
        lambda state: state.population and state.population.chains and state.population.chains.window,
    ),
    "population_rival": (
        lambda: populations.squares((0.5, 1), 0.3).model,
        lambda state: state.population and state.population.rivals and state.population.rivals[0].points,
    ),
    "field_search": (small_field, lambda state: state.field_run and state.field_run.search),
    "field_warm_up": (small_field, lambda state: state.field_chains and state.field_chains.warm_up.accepted),
    "field_pair": (small_field, lambda state: state.field_chains and state.field_chains.ends),
    "field": (small_field, lambda state: state.field_chains and state.field_chains.field_check),
}


# Local stores of emulated runs: whether the model is a simulator, and the rounds that it was allowed.
LOCAL = {"simulator_searching": (True, 1), "density_searching": (False, 2), "checked": (True, 3000)}


def black_box(simulator, seen=None):
    """Its posterior is normal, with mean 1 and sd 1/√2. The list `seen` gains the input of each call."""

    def forward(p):
        if seen is not None:
            seen.append(float(p["a"]))
        return np.array([p["a"]])

    if simulator:
        return sr.InverseProblem(forward, [2], {"a": "normal(0, 1)"}, 1)
    return sr.Likelihood(lambda p: -((forward(p)[0] - 2) ** 2) / 2, {"a": "normal(0, 1)"})


def write_local(folder):
    inputs = {}
    for name, (simulator, rounds) in LOCAL.items():
        model = black_box(simulator, inputs.setdefault(name, []))
        result = sr.sample(model, store=folder / name, seed=0, max_rounds=rounds, progress=False)
        (folder / name / "lock").unlink()
    result.save(folder / "checked.nc")
    (folder / "inputs.json").write_text(json.dumps(inputs) + "\n")


def harder_run(name, state=None):
    settings = FIELD_SETTINGS if name.startswith("field") else {"seed": 1, "particles": 16}
    return run_of(HARDER[name][0](), state, **settings)


def write_harder(sample):
    for name, (_, far_enough) in HARDER.items():
        run = harder_run(name)
        while not far_enough(run.state):
            assert not run.finished, f"the run ended before it reached {name}"
            run.step()
        (sample / f"{name}.checkpoint.npz").write_bytes(checkpoint.dumps(run.state))


def write_job(store, folder, name):
    state, far_enough = JOBS[name]
    body = json.dumps({"model": {"kind": "python", "source": SOURCE}, **SETTINGS}).encode()
    request = parse(body)
    job = store.add(Submission(body, _digest(request), request.model.label(), request.record(), name)).id
    if state == "queued":
        return job
    store.move(job, ["queued"], "running")
    with closing(Archive(folder.run_files(job).archive if name == "transport" else None, 2**32)) as archive:
        run = Run(LocalWorkers(request.model.load(), request), request, memory=2**32, archive=archive)
        while not far_enough(run):
            assert not run.finished, f"the run ended before it reached {name}"
            run.step()
            store.report(job, run.progress(), {}, run.description.layout, run.state.latest)
        result = run.result()
    if state == "succeeded":
        result.save(folder.result(job))
        (folder.path.parent / "result.json").write_bytes(as_json(result))
        store.move(job, ["running"], state, verdict=result.verdict)
    elif state == "failed":
        error = ModelError("It broke.", parameters={"a": 1.0}, traceback="Traceback: here")
        store.move(job, ["running"], state, error=problem_of(error))
    else:
        folder.run_files(job).checkpoint.write_bytes(checkpoint.dumps(run.state))
        if state == "cancelled":
            store.move(job, ["running"], state)
    return job


def main():
    name = f"store{_database.VERSION}-checkpoint{checkpoint.FORMAT}-result{netcdf.FORMAT}"
    sample = Path(__file__).parent / "samples" / name
    if sample.exists():
        raise SystemExit(f"{sample} exists. Delete it first, but only if those versions have not been released.")
    with closing(Folder(sample / "data")) as folder, closing(_database.Database(folder.database)) as database:
        store = Store(database, lambda job: None)
        jobs = {name: store.get(write_job(store, folder, name)).model_dump(mode="json") for name in JOBS}
    (sample / "data/lock").unlink()
    (sample / "jobs.json").write_text(json.dumps(jobs, indent=1) + "\n")
    write_harder(sample)
    write_local(sample / "local")
    print(f"Wrote {sample}")


if __name__ == "__main__":
    main()
