"""`sr.from_petab`. PEtab's libraries are slow to import and may be absent, so nothing else imports them."""

import importlib.util
import os
from pathlib import Path

from steinray._errors import InputError
from steinray._models.inverse import InverseProblem
from steinray._models.petab.files import Bundle, from_path


def from_bundle(bundle: Bundle) -> InverseProblem:
    if not all(map(importlib.util.find_spec, ("petab", "roadrunner"))):
        raise InputError(
            "A PEtab problem needs petab and libroadrunner, on workers too. Install steinray with its `petab` extra."
        )
    from steinray._models.petab.model import PetabProblem

    return PetabProblem(bundle)


def from_petab(path: str | os.PathLike[str]) -> InverseProblem:
    """The posterior of the PEtab problem, of version 1 or 2 and with an SBML model, that a YAML file describes.

    Parameters keep their ids, and are on the linear scale. Predictions are in the order of the measurement table.
    The model holds the problem's files, so workers need no copy of them.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"from_petab takes the path of a problem's YAML file, not {type(path).__name__}.")
    return from_bundle(from_path(Path(path).expanduser()))
