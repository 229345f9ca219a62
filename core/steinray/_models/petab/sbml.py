"""An SBML model, rewritten so that a simulation needs only to set numbers, and never to compile it again.

It becomes two models. In the initial one, every initial value is a rule, so it follows the parameters and conditions
at once. The dynamic one has no initial assignments, and is given the values of the first.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import libsbml

from steinray._errors import InputError

# Parameters that are added. The solver's clock starts at 0, since libroadrunner fires no event before then.
START = "_steinray_start"  # the model's time, when the solver's is 0
RELEASE = "_steinray_release"  # on the solver's clock. Until then, each event's trigger keeps its `held` value
_IDLE = "_steinray_idle"  # a variable, without which a model of rules alone would get no solver

_PASSIVE_PACKAGES = {"core", "layout", "render", "groups"}
_UNSUPPORTED_MATH = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}


def given(name: str) -> tuple[str, str]:
    """The initial model's parameters that say whether a condition sets this quantity, and to what."""
    return f"_steinray_is_given_{name}", f"_steinray_given_{name}"


def trigger(event: int) -> tuple[str, str]:
    """The dynamic model's parameters for an event's trigger: its own value now, and the held one."""
    return f"_steinray_trigger_{event}", f"_steinray_held_{event}"


@dataclass(frozen=True)
class Prepared:
    """A selection is libroadrunner's name for a symbol's value, which is `[S]` for a concentration."""

    initial: str
    dynamic: str
    selections: Mapping[str, str]  # of every symbol that has a value
    settable: tuple[str, ...]  # those that no rule assigns, in an order in which they can be set
    varying: tuple[str, ...]  # those of them that reactions, rules or events may change
    contents: Mapping[str, tuple[str, ...]]  # each compartment's settable species that are concentrations
    events: int


def _nodes(math: Any) -> Iterator[Any]:
    stack = [] if math is None else [math]
    while stack:
        yield (node := stack.pop())
        stack += [node.getChild(i) for i in range(node.getNumChildren())]


def _with_math(model: Any) -> list[Any]:
    return [each for each in model.getListOfAllElements() if hasattr(each, "getMath") and each.isSetMath()]


def _math(template: str, **parts: Any) -> Any:
    """`template` holds no id of the user's, which the parser might take for a constant, as it does pi."""
    parsed = libsbml.parseL3Formula(f"0 + ({template})")
    for name, part in parts.items():
        if isinstance(part, str):
            part, text = libsbml.ASTNode(libsbml.AST_NAME), part
            part.setName(text)
        parsed.replaceArgument(name, part)
    return parsed.getChild(1).deepCopy()


def _add_parameter(model: Any, name: str, value: float = 0) -> None:
    parameter = model.createParameter()
    parameter.setId(name)
    parameter.setValue(value)
    parameter.setConstant(False)


def _add_rule(rule: Any, name: str, math: Any) -> None:
    rule.setVariable(name)
    rule.setMath(math)


def _is_amount(model: Any, species: Any) -> bool:
    compartment = model.getCompartment(species.getCompartment())
    return bool(species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0)


def _quantities(model: Any) -> list[Any]:
    return [*model.getListOfParameters(), *model.getListOfCompartments(), *model.getListOfSpecies()]


