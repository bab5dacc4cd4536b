"""Results under alternative assumptions, and the model options that define them."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg

STATE = {"states": ["02"]}
AID = {"kind": "grant", "amount": {"formula": "local_per_pupil / 10"}, "paid_by": "state", "where": STATE}
HOUSING = {"kind": "housing", "unit_cost": 0.7}
POLICIES = {
    "aid": AID,
    "floor": {"kind": "grant", "floor": 11000},
    "both": {"kind": "combination", "parts": [HOUSING, AID]},
    "function": lambda economy, baseline: sg.policies.taxes(economy, baseline, rent=-0.01, where=STATE),
}
HALF_PASS_THROUGH_POLICIES = {
    "aid": AID | {"pass_through": 0.5},
    "both": {"kind": "combination", "parts": [HOUSING, AID | {"pass_through": 0.5}]},
}
SOLVE = "spatial_ge.analysis.assumptions.solve"


@pytest.fixture
def solve_calls(monkeypatch):
    """The keyword arguments of each solve under an alternative assumption."""
    calls = []

    def record_solve(*arguments, **options):
        calls.append(options)
        return sg.solve(*arguments, **options)

    monkeypatch.setattr(SOLVE, record_solve)
    return calls


def build_expected_variants(options, policies):
    """Build, by assumption, the options of `calibrate` and the policies of an equivalent study."""
    is_elastic = options.get("elastic_housing", False)
    overrides = {
        "as asked": {},
        "fixed housing" if is_elastic else "elastic housing": {"elastic_housing": not is_elastic},
    }
    if options["baseline"] == "data":
        overrides["school_effect 2.8"] = {"school_effect": 2.8}
        overrides |= {f"local_ownership {share}": {"local_ownership": share} for share in (0, 0.65, 1)}
    grants = {name: policy for name, policy in HALF_PASS_THROUGH_POLICIES.items() if name in policies}
    variants = {assumption: (options | override, policies) for assumption, override in overrides.items()}
    return variants | {"pass_through 0.5": (options, grants)}


@pytest.mark.parametrize(
    ("options", "policies"),
    [
        ({"baseline": "data"}, POLICIES),
        (
            {"baseline": "data", "local_ownership": 0.3, "elastic_housing": True, "peer_effects": "low"},
            POLICIES,
        ),
        ({"baseline": "paper"}, {"aid": AID}),
    ],
)
def test_each_assumption_matches_recalibrated_study(small_data, options, policies, solve_calls):
    table = sg.study(sg.calibrate(small_data, **options), policies).assumptions(STATE)
    assert 0 < len(solve_calls) <= 5 + 6 * len(policies)
    variants = build_expected_variants(options, policies)
    assert set(table.index) == {
        (name, assumption) for assumption, (_, names) in variants.items() for name in names
    }
    for assumption, (variant_options, variant_policies) in variants.items():
        expected = sg.study(sg.calibrate(small_data, **variant_options), variant_policies).for_places(STATE)
        pd.testing.assert_frame_equal(
            table.xs(assumption, level="assumption"),
            expected.drop("baseline"),
            rtol=2e-5,
            atol=1e-7,
            check_names=False,
        )
    is_omitted = any(
        re.match(r'school_effect 2.8.*baseline = "data"', text) for text in table.attrs["left_out"]
    )
    assert is_omitted == (options["baseline"] == "paper")

    entrants = table.loc["aid", "college_entrants_change"]
    (note,) = [note for note in table.attrs["notes"] if "“aid”" in note]
    numbers = [float(number) for number in re.findall(r"[+-][\d.]*\d", note)[:3]]
    assert numbers == pytest.approx([entrants.min(), entrants.max(), entrants["as asked"]], abs=0.5)
    assert ("as strongly as the published evidence" in note) == (options["baseline"] == "data")


def test_pickled_study_omits_variants_of_policy_function(places_baseline):
    study = pickle.loads(pickle.dumps(sg.study(places_baseline.economy, {"tax cut": POLICIES["function"]})))
    assert re.search("“tax cut”.*function", study.assumptions().attrs["left_out"][0])


def test_unconverged_variant_is_omitted_and_others_remain(places_baseline, monkeypatch):
    def solve_with_one_failure(economy, *arguments, **options):
        should_fail = economy.local_ownership == 1 and economy.pupil_grant.any()
        return sg.solve(economy, *arguments, **options | ({"max_sweeps": 2} if should_fail else {}))

    monkeypatch.setattr(SOLVE, solve_with_one_failure)
    table = sg.study(places_baseline.economy, {"aid": AID}).assumptions(STATE)
    (omission,) = table.attrs["left_out"]
    assert re.match(r"local_ownership 1 .*“aid”.*max_sweeps=2", omission)
    assert len(table) == 6


def test_assumptions_do_not_mutate_study(places_baseline, tmp_path):
    study = sg.study(places_baseline.economy, {"aid": AID})
    expected = (study.summary(), str(study))
    study.assumptions(STATE)
    sg.write_report(study, tmp_path / "report.html", assumptions=True)
    assert (study.summary(), str(study)) == expected
    assert "Under other assumptions, “aid” changes" in (tmp_path / "report.html").read_text()


def test_assumptions_inherit_and_override_solver_options(places_baseline, solve_calls):
    study = sg.study(places_baseline.economy, {"aid": AID}, tol=1e-7, max_sweeps=900)
    assert len(study.assumptions()) == 7
    assert {(options["tol"], options["max_sweeps"]) for options in solve_calls} == {(1e-7, 900)}
    assert any("max_sweeps=2" in omission for omission in study.assumptions(max_sweeps=2).attrs["left_out"])
    with pytest.raises(sg.InputError, match=r"tol.*-1"):
        study.assumptions(tol=-1)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"baseline": "paper", "school_effect": 2.8}, r"school_effect.*baseline"),
        ({"baseline": "paper", "local_ownership": 0.5}, r"local_ownership.*baseline"),
        ({"baseline": "data", "local_ownership": 1.5}, r"local_ownership.*1"),
        (
            {"baseline": "data", "school_effect": 2.8, "gamma": [1, 1]},
            r"school_effect.*gamma|gamma.*school_effect",
        ),
        ({"baseline": "data", "school_effect": 80}, r"gamma.*80|80.*gamma"),
    ],
)
def test_inapplicable_model_option_raises_input_error(small_data, options, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.calibrate(small_data, **options)


def test_arguments_override_dataset_defaults(small_data, tmp_path):
    sg.write_dataset(small_data, tmp_path / "data")
    with (tmp_path / "data" / "dataset.toml").open("a") as file:
        file.write('\n[model]\nbaseline = "data"\nlocal_ownership = 0.4\n')
    data = sg.read_dataset(tmp_path / "data")
    assert sg.calibrate(data).local_ownership == 0.4
    assert sg.estimate(data).economy.local_ownership == 0.4
    assert sg.calibrate(data, local_ownership=0).local_ownership == 0
    with pytest.warns(sg.SpatialWarning, match=r"local_ownership ?= ?0.4"):
        assert sg.calibrate(data, baseline="paper").places.data_baseline is None
    sweep = sg.sweep(data, {"local_ownership": [0.0, 1.0], "aid.pass_through": [0.0, 1.0]}, {"aid": AID})
    assert len(np.unique(sweep["output_pct"].round(7))) == 4


def test_cautions_name_only_affected_policies(places_baseline):
    policies = {
        "small": AID,
        "swap": AID | {"pass_through": 0},
        "large": {"kind": "grant", "amount": 3000},
        "everywhere": {"kind": "taxes", "rent": 0.001},
    }
    study = sg.study(places_baseline.economy, policies)
    extrapolation_caution, ownership_caution = study.cautions()
    table = study.by_neighborhood().set_index("scenario")
    pupil_count = table.loc["baseline", "pupils"].to_numpy() @ (
        table.loc["large", "funding_pct"].to_numpy() > 20
    )
    assert extrapolation_caution.startswith(
        f"“large” moves funding by over 20% for {pupil_count:,.0f} pupils"
    )
    assert ownership_caution.startswith("The answer for “swap” depends on who owns the housing")
