"""What a run on a field holds. Its particles are the run's `Ensemble`, as on the other paths."""

from steinray._method.subspace.chains import FieldChains
from steinray._method.subspace.informed import Subspace
from steinray._method.subspace.roots import FIRST_PROBES
from steinray._method.subspace.search import FieldSearch
from steinray._records import record


@record("field_run")
class FieldRun:
    solves: int  # the model calls that one product with the Jacobian counts as
    probes: int = FIRST_PROBES  # of a sketch of one Jacobian
    search: FieldSearch | None = None
    subspace: Subspace | None = None
    chains: FieldChains | None = None