class Sbml:
    """A model that can be simulated. It must be made before PEtab checks the file, which could follow its links."""

    def __init__(self, content: bytes) -> None:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            raise InputError("The SBML file is not in UTF-8.") from None
        if re.search(r"<!(DOCTYPE|ENTITY)|\x00", text):
            raise InputError("The SBML file declares a DOCTYPE or entities, which are not supported.")
        self._document = libsbml.readSBMLFromString(text)
        self._model = self._document.getModel()
        if self._model is None:
            why = self._document.getError(0).getMessage().strip() if self._document.getNumErrors() else ""
            raise InputError(f"The SBML file holds no model. {why[:500]}".strip())
        for what in self._unsupported():
            raise InputError(f"The SBML model has {what}, which is not supported.")

    def _unsupported(self) -> Iterator[str]:
        document, model = self._document, self._model
        for element in document.getListOfAllElements():
            kind = element.getElementName()  # Antimony writes ports, which do nothing in a model of one part
            if (package := element.getPackageName()) not in _PASSIVE_PACKAGES and kind not in ("port", "listOfPorts"):
                yield f"{kind}, of the package {package!r}"
        if document.isPackageEnabled("distrib"):
            yield "the package 'distrib'"
        yield from ("an algebraic rule" for rule in model.getListOfRules() if rule.isAlgebraic())
        yield from (f"the fast reaction {each.getId()!r}" for each in model.getListOfReactions() if each.getFast())
        for node in (node for each in _with_math(model) for node in _nodes(each.getMath())):
            if node.getType() in _UNSUPPORTED_MATH:
                yield f"the function {_UNSUPPORTED_MATH[node.getType()]}"
        for name in self._assigned() | {each.getSymbol() for each in model.getListOfInitialAssignments()}:
            if isinstance(model.getElementBySId(name), libsbml.SpeciesReference):
                yield f"an assignment to the stoichiometry {name!r}"

    def _assigned(self) -> set[str]:
        """What a rule or an event changes."""
        in_events = (each for event in self._model.getListOfEvents() for each in event.getListOfEventAssignments())
        return {each.getVariable() for each in (*self._model.getListOfRules(), *in_events)}

    def promote(self, name: str, local: str) -> None:
        """Makes the local parameter `reaction.parameter` a global one, with this name."""
        reaction, _, own = local.partition(".")
        law = (found := self._model.getReaction(reaction)) and found.getKineticLaw()
        if not law or (parameter := law.getParameter(own)) is None:
            raise InputError(f"The mapping table names {local!r}, which is no local parameter of the SBML model.")
        _add_parameter(self._model, name, parameter.getValue())
        law.getMath().renameSIdRefs(own, name)
        parameter.removeFromParentAndDelete()

    def active(self) -> set[str]:
        """The symbols that take part in a simulation. Any other matters only to the observables."""
        model = self._model
        names = {node.getName() for each in _with_math(model) for node in _nodes(each.getMath()) if node.isName()}
        names |= {each.getConversionFactor() for each in (model, *model.getListOfSpecies())}
        names |= {each.getId() for each in (*model.getListOfSpecies(), *model.getListOfCompartments())}
        return names | self._assigned()

    def prepared(self, inputs: Collection[str], targets: Collection[str], first: Collection[str]) -> Prepared:
        """The parameter table gives the `inputs`. Conditions set the `targets`, and some do so `first` of all."""
        document = self._document.clone()
        model = document.getModel()
        ruled = {rule.getVariable() for rule in model.getListOfRules() if rule.isAssignment()}
        for name in sorted(targets):
            if name in ruled:
                raise InputError(f"A condition sets {name!r}, which an assignment rule of the SBML model defines.")
            if model.getElementBySId(name) is None:
                _add_parameter(model, name, math.nan)
        for name in inputs:
            model.removeInitialAssignment(name)
        selections = {each.getId(): each.getId() for each in (*_quantities(model), *model.getListOfReactions())}
        concentrations = [each for each in model.getListOfSpecies() if not _is_amount(model, each)]
        selections |= {each.getId(): f"[{each.getId()}]" for each in concentrations}
        names = [each.getId() for each in _quantities(model) if each.getId() not in ruled]
        settable = tuple(sorted(names, key=lambda name: selections[name] != name))
        varying = self._assigned() | {each.getId() for each in model.getListOfSpecies()}
        contents = {
            compartment.getId(): tuple(
                each.getId()
                for each in concentrations
                if each.getCompartment() == compartment.getId() and each.getId() not in ruled
            )
            for compartment in model.getListOfCompartments()
        }
        _complete(model)
        return Prepared(
            _initial(document.clone(), settable, first),
            _dynamic(document),
            selections,
            settable,
            tuple(filter(varying.__contains__, settable)),
            contents,
            model.getNumEvents(),
        )


