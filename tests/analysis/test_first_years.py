"""The first years follow from the funding rules alone, and entrants are counted among the data's pupils."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import spatial_ge as sg
from spatial_ge.data.dataset import FUNDING
from spatial_ge.policies.funding_check import compute_funding_at_baseline
from spatial_ge.report.text.study import create_answers

GRANT = {"kind": "grant", "amount": 1000}


@pytest.fixture(scope="module")
def data(small_data):
    """Pupils are far out of proportion to children, with the same funding per pupil."""
    neighborhoods = small_data.neighborhoods.astype({"students": float})
    factor = np.exp(np.random.default_rng(0).uniform(-1.2, 1.2, 40))
    neighborhoods[["students", *FUNDING]] = neighborhoods[["students", *FUNDING]].mul(factor, axis=0)
    return dataclasses.replace(small_data, neighborhoods=neighborhoods)


@pytest.fixture(scope="module")
def economy(data):
    return sg.calibrate(data)


def test_first_years_are_zero_without_initial_funding_change(economy):
    swap = {"amount": {"formula": "local_per_pupil / 2"}, "pass_through": 0, "paid_by": "state"}
    policies = {
        "subsidy": {"kind": "subsidy"},
        "housing": {"kind": "housing"},
        "tax swap": GRANT | swap,
        "late": GRANT | {"schedule": [0, 0, 1]},
        "late part": {"kind": "combination", "parts": [GRANT | {"schedule": [0, 1]}, {"kind": "subsidy"}]},
    }
    study = sg.study(economy, policies)
    assert not study.first_years().to_numpy().any()
    assert study.amounts().loc["college_entrants"].abs().min() > 0
    for answer in create_answers(study).values():
        assert "no more or fewer children to college in the first 13 years" in answer.describe_timing()


@pytest.mark.parametrize(
    ("policy", "compute_funding"),
    [
        (GRANT | {"paid_by": "state"}, lambda funding, _: funding + 1000),
        (GRANT | {"schedule": [0.5, 1, 0]}, lambda funding, _: funding + 500),
        ({"kind": "grant", "floor": 14000}, lambda funding, _: np.maximum(funding, 14000)),
        ({"kind": "equalization"}, lambda funding, pupils: np.average(funding, weights=pupils)),
    ],
)
def test_first_years_match_calculation_from_data(data, economy, policy, compute_funding):
    study, pupils = sg.study(economy, {"a": policy}), data.neighborhoods["students"].to_numpy()
    funding = data.neighborhoods[list(FUNDING)].to_numpy().sum(1) / pupils
    rate, children = study.baseline.college_rate, study.baseline.children
    cohort = pupils / 13 * children / children.sum(0)
    shift = np.outer([0.8, 0.49], np.log(compute_funding(funding, pupils) / funding)) / 0.32
    expected = [(cohort * (expit(logit(rate) + shift * year / 13) - rate)).sum() for year in range(1, 14)]
    assert_allclose(study.first_years().loc["a"], expected, rtol=1e-7)
    assert_allclose(create_answers(study)["a"].first_years.iloc[-1, :13], expected, rtol=1e-7)
    entrants = study.by_neighborhood().query("scenario == 'baseline'")["college_entrants"]
    assert_allclose(entrants, (cohort * rate).sum(0), rtol=1e-9)
    assert study.explain().loc["a"].sum() == pytest.approx(
        study.amounts().loc["college_entrants", "a"], abs=1e-6
    )


def test_funding_rules_reproduce_equilibrium_funding(economy):
    parts = [
        {"kind": "equalization", "strength": 0.4},
        {"kind": "equalization", "states": ["02"], "strength": 0.5},
    ]
    parts += [
        GRANT | {"paid_by": "state"},
        {"kind": "taxes", "state": 0.001},
        {"kind": "grant", "floor": 14500},
    ]
    with pytest.warns(sg.SpatialWarning, match="cancel"):
        reform = sg.study(economy, {"a": {"kind": "combination", "parts": parts}})["a"]
    assert_allclose(compute_funding_at_baseline(reform, reform.economy), reform.funding, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The horizon is too short")
def test_transition_first_years_use_generation_one(economy):
    baseline = sg.solve(economy)
    path = sg.transition([economy, economy, sg.policies.grant(economy, baseline, 1000)], baseline, 40)
    assert "no more or fewer children to college in the first 13 years" in " ".join(str(path).split())
