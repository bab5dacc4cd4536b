"""The estimation of sigma_n from a panel."""

import dataclasses

import numpy as np
import pandas as pd
import pyarrow
import pytest
from linearmodels.iv import IV2SLS

import spatial_ge as sg
from spatial_ge.calibration.gravity import estimate_gravity

REGRESSOR = "change_in_log_real_income"


@pytest.fixture
def panel(small_data):
    return sg.demo_panel(small_data, seed=3)


def estimate_sigma_n(data, panel):
    """Run the step, and return the row of sigma_n in the table of parameters."""
    return sg.estimate(data, "sigma_n", panel=panel).parameters.loc["sigma_n"]


def build_pair_table(data, panel):
    """Build the uncollapsed table, with a row for each origin, neighborhood, education and period."""
    blocks, ids = [], data.markets["market"]
    for education, alpha in [("low", 0.34), ("high", 0.33)]:
        for period, flows in panel["flows"].groupby("period"):
            flows = flows[["origin", "destination"]].assign(flow=flows[f"flow_{education}_nonparent"])
            kernel = pd.DataFrame(
                estimate_gravity(dataclasses.replace(data, flows=flows)).kernel[0], ids, ids
            )
            flows["share"] = flows["flow"] / flows.groupby("origin")["flow"].transform("sum")
            flows["cost"] = [
                -np.log(kernel.loc[pair]) for pair in zip(flows.origin, flows.destination, strict=True)
            ]
            local = panel["neighborhoods"].query("period == @period")
            local = local.merge(data.neighborhoods[["neighborhood", "market"]]).merge(panel["markets"])
            adults = local[f"pop_{education}_nonparent"]
            local["within"] = adults / adults.groupby(local["market"]).transform("sum")
            rows = flows[flows["flow"] > 0].merge(local, left_on="destination", right_on="market")
            rows["y"] = np.log(rows["share"] * rows["within"]) + rows["cost"]
            rows["x"] = np.log(rows[f"wage_{education}"] / rows["rent"] ** alpha)
            blocks.append(rows.assign(education=education, period=period))
    table = pd.concat(blocks, ignore_index=True)
    table[["y", "x"]] = table.groupby(["education", "origin", "neighborhood"])[["y", "x"]].diff()
    table = table.merge(sg.shift_share(panel["industries"], group="education")).merge(panel["regulation"])
    return table.assign(product=table["shift_share"] * table["regulation"]).dropna(subset="y")


def test_collapsed_regression_matches_linearmodels_on_all_pairs(small_data, panel):
    table = build_pair_table(small_data, panel)
    effects = pd.get_dummies(table.groupby(["education", "period", "origin"]).ngroup(), dtype=float)
    model = IV2SLS(
        table["y"], effects.add_prefix("o"), table["x"], table[["shift_share", "regulation", "product"]]
    )
    expected = model.fit(cov_type="clustered", clusters=pd.factorize(table["market"])[0])

    calibration = sg.estimate(small_data, "sigma_n", panel=panel)
    actual, error = calibration.regressions["sigma_n"], expected.std_errors["x"] * np.sqrt(12 / 11)
    assert actual.rows_used == len(table)
    assert "only 12 markets" in calibration.notes[-1]
    assert actual.coef[REGRESSOR] == pytest.approx(expected.params["x"], rel=1e-8)
    assert actual.se[REGRESSOR] == pytest.approx(error, rel=1e-6)
    assert calibration.parameters.loc["sigma_n", "se"] == pytest.approx(
        error / expected.params["x"] ** 2, rel=1e-6
    )


def test_estimate_is_invariant_to_file_formatting(small_data, panel, tmp_path):
    for name, table in panel.items():
        table = table.sample(frac=1, random_state=0).replace({"period": {1990: 9, 2000: 10, 2010: 11}})
        for column in {"neighborhood", "market", "origin"} & set(table):
            table[column] = table[column].astype(int)
        table.rename(columns=str.upper).to_csv(
            tmp_path / f"{name.title()}.csv", sep=";", decimal=",", index=False
        )
    assert estimate_sigma_n(small_data, tmp_path)["value"] == pytest.approx(
        estimate_sigma_n(small_data, panel)["value"], rel=1e-8
    )