def _complete(model: Any) -> None:
    """Gives a value to whatever lacks one, and moves time onto the solver's clock."""
    for parameter in model.getListOfParameters():
        if not parameter.isSetValue():
            parameter.setValue(math.nan)
    for compartment in model.getListOfCompartments():
        if not compartment.isSetSize():
            compartment.setSize(1)
    for species in model.getListOfSpecies():
        if not (species.isSetInitialAmount() or species.isSetInitialConcentration()):
            species.setInitialAmount(0)
    for each in _with_math(model):
        if times := [node for node in _nodes(each.getMath()) if node.getType() == libsbml.AST_NAME_TIME]:
            for node in times:
                node.setType(libsbml.AST_PLUS)
                node.setDefinitionURL("")
                node.addChild(libsbml.parseL3Formula("time"))
                node.addChild(libsbml.parseL3Formula(START))
    _add_parameter(model, START)


def _declared(model: Any, quantity: Any) -> Any:
    """The initial value that a quantity's own attributes give to its symbol."""
    if not isinstance(quantity, libsbml.Species):
        return _math(repr(quantity.getValue() if isinstance(quantity, libsbml.Parameter) else quantity.getSize()))
    if quantity.isSetInitialAmount():
        template = f"{quantity.getInitialAmount()!r}{'' if _is_amount(model, quantity) else ' / size'}"
    else:
        template = f"{quantity.getInitialConcentration()!r}{' * size' if _is_amount(model, quantity) else ''}"
    return _math(template, size=quantity.getCompartment())


def _initial(document: Any, settable: Collection[str], first: Collection[str]) -> str:
    model = document.getModel()
    model.getListOfEvents().clear()
    for name in [rule.getVariable() for rule in model.getListOfRules() if rule.isRate()]:
        model.removeRuleByVariable(name)
    for quantity in [each for each in _quantities(model) if each.getId() in settable]:
        name, is_species = quantity.getId(), isinstance(quantity, libsbml.Species)
        assignment = model.removeInitialAssignment(name)
        assigned = assignment is not None and assignment.isSetMath()
        if not (assigned or is_species or name in first):
            continue
        value = assignment.getMath() if assigned else _declared(model, quantity)
        if name in first:
            for each in given(name):
                _add_parameter(model, each)
            value = _math("piecewise({1}, {0} > 0, _steinray_own)".format(*given(name)), _steinray_own=value)
        quantity.setConstant(False)
        if is_species:
            quantity.setBoundaryCondition(True)
        _add_rule(model.createAssignmentRule(), name, value)
    return str(libsbml.writeSBMLToString(document))


def _dynamic(document: Any) -> str:
    """The solver sees a trigger change only as time passes, and not when a condition sets a value.

    So each trigger keeps the value that it had before the condition, until a moment later.
    """
    model = document.getModel()
    model.getListOfInitialAssignments().clear()
    for name in (RELEASE, _IDLE):
        _add_parameter(model, name)
    _add_rule(model.createRateRule(), _IDLE, _math("0"))
    for number, event in enumerate(model.getListOfEvents()):
        (now, held), own = trigger(number), event.getTrigger()
        if own is None or not own.isSetMath():
            own = event.createTrigger()
            own.setMath(_math("false"))
            own.setPersistent(True)
        _add_parameter(model, now)
        _add_parameter(model, held, float(own.getInitialValue() or model.getLevel() < 3))
        _add_rule(
            model.createAssignmentRule(), now, _math("piecewise(1, _steinray_own, 0)", _steinray_own=own.getMath())
        )
        gated = f"(time < {RELEASE} && {held} > 0) || (time >= {RELEASE} && _steinray_own)"
        own.setMath(_math(gated, _steinray_own=own.getMath()))
        own.setInitialValue(True)
    return str(libsbml.writeSBMLToString(document))
