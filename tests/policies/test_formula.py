"""Formulas evaluate as NumPy arithmetic, and any other text raises `InputError`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spatial_ge as sg
from spatial_ge.policies.formula import evaluate_formula

STATE = {"states": ["01"]}
POVERTY = np.random.default_rng(0).uniform(0.05, 0.4, 40)


@pytest.fixture(scope="module")
def baseline(solve_with_columns):
    """The column `incomplete` equals `child_poverty`, but is missing in the first neighborhood, in state 02."""
    return solve_with_columns(
        child_poverty=POVERTY, incomplete=[np.nan, *POVERTY[1:]], household_income=2e4 / POVERTY
    )


def draw_formula(rng, variables, depth):
    """Draw a formula over `variables` that is at most `depth` levels deep. Return its text and its NumPy value."""
    if depth == 0:
        name, number = rng.choice([*variables, "number"]), rng.integers(1, 40) / 8
        return (name, variables[name]) if name in variables else (str(number), np.full(40, number))
    (a, x), (b, y), (c, z) = (draw_formula(rng, variables, rng.integers(depth)) for _ in range(3))
    values_by_text = {
        f"({a} + {b} * {c})": x + y * z,
        f"({a} - {b} - {c})": x - y - z,
        f"(-{a} ** 2 / (1 + abs({b})))": -(x**2) / (1 + np.abs(y)),
        f"min({a}, {b}, {c})": np.min([x, y, z], axis=0),
        f"max({a}, sqrt(abs({b})))": np.maximum(x, np.sqrt(np.abs(y))),
        f"log(1 + exp(-abs({a})))": np.log(1 + np.exp(-np.abs(x))),
        f"({a} if {b} > 1.01 or not {c} < 0.21 else {c})": np.where((y > 1.01) | ~(z < 0.21), x, z),
        f"(0.11 < {a} <= 2.01 and {b} != 7.77)": ((x > 0.11) & (x <= 2.01)) * 1.0,
        f"national_mean({a})": np.full(40, np.average(x, weights=variables["pupils"])),
    }
    text = rng.choice(list(values_by_text))
    return text, values_by_text[text]


@pytest.mark.quick
def test_random_formulas_match_numpy(baseline):
    table, rng = baseline.economy.places.neighborhoods, np.random.default_rng(0)
    variables = {
        "child_poverty": POVERTY,
        "pupils": baseline.pupils.sum(0) * baseline.economy.pupil_unit,
        "local_per_pupil": (table["funding_local"] / table["students"]).to_numpy(),
        "college_rate_low": baseline.college_rate[0],
    }
    for _ in range(200):
        text, expected = draw_formula(rng, variables, 3)
        assert_allclose(evaluate_formula(text, baseline), expected, rtol=1e-6, atol=1e-7, err_msg=text)


@pytest.mark.filterwarnings("error")
def test_random_text_evaluates_or_raises_input_error(baseline):
    names = ["pupils", "incomplete", "min", "state_mean", "None", "__class__"]
    keywords = ["if", "else", "and", "not", "lambda", "in", "is", "for"]
    tokens = [*names, *keywords, *"()(),.+-*/<>=! 019ej_'[]{}:;@\\\n\0é²", "**", "1e308", " "]
    tokens += [f"{token} " for token in tokens]
    rng, valid_count = np.random.default_rng(1), 0
    for length, indices in zip(
        rng.integers(8, size=20_000), rng.integers(len(tokens), size=(20_000, 7)), strict=True
    ):
        try:
            values = evaluate_formula("".join(tokens[index] for index in indices[:length]), baseline)
        except sg.InputError as error:
            assert "formula" in str(error)
        else:
            assert values.shape == (40,)
            valid_count += 1
    assert valid_count > 100


@pytest.mark.parametrize(
    ("formula", "pattern"),
    [
        ("1000 * child_povrety", "'child_povrety'.*'child_poverty'"),
        ("__import__('os')", '"\'" at character 12'),
        ("pupils.real", r"'pupils\.real'"),
        ("open(1)", r"'open\(1\)'.*national_mean"),
        ("max(pupils)", "max .*2 arguments; got 1"),
        ("log(pupils, 2)", "log .*1 argument; got 2"),
        ("pupils // 2", "'pupils // 2'"),
        ("pupils ^ 2", r"'\^' at character 8.*\*\*"),
        ("5k", "'5k' at character 1"),
        ("12,000", "',' at character 3"),
        ("12, 5", "'12, 5'.*list"),
        ("max(0, 18,000 - funding_per_pupil)", "',' at character 10.*thousands"),
        ("min(pupils, 1,200.5)", "',' at character 14"),
        ("2 * (3 + ", "syntax.*character 5"),
        ("True", "'True'"),
        ("min(9 ** 9 ** 9, 5)", r"'9 \*\* 9 \*\* 9'.*float64"),
        pytest.param("9" * 400, "float64", id="long integer"),
        pytest.param("(" * 300 + "1" + ")" * 300, "depth of 150", id="nested parentheses"),
        pytest.param("-" * 1900 + "1", "depth of 150", id="nested negations"),
        pytest.param("1**" * 600 + "1", "depth of 150", id="nested powers"),
        pytest.param("1 + " * 500 + "1", "2,000.*2,001", id="long sum"),
        ("1000 * incomplete", "missing.*'01001'"),
        ("500 if incomplete > 0.2 else 0", "missing.*'01001'"),
        ("max(0, incomplete)", "missing.*'01001'"),
        ("1 / (pupils - pupils)", "finite; got inf"),
    ],
)
def test_invalid_formula_error_names_argument_and_cause(baseline, formula, pattern):
    with pytest.raises(sg.InputError, match=f"^amount.*{pattern}"):
        sg.policies.grant(baseline.economy, baseline, {"formula": formula})


@pytest.mark.parametrize(
    ("formula", "expected"), [("max(18, 100)", 100), ("max(0,1000)", 1000), ("max(1,50)", 50)]
)
def test_unambiguous_comma_separates_arguments(baseline, formula, expected):
    assert evaluate_formula(formula, baseline).tolist() == [expected] * 40


def test_long_sum_does_not_exceed_depth_limit(baseline):
    assert evaluate_formula("2*3-1+" * 330 + "1", baseline).tolist() == [5 * 330 + 1] * 40


def test_comparison_ignores_rounding_error(baseline):
    students = baseline.economy.places.neighborhoods["students"].to_numpy()
    for count in students:
        assert_array_equal(sg.policies.select(baseline, formula=f"pupils >= {count}"), students >= count)
        assert_array_equal(
            np.sign(evaluate_formula(f"{count} - pupils", baseline)), np.sign(count - students)
        )
    condition = "state_mean(0.3) == 0.3 and 1 < 1 + 1e-12 < exp(1000 * pupils)"
    assert evaluate_formula(condition, baseline).tolist() == [1] * 40


def test_missing_value_outside_where_is_ignored(baseline):
    def compute_grants(column):
        amount, where = (
            {"formula": f"1000 * {column} / state_mean({column})"},
            STATE | {"formula": f"{column} > 0"},
        )
        return sg.policies.grant(baseline.economy, baseline, amount, where=where).pupil_grant

    assert_array_equal(compute_grants("incomplete"), compute_grants("child_poverty"))


def test_select_rejects_formula_that_is_missing_or_not_boolean(baseline):
    with pytest.raises(sg.InputError, match=r"'incomplete > 0\.1'.*'01001'"):
        sg.policies.select(baseline, formula="incomplete > 0.1")
    with pytest.raises(sg.InputError, match=r"condition.*'child_poverty'"):
        sg.policies.select(baseline, formula="child_poverty")


def test_incidence_tables_exclude_missing_values(baseline):
    study = sg.study(baseline.economy, {"aid": {"kind": "grant", "amount": 100}})
    for build_table in (study.by_group, study.for_pupils, lambda column: study.fairness(poverty=column)):
        with pytest.warns(sg.SpatialWarning, match="1 neighborhood"):
            assert np.isfinite(build_table("incomplete").select_dtypes("number")).all(axis=None)
    with pytest.raises(sg.InputError, match="students"):
        study.for_pupils("students")
    for arguments in ({"poverty": "poor"}, {"where": ["01001"], "poverty": "incomplete"}):
        with pytest.warns(sg.SpatialWarning, match="poor_to_other"):
            assert list(study.fairness(**arguments)) == ["coefficient_of_variation", "gini", "range_ratio"]


@pytest.mark.parametrize(
    ("policy", "options", "argument", "scale"),
    [
        ("grant", {}, "floor", 50_000),
        ("grant", {"budget": 1e8}, "weights", 1),
        ("funding", {}, "weights", 1),
        ("housing", {}, "increase", 1),
        ("housing", {}, "unit_cost", 1),
    ],
)
def test_formula_matches_array_for_every_argument_by_place(baseline, policy, options, argument, scale):
    actual, expected = (
        getattr(sg.policies, policy)(baseline.economy, baseline, **options, **{argument: values})
        for values in ({"formula": f"{scale} * child_poverty"}, scale * POVERTY)
    )
    jax.tree.map(assert_array_equal, actual, expected)


def test_gradient_through_formula_pass_through_and_ownership_matches_differences(baseline, x64):
    amount = {
        "formula": "log(incomplete * tax_base_per_pupil) * state_mean(incomplete * local_per_pupil) / 10"
    }

    def compute_entrants(parameters):
        local_ownership, pass_through = parameters
        start = sg.solve(baseline.economy.replace(local_ownership=local_ownership), baseline)
        reform = sg.policies.grant(
            start.economy, start, amount, where=STATE, paid_by="state", pass_through=pass_through
        )
        return sg.amounts(start, sg.solve(reform, start))["college_entrants"]

    point = np.array([0.65, 0.5])
    with pytest.warns(sg.SpatialWarning, match="tax base is imputed"):
        expected = [
            (compute_entrants(point + step) - compute_entrants(point - step)) / 2e-3
            for step in 1e-3 * np.eye(2)
        ]
        assert_allclose(jax.grad(compute_entrants)(point), expected, rtol=1e-3)
