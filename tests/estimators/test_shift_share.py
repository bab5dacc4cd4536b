"""Shift-share instruments against their definition, and the validation of their input."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spatial_ge as sg

KEYS = ["market", "education", "period"]


@pytest.fixture
def industries():
    rng = np.random.default_rng(0)
    levels = [["01", "02", "03", "04", "05"], ["low", "high"], [1990, 2000, 2010], list("abc")]
    table = pd.MultiIndex.from_product(levels, names=[*KEYS, "industry"]).to_frame(index=False)
    table[["employment", "wage"]] = rng.lognormal(size=(len(table), 2))
    return table.sample(frac=0.92, random_state=1)


def compute_expected_instrument(table, market, education, period, base, growth, leave_out):
    table = table[table["education"] == education]
    own_rows = table[(table["market"] == market) & (table["period"] == base)]
    others = table[table["market"] != market] if leave_out else table

    def compute_level(industry, year):
        rows = others[(others["industry"] == industry) & (others["period"] == year)]
        return (
            np.average(rows["wage"], weights=rows["employment"])
            if growth == "wage"
            else rows["employment"].sum()
        )

    shifts = [
        np.log(compute_level(name, period) / compute_level(name, period - 10))
        for name in own_rows["industry"]
    ]
    return np.average(shifts, weights=own_rows["employment"])


@pytest.mark.parametrize(
    ("base", "growth", "leave_out"),
    [("first", "wage", True), ("previous", "employment", True), (2000, "wage", False)],
)
def test_shift_share_matches_definition(industries, base, growth, leave_out):
    shocks = sg.shift_share(industries, group="education", base=base, growth=growth, leave_out=leave_out)
    assert list(shocks.columns) == [*KEYS, "shift_share"] and len(shocks) == 20
    for market, education, period, shock in shocks.itertuples(index=False):
        year = {"first": 1990, "previous": period - 10}.get(base, base)
        assert shock == approx(
            compute_expected_instrument(industries, market, education, period, year, growth, leave_out)
        )


def test_instrument_excludes_own_market_of_any_size(industries):
    before = sg.shift_share(industries, group="education")
    own_rows = industries["market"] == "03"
    industries.loc[own_rows, "employment"] *= 1e15
    industries.loc[own_rows & (industries["period"] > 1990), "wage"] *= 7
    is_unchanged = np.isclose(
        before["shift_share"], sg.shift_share(industries, group="education")["shift_share"]
    )
    assert is_unchanged[before["market"] == "03"].all() and not is_unchanged.all()


def test_numeric_string_periods_sort_numerically(industries):
    text = industries.assign(period=industries["period"].map({1990: "9", 2000: "10", 2010: "11"}))
    expected = sg.shift_share(industries, group="education")["shift_share"]
    pd.testing.assert_series_equal(sg.shift_share(text, group="education")["shift_share"], expected)


def test_industry_unique_to_one_market_warns():
    rows = [("A", "farm", 1, 1, 1), ("A", "mine", 1, 3, 1), ("B", "farm", 1, 1, 1), ("C", "port", 1, 1, 1)]
    rows += [
        ("A", "farm", 2, 1, 3),
        ("A", "mine", 2, 3, 9),
        ("B", "farm", 2, 1, 2),
        ("C", "port", 2, 0, None),
    ]
    table = pd.DataFrame(rows, columns=["market", "industry", "period", "employment", "wage"])
    with pytest.warns(sg.SpatialWarning) as caught:
        shocks = sg.shift_share(table).set_index("market")["shift_share"]
    assert shocks.to_dict() == approx({"A": np.log(2), "B": np.log(3)})
    assert "2 cases" in str(caught[0].message) and "market 'C'" in str(caught[1].message)


@pytest.mark.parametrize(
    ("overrides", "options", "pattern"),
    [
        ({}, {"group": None}, "'market'.*'industry', 'period'"),
        ({"employment": -1}, {}, "'employment'.*-1"),
        ({"wage": np.nan}, {}, "'wage'.*nan"),
        ({"industry": None}, {}, "'industry'.*None"),
        ({}, {"base": 1980}, "base.*1990, 2000, 2010.*1980"),
        ({}, {"wage": "pay"}, "'pay'"),
    ],
)
def test_invalid_input_error_names_column_and_value(industries, overrides, options, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.shift_share(industries.assign(**overrides), **{"group": "education"} | options)


QUARTERS = ["Q3 2019", "Q4 2019", "Q1 2020"]
EXPECTED_IN_A = [0.0304646, -0.1656712]


def build_employment_table(periods=QUARTERS):
    """Build the employment of two industries in three markets and three `periods`, with the rows in reverse order."""
    employment = [
        [[100, 110, 130], [300, 280, 200]],
        [[200, 260, 300], [100, 90, 60]],
        [[50, 80, 90], [400, 380, 300]],
    ]
    index = pd.MultiIndex.from_product(
        [list("abc"), ["farms", "mills"], periods], names=["market", "industry", "period"]
    )
    return pd.DataFrame({"employment": np.ravel(employment)}, index).reset_index()[::-1]


def append_total(table, column, label, multiplier=1):
    """Append rows in which `column` is `label`, and employment is `multiplier` times the sum of the other rows."""
    keys = [key for key in ("market", "industry", "period") if key != column]
    totals = (multiplier * table.groupby(keys)["employment"].sum()).reset_index()
    return pd.concat([table, totals.assign(**{column: label})])


def compute_instrument_in_a(table):
    return sg.shift_share(table, growth="employment").query("market == 'a'")["shift_share"].tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "periods",
    [
        QUARTERS,
        ["2019Q3", "2019Q4", "2020Q1"],
        ["2019m9", "2019m10", "2020m1"],
        ["9/2019", "12/2019", "3/2020"],
        ["2019-09-30", "2019-12-31", "2020-03-31"],
        ["1998-99", "1999-00", "2000-01"],
        ["wave 9", "wave 10", "Wave 11"],
    ],
)
def test_text_periods_sort_chronologically(periods, dtype):
    table = build_employment_table(periods).astype({"period": dtype})
    assert compute_instrument_in_a(table) == approx(EXPECTED_IN_A, abs=1e-7)


@pytest.mark.parametrize(
    "periods",
    [
        ["pre", "during", "post"],
        ["Nov 2019", "Dec 2019", "Jan 2020"],
        ["01/11/2019", "01/12/2019", "01/01/2020"],
        ["Q3 19", "Q4 19", "Q1 20"],
        ["FY98", "FY99", "FY00"],
        ["98", "99", "00"],
        [2019, 2020, "Total"],
    ],
)
def test_ambiguous_periods_require_ordered_categorical(periods):
    table = build_employment_table(periods)
    for dtype in (object, "category"):
        with pytest.raises(sg.InputError, match=r"'period'.*ordered=True"):
            compute_instrument_in_a(table.astype({"period": dtype}))
    table["period"] = pd.Categorical(table["period"], periods, ordered=True)
    assert compute_instrument_in_a(table) == approx(EXPECTED_IN_A, abs=1e-7)


@pytest.mark.parametrize(
    ("column", "label", "multiplier"),
    [
        ("industry", "Total, all industries", 1),
        ("industry", "All industries", 1.2),
        ("industry", "10", 1),
        ("market", "U.S. TOTAL", 1),
        ("market", "Nationwide", 30),
        ("market", "United States", 1),
    ],
)
def test_total_is_dropped_with_warning(column, label, multiplier):
    table = append_total(build_employment_table(), column, label, multiplier)
    with pytest.warns(sg.SpatialWarning, match=f"'{column}'.*'{label}'"):
        assert compute_instrument_in_a(table) == approx(EXPECTED_IN_A, abs=1e-7)


def test_totals_of_markets_and_industries_are_both_dropped():
    table = append_total(append_total(build_employment_table(), "market", "00"), "industry", "Total")
    with pytest.warns(sg.SpatialWarning) as caught:
        result = sg.shift_share(table, growth="employment")
    assert len(caught) == 2
    pd.testing.assert_frame_equal(result, sg.shift_share(build_employment_table(), growth="employment"))


def test_subtotal_raises_input_error():
    table = append_total(build_employment_table(), "industry", "Total private", 0.8)
    with pytest.raises(sg.InputError, match=r"'industry'.*'Total private'"):
        compute_instrument_in_a(table)


@pytest.mark.filterwarnings("error")
def test_labels_and_values_that_resemble_totals_are_kept():
    table = build_employment_table().replace({"farms": "All other industries", "b": "Totalán"})
    assert compute_instrument_in_a(table) == approx(EXPECTED_IN_A, abs=1e-7)
    # The third market equals the sum of the other two only because all three are proportional.
    one_market = table.query("market == 'a'")
    sizes = {"a": 1, "b": 1, "c": 2}
    proportional = [
        one_market.assign(market=name).eval(f"employment = {size} * employment")
        for name, size in sizes.items()
    ]
    assert set(sg.shift_share(pd.concat(proportional), growth="employment")["market"]) == set(sizes)
