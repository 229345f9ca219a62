"""Bringing a checkpoint's tree from each format to the next. `checkpoint.py` describes the tree.

A migration works on the tree alone, and imports no record. So it stays right however the code changes later, and a
released one is never edited.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from steinray._types import Array

Node: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, Array]  # those that the tree names. A migration may add to them


def _record(tag: str, **fields: Node) -> Node:
    return {"record": tag, "fields": fields}


def _value(value: Any) -> Node:
    return {"value": value}


def _array(arrays: Arrays, array: Array) -> Node:
    arrays[name := f"a{len(arrays)}"] = array
    return {"array": name}


def _picked(fields: dict[str, Node], *same: str, **renamed: str) -> dict[str, Node]:
    """The fields named in `same`, and those in `renamed` under their new names."""
    return {name: fields[name] for name in same} | {new: fields[old] for new, old in renamed.items()}


def _rewritten(node: Node, rewrite: Callable[[str, dict[str, Node]], Node]) -> Node:
    """The tree with `rewrite(tag, fields)` in place of each record, innermost first."""
    if "record" in node:
        return rewrite(node["record"], {name: _rewritten(field, rewrite) for name, field in node["fields"].items()})
    return {"tuple": [_rewritten(item, rewrite) for item in node["tuple"]]} if "tuple" in node else node


# Format 1 named each record by its class. These are its tags in format 2, and the fields that were renamed.
_RECORDS_OF_1: dict[str, tuple[str, dict[str, str]]] = {
    "State": ("state", {}),
    "Plan": ("plan", {}),
    "Spent": ("spent", {}),
    "Tally": ("tally", {}),
    "Failure": ("failure", {}),
    "Points": ("points", {}),
    "Search": ("search", {}),
    "Optima": ("optima", {}),
    "Ensemble": ("ensemble", {}),
    "Mixture": ("mixture", {}),
    "Components": ("mixture_components", {}),
    "Whitening": ("mass_matrix", {}),
    "Slides": ("scale_shift", {"chances": "probabilities"}),
    "Field": ("gradient_field", {}),
    "Window": ("window", {}),
    "Judgement": ("diagnosis", {}),
    "Epoch": ("epoch", {}),  # which `_chains_from_1` then takes apart
}
_HMC_TUNING_OF_1 = 12
_KERNEL_LENGTH_OF_1 = 3


def _emulator_from_1(old: dict[str, Node], arrays: Arrays) -> Node:
    """One patch, with the same interpolant.

    That of a bare density held the prior or the Jacobian too, which now counts twice until the next fit. Delayed
    acceptance is exact on any emulator, so that can only cost a few proposals.
    """
    n, k = arrays[old["nodes"]["array"]].shape
    weight = -np.log(_KERNEL_LENGTH_OF_1**2 * k)
    scales = _picked(old, "inputs", "mean", "inverse") | {"warped": _array(arrays, np.zeros(k, bool))}
    shape = {"nugget": _value(-20), "discount": _value(-20), "gaussian": old["gaussian"]}
    patch = _record(
        "emulator_patch",
        scales=_record("emulator_scales", probit=_value(False), **scales),
        shape=_record("kernel_shape", weights=_array(arrays, np.r_[np.full(k, weight - 12), weight]), **shape),
        features=_array(arrays, np.exp(weight / 2) * np.eye(k)),
        errors=_array(arrays, np.full(n, old["error"]["value"])),
        failed=_array(arrays, np.empty((0, k))),
        reach=_value(1e100),
        **_picked(old, "nodes", "weights", "logged", "error"),
    )
    return _record("emulator", patches={"tuple": [patch]})


def _delayed_acceptance_from_1(old: dict[str, Node]) -> Node:
    sweep = _picked(old, mixture="proposal", mass_matrix="whitening", step_size="step", trajectories="sweeps")
    return _record("delayed_acceptance", sweep=_record("sweep", **sweep), **_picked(old, "extent", emulator="stand_in"))


def _moves_from_1(chains: dict[str, Node], epoch: dict[str, Node]) -> tuple[str, list[Node]]:
    """The phase, and its moves."""
    guide = epoch["guide"]
    if guide.get("record") == "gradient_field":
        return "surrogate_hmc", [_record("surrogate_hmc", mass_matrix=epoch["whitening"], field=guide)]
    if guide.get("record") == "delayed_acceptance":
        return "delayed_acceptance", [guide]
    if epoch["tuned"]["value"] < _HMC_TUNING_OF_1:
        return "hmc", []
    hmc = _record("hmc", mass_matrix=epoch["whitening"], step_size=chains["step"])
    return "hmc", [epoch["slides"], hmc] if "record" in epoch["slides"] else [hmc]


def _schedule_from_1(phase: str, chains: dict[str, Node], epoch: dict[str, Node]) -> Node:
    fields = _picked(
        chains,
        "planned",
        limit="cap",
        surrogate_esjd="steered_pace",
        delayed_esjd="roaming_pace",
        windows_cut_short="short_epochs",
        checks_with_failures="broken_epochs",
    )
    fields |= _picked(epoch, "burn_in", check_at="judge_at", tails_probed="probed")
    if epoch["stops_short"]["value"]:  # Format 1 had counted the window already. Format 2 does as the next begins.
        failed = dict.fromkeys(("passed", "too_many_failures", "chains_agree", "all_moving"), _value(False))
        fields["finding"] = _record(
            "check", length=chains["cap"], shortfall=_value(1), stops_short=_value(True), **failed
        )
        fields["windows_cut_short"] = _value(chains["short_epochs"]["value"] - 1)
    return _record("schedule", phase=_value(phase), **fields)


def _chains_from_1(chains: dict[str, Node]) -> Node:
    epoch = chains["epoch"]["fields"]
    phase, moves = _moves_from_1(chains, epoch)
    experience = _picked(
        chains,
        *("metric", "centres", "precisions"),
        gradient_x="nodes",
        gradients="slopes",
        evaluated="seen",
        step_size="step",
    )
    independence = _record("independence", mixture=epoch["proposal"])
    tuning = _picked(
        epoch, "variance", "proposed", "accepted", squared_jumps="moved", local="guided", transitions="tuned"
    )
    return _record(
        "chains",
        schedule=_schedule_from_1(phase, chains, epoch),
        experience=_record("experience", **experience),
        kernel=_record("kernel", independence=independence, mass_matrix=epoch["whitening"], moves={"tuple": moves}),
        tuning=_record("tuning", **tuning),
        window=epoch["window"],
        **_picked(chains, "points", "best", "transitions", "stop_reason"),
    )


def _from_1(state: Node, arrays: Arrays) -> Node:
    def rewrite(name: str, fields: dict[str, Node]) -> Node:
        if name == "Chains":
            return _chains_from_1(fields)
        if name == "StandIn":
            return _emulator_from_1(fields, arrays)
        if name == "Roam":
            return _delayed_acceptance_from_1(fields)
        tag, renamed = _RECORDS_OF_1[name]
        return _record(tag, **{renamed.get(field, field): node for field, node in fields.items()})

    return _rewritten(state, rewrite)


def _from_2(state: Node, arrays: Arrays) -> Node:
    """Format 3 only adds records, and fields that have defaults. The earlier releases could not read those."""
    return state


def _from_3(state: Node, arrays: Arrays) -> Node:
    """Format 4 adds the records of populations and of fields, and is otherwise format 3."""
    return state


def _from_4(state: Node, arrays: Arrays) -> Node:
    """Format 5 adds a search's noise scale, and the stretch of the chains and of a sweep, and is otherwise format 4."""
    return state


def _from_5(state: Node, arrays: Arrays) -> Node:
    """Format 6 adds a thrifty search's greatest curvature and a population's rivals, which both have defaults."""
    return state


def _from_6(state: Node, arrays: Arrays) -> Node:
    """Format 7 adds the networks of delayed acceptance: an emulator's, and a sweep's learnt proposal."""
    return state


_MIGRATIONS = [_from_1, _from_2, _from_3, _from_4, _from_5, _from_6]  # entry k takes format k + 1 to k + 2
FORMAT = len(_MIGRATIONS) + 1


def migrate(state: Node, arrays: Arrays, version: int) -> Node:
    """The tree of a state of format `version`, in today's format."""
    for migration in _MIGRATIONS[version - 1 :]:
        state = migration(state, arrays)
    return state
