"""Writing small PEtab problems. A table is text, with bars between its cells."""

import io
import zipfile

import libsbml
import yaml


def sbml(*, species=(), parameters=(), size=1, reactions=(), rates=(), rules=(), initial=(), events=(), change=None):
    """One compartment, V. A species whose name begins with n is an amount.

    A reaction is (from, to, rate), and an event is (trigger, assignments, options). `change` edits the libsbml model.
    """
    document = libsbml.SBMLDocument(3, 2)
    model, parse = document.createModel("m"), libsbml.parseL3Formula

    def made(element, **attributes):
        for name, value in attributes.items():
            assert getattr(element, f"set{name}")(parse(value) if name == "Math" else value) == 0
        return element

    made(model.createCompartment(), Id="V", Size=size, Constant=False, SpatialDimensions=3)
    for name, value in dict(species).items():
        amount = name.startswith("n")
        each = made(model.createSpecies(), Id=name, Compartment="V", HasOnlySubstanceUnits=amount, Constant=False)
        made(each, BoundaryCondition=False, **{"InitialAmount" if amount else "InitialConcentration": value})
    for name, value in dict(parameters).items():
        made(model.createParameter(), Id=name, Value=value, Constant=False)
    for number, (source, product, rate) in enumerate(reactions):
        reaction = made(model.createReaction(), Id=f"r{number}", Reversible=True)
        for name, create in ((source, reaction.createReactant), (product, reaction.createProduct)):
            if name:
                made(create(), Species=name, Stoichiometry=1, Constant=True)
        made(reaction.createKineticLaw(), Math=rate)
    for create, entries in ((model.createRateRule, rates), (model.createAssignmentRule, rules)):
        for name, math in dict(entries).items():
            made(create(), Variable=name, Math=math)
    for name, math in dict(initial).items():
        made(model.createInitialAssignment(), Symbol=name, Math=math)
    for trigger, assignments, options in events:
        event = made(model.createEvent(), UseValuesFromTriggerTime=True)
        made(event.createTrigger(), Math=trigger, Persistent=True, InitialValue=options.get("initially", True))
        if "delay" in options:
            made(event.createDelay(), Math=options["delay"])
        for name, math in assignments.items():
            made(event.createEventAssignment(), Variable=name, Math=math)
    if change:
        change(model)
    return libsbml.writeSBMLToString(document)


# A decays into B at the rate k, from A = 2 a0.
DECAY = {
    "species": {"A": 1, "B": 0},
    "parameters": {"k": 1, "a0": 1},
    "reactions": [("A", "B", "V * k * A")],
    "initial": {"A": "2 * a0"},
}
_HEADERS = {
    1: {
        "parameter": "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate",
        "observable": "observableId|observableFormula|noiseFormula",
        "measurement": "observableId|simulationConditionId|time|measurement",
    },
    2: {
        "parameter": "parameterId|lowerBound|upperBound|nominalValue|estimate",
        "condition": "conditionId|targetId|targetValue",
        "experiment": "experimentId|time|conditionId",
        "observable": "observableId|observableFormula|noiseFormula",
        "measurement": "observableId|experimentId|time|measurement",
        "mapping": "petabEntityId|modelEntityId",
    },
}
_USUAL = {
    1: {"parameter": ["k|log10|0.01|100|0.5|1"], "condition": ["conditionId", "c"], "measurement": ["y|c|1|1"]},
    2: {"parameter": ["k|0.01|100|0.5|true"], "measurement": ["y||1|1"]},
}


def write(folder, version, model=DECAY, config=(), **tables):
    """The path of its YAML file. A table's first row may be a header, or `+` and columns to add to the usual one."""
    folder.mkdir(exist_ok=True)
    (folder / "model.xml").write_text(model if isinstance(model, str) else sbml(**model))
    files = {}
    for kind, rows in (_USUAL[version] | {"observable": ["y|A|1"]} | tables).items():
        if rows[0].startswith("+"):
            rows = [f"{_HEADERS[version][kind]}|{rows[0][1:]}", *rows[1:]]
        elif not rows[0].startswith(f"{kind}Id"):
            rows = [_HEADERS[version][kind], *rows]
        (folder / f"{kind}s.tsv").write_text("".join(f"{row}\n".replace("|", "\t") for row in rows))
        files[f"{kind}_files"] = [f"{kind}s.tsv"]
    if version == 1:
        own = {"parameter_file": files.pop("parameter_files")[0], "problems": [files | {"sbml_files": ["model.xml"]}]}
    else:
        own = files | {"model_files": {"m": {"location": "model.xml", "language": "sbml"}}}
    (folder / "problem.yaml").write_text(yaml.safe_dump({"format_version": f"{version}.0.0"} | own | dict(config)))
    return folder / "problem.yaml"


def zipped(folder, more=(), prefix=""):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (
            {prefix + path.name: path.read_bytes() for path in folder.iterdir()} | dict(more)
        ).items():
            archive.writestr(name, content)
    return buffer.getvalue()
