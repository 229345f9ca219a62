"""Cases of the PEtab test suite, and problems of its benchmark collection. They lie beside the reference data."""

import pandas as pd
import pytest
import yaml

import steinray as sr
from benchmarks import cases

FOLDER = cases.FOLDER.parent / "petab"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not FOLDER.is_dir(), reason="the PEtab problems are absent")]

# −log likelihood at the nominal values, by libroadrunner
PROBLEMS = {
    "Armistead": -301.92,
    "Boehm": 138.22,
    "Brannmark": 141.89,
    "Bruno": -46.69,
    "Crauste": 190.97,
    "Elowitz": -63.20,
    "Fiedler": -58.58,
    "Liu": 723.36,
    "Rahman": 21.15,
    "Raia": 346.09,
}


def nominal(table):
    return pd.read_csv(table, sep="\t", index_col="parameterId")["nominalValue"].to_dict()


@pytest.mark.parametrize("case", sorted(FOLDER.glob("suite/v*/[0-9]*")), ids=lambda case: "/".join(case.parts[-2:]))
def test_a_case_of_the_suite(case):
    solution = yaml.safe_load((case / f"_{case.name}_solution.yaml").read_text())
    found = sr.from_petab(case / f"_{case.name}.yaml").evaluate(nominal(case / "_parameters.tsv"))
    expected = pd.read_csv(case / solution["simulation_files"][0], sep="\t")["simulation"]
    assert found.predicted == pytest.approx(expected.to_numpy(), abs=solution["tol_simulations"])
    assert found.log_likelihood == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    if each := solution.get("log_prior"):
        assert found.log_prior == pytest.approx(sum(each.values()), abs=len(each) * solution["tol_log_prior"])
        assert found.log_density == pytest.approx(solution["unnorm_log_posterior"], abs=solution["tol_llh"])


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_published_problem(name):
    (path,) = FOLDER.glob(f"problems/{name}_*/{name}_*.yaml")
    found = sr.from_petab(path).evaluate(nominal(next(path.parent.glob("parameters*.tsv"))))
    assert -found.log_likelihood == pytest.approx(PROBLEMS[name], abs=0.05)