def test_two_periods_without_regulation_identify_sigma_n(exact_data):
    panel = sg.demo_panel(exact_data, 0.3, noise=0)
    panel = {name: table.query("period > 1990") for name, table in panel.items() if name != "regulation"}
    with pytest.warns(sg.SpatialWarning, match="regulation"):
        assert estimate_sigma_n(exact_data, panel)["value"] == pytest.approx(0.3, abs=1e-8)


def test_incomplete_neighborhoods_are_dropped_with_warning(exact_data):
    panel = sg.demo_panel(exact_data, 0.3, noise=0)
    panel["markets"].loc[0, "wage_low"] = np.nan
    with pytest.warns(sg.SpatialWarning, match="wages.*'01001'"):
        assert estimate_sigma_n(exact_data, panel)["value"] == pytest.approx(0.3, abs=1e-8)


def test_one_year_flows_are_chained(small_data, panel):
    five_year = estimate_sigma_n(small_data, panel)["value"]
    one_year = estimate_sigma_n(small_data, panel | {"flows": panel["flows"].assign(years=1)})["value"]
    annual = dataclasses.replace(small_data, flow_years=1)
    assert (
        estimate_sigma_n(annual, panel | {"flows": panel["flows"].drop(columns="years")})["value"] == one_year
    )
    assert one_year != pytest.approx(five_year, rel=1e-3)


def test_sparse_flows_emit_warning(small_data, panel):
    columns = ["flow_low_nonparent", "flow_high_nonparent"]
    flows = panel["flows"]
    flows[columns] = (
        np.random.default_rng(0).poisson(flows[columns] / 100)
        + (flows.origin == flows.destination).to_numpy()[:, None]
    )
    with pytest.warns(sg.SpatialWarning, match=r"\d+% of the pairs"):
        estimate_sigma_n(small_data, panel)


def test_negative_slope_keeps_published_value(small_data, panel):
    panel["markets"][["wage_low", "wage_high"]] **= -1
    panel["neighborhoods"]["rent"] **= -1
    with pytest.warns(sg.SpatialWarning, match="sigma_n is not estimated"):
        row = estimate_sigma_n(small_data, panel)
    assert (row["value"], row["source"]) == (0.25, "published")


@pytest.mark.parametrize(
    ("name", "corrupt", "pattern"),
    [
        ("neighborhoods", lambda table: table.query("period == 2010"), "neighborhoods.*'period'.*'2010'"),
        (
            "neighborhoods",
            lambda table: pd.concat([table, table[:1]]),
            "neighborhoods.*'01001'.*'neighborhood'",
        ),
        ("neighborhoods", lambda table: table.assign(rent=-table["rent"]), "neighborhoods.*'rent'.*negative"),
        (
            "neighborhoods",
            lambda table: table.assign(neighborhood="x" + table["neighborhood"]),
            "'neighborhood'.*'x01001'",
        ),
        ("markets", lambda table: table.drop(columns="wage_low"), "markets.*wage_low"),
        ("markets", lambda table: table.query("period > 1990"), "markets.*'period'.*'1990'"),
        ("flows", lambda table: table.query("origin != destination"), "sigma_n.*stayers"),
        (
            "flows",
            lambda table: table.drop(columns="flow_low_nonparent"),
            "flows.*'flow_low_nonparent'.*'flow'",
        ),
        ("flows", lambda table: table.assign(years=3), "flows.*'years'"),
        (
            "industries",
            lambda table: table.replace({"high": "college"}),
            "industries.*'college'.*'education'",
        ),
        ("industries", lambda table: table.assign(wage=np.nan), "industries.*'wage'"),
    ],
)
def test_invalid_table_raises_error_naming_table_and_column(small_data, panel, name, corrupt, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        estimate_sigma_n(small_data, panel | {name: corrupt(panel[name])})


def test_missing_or_unused_panel_raises_input_error(small_data, panel, tmp_path):
    for source, pattern in [
        (None, "sigma_n.*panel"),
        (tmp_path, "'neighborhoods'"),
        (3, "panel.*int"),
    ]:
        with pytest.raises(sg.InputError, match=pattern):
            estimate_sigma_n(small_data, source)
    with pytest.raises(sg.InputError, match=r"panel.*'sigma_n'"):
        sg.estimate(small_data, panel=panel)


def test_panel_of_arrow_tables_gives_same_estimate(small_data, panel):
    arrow_panel = {name: pyarrow.table(table) for name, table in panel.items()}
    assert estimate_sigma_n(small_data, arrow_panel)["value"] == estimate_sigma_n(small_data, panel)["value"]
