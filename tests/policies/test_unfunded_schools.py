"""A school with no funding is an InputError: alone, in a combination, in a transition and in a search."""

import jax
import numpy as np
import pytest

import spatial_ge as sg
from spatial_ge.model.core.government import compute_top_ups
from spatial_ge.policies.kinds import coerce_policy

pytestmark = pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")
STATE = {"states": ["S1"]}
ERROR_PATTERN = r"no funding.* neighborhood 'N\d+'"


def build_grant(amount, **options):
    return {"kind": "grant", "amount": amount, "where": STATE, **options}


def combine_policies(*parts):
    return {"kind": "combination", "parts": list(parts)}


@pytest.fixture(scope="module")
def baseline(synthetic_baseline):
    return synthetic_baseline


@pytest.fixture(scope="module")
def infeasible_economy(baseline):
    """An economy in which funding is positive at the baseline's population, but not in the steady state."""
    return sg.policies.grant(baseline.economy, baseline, -6700, where=STATE)


@pytest.mark.parametrize(
    "policy",
    [
        build_grant(-6700),
        build_grant({"formula": "-funding_per_pupil"}, where=["N03"]),
        combine_policies(build_grant(1), build_grant(-12_000)),
        combine_policies(build_grant(-3400), combine_policies(build_grant(-3400))),
        combine_policies({"kind": "equalization"}, build_grant(-30_000)),
        combine_policies(
            build_grant({"formula": "-state_per_pupil - federal_per_pupil"}),
            {"kind": "taxes", "state": -0.01},
        ),
    ],
)
def test_study_rejects_policy_that_leaves_school_unfunded(baseline, policy):
    with pytest.raises(sg.InputError, match=ERROR_PATTERN):
        sg.study(baseline.economy, {"cut": policy})


def test_cut_is_accepted_if_floor_or_later_part_restores_funding(baseline):
    floor = {"kind": "grant", "floor": 5000}
    policies = {
        "floor first": combine_policies(floor, build_grant(-12_000)),
        "floor last": combine_policies(build_grant(-12_000), floor),
        "offset": combine_policies(build_grant(-12_000), build_grant(12_000)),
    }
    study, money_unit = sg.study(baseline.economy, policies), baseline.economy.money_unit
    assert study["floor first"].funding.min() * money_unit == pytest.approx(5000)
    assert study["floor last"].funding == pytest.approx(study["floor first"].funding)
    assert study["offset"].funding == pytest.approx(baseline.funding)


def test_floor_of_zero_pays_no_top_up():
    federal_top_up, state_top_up = compute_top_ups(np.array([[0.0, 2.0], [0.0, 0.0]]), np.array([-1.0, -1.0]))
    assert (federal_top_up.tolist(), state_top_up.tolist()) == ([0, 3], [0, 0])


def test_solve_raises_or_reports_failure(baseline, infeasible_economy, x64):
    for start in (baseline, None):
        with pytest.raises(sg.InputError, match=ERROR_PATTERN):
            sg.solve(infeasible_economy, start)
    for result in (sg.solve(infeasible_economy, throw=False), jax.jit(sg.solve)(infeasible_economy)):
        assert not result.converged
        assert np.isnan(result.output)
    with pytest.raises(sg.InputError, match=ERROR_PATTERN):
        jax.grad(lambda economy: sg.solve(economy).output)(infeasible_economy)


def test_transition_rejects_unfunded_generation(baseline, infeasible_economy, x64):
    economy = baseline.economy
    with pytest.raises(sg.InputError, match=ERROR_PATTERN):
        coerce_policy(build_grant(-12_000, schedule=[0, 1, 0])).build_economies(baseline)
    with pytest.raises(sg.InputError, match=ERROR_PATTERN):
        sg.transition(infeasible_economy, baseline, 8)
    larger_cut = economy.replace(pupil_grant=2 * infeasible_economy.pupil_grant)
    with pytest.raises(sg.InputError, match=f"{ERROR_PATTERN}.* generation 2"):
        sg.transition([economy, larger_cut, economy], baseline, 8)

    def compute_path(pupil_grant):
        path = sg.transition([economy, economy.replace(pupil_grant=pupil_grant), economy], baseline, 8)
        return path.converged, path.path.output

    converged, output = jax.jit(compute_path)(larger_cut.pupil_grant)
    assert not converged
    assert np.isnan(output).all()


def test_sweep_marks_infeasible_points_as_failed(synthetic_data):
    result = sg.sweep(
        synthetic_data, {"cut.amount": [-1000.0, -6700.0, -12_000.0]}, {"cut": build_grant(-1000)}
    )
    assert result["failed"].values.ravel().tolist() == [False, True, True]
    assert np.isnan(result["output_pct"].values.ravel()).tolist() == [False, True, True]


@pytest.mark.parametrize("method", ["derivatives", "draws"])
def test_uncertainty_rejects_infeasible_policy(synthetic_data, method):
    with pytest.raises(sg.InputError, match=ERROR_PATTERN):
        sg.uncertainty(synthetic_data, {"sigma_n": 0.01}, {"cut": build_grant(-6700)}, method=method, draws=8)


def test_optimize_rejects_infeasible_economy(infeasible_economy):
    with pytest.raises(sg.InputError, match=ERROR_PATTERN):
        sg.optimize(infeasible_economy, budget=1e6, starts=1)


def test_solve_rejects_economy_without_school_taxes(small_economy):
    with pytest.raises(sg.InputError, match=r"no funding.*'01001'"):
        sg.solve(small_economy.replace(federal_tax=0, state_tax=0, rent_tax=0))
