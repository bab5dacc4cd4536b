"""Reading options across entry points: policy files, replacement columns, proxies and mobility samples."""

import json

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.calibration.estimation.place_tables import read_neighborhood_columns
from spatial_ge.config import read_config
from spatial_ge.policies.kinds import coerce_policy
from spatial_ge.policies.place_values import resolve_place_values
from spatial_ge.policies.where import resolve_where


@pytest.fixture
def ids(small_data):
    return small_data.neighborhoods["neighborhood"].tolist()[:4]


@pytest.fixture
def write_grants(ids, tmp_path):
    def write_rows(*cells, header="neighborhood,name,amount", footer=""):
        rows = [f'{id_},Place {id_},"{cell}"' for id_, cell in zip(ids, cells, strict=False)]
        (tmp_path / "grants.csv").write_text("\n".join([header, *rows, footer]))
        return tmp_path / "grants.csv"

    return write_rows


@pytest.fixture
def workbook_path(ids, tmp_path):
    """A workbook with two sheets, each with a title, a composite id, a missing-value code and a total row."""
    workbook = openpyxl.Workbook()
    for year, factor in (("FY24", 1), ("FY25", 2)):
        sheet = workbook.create_sheet(year)
        rows = [
            [id_[:2], id_[2:], "A place", aid]
            for id_, aid in zip(ids, [700 * factor, -2, 300, 0], strict=True)
        ]
        for row in [
            ["State aid"],
            [],
            ["Area", "Code", "Name", "Aid"],
            *rows,
            [None, None, "STATE TOTALS", 5],
        ]:
            sheet.append(row)
    workbook.save(tmp_path / "aid.xlsx")
    return tmp_path / "aid.xlsx"


def test_grant_file_accepts_accounting_format_and_total_row(small_baseline, write_grants):
    file = write_grants("$1,234", "$500", " $-   ", "($34)", footer=",STATE TOTALS,1700")
    with pytest.warns(sg.SpatialWarning, match=r"total was left out \(row 6\)"):
        assert resolve_place_values(small_baseline, file, "amount")[:5].tolist() == [1234, 500, 0, -34, 0]
    weights = write_grants(0.2, 0, 0, 0.1, header="neighborhood,name,weight")
    assert resolve_place_values(small_baseline, weights, "weights")[:4].tolist() == [0.2, 0, 0, 0.1]


@pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")
@pytest.mark.parametrize(
    ("cells", "expected_hint", "options", "expected"),
    [
        ((900, -2), r"row 3.*missing.*set missing = \[\].*file = ", {"missing": []}, [900, -2]),
        (("1,234", 5), r"set decimal.*file = ", {"decimal": "."}, [1234, 5]),
    ],
)
def test_recommended_option_resolves_error(
    small_baseline, write_grants, cells, expected_hint, options, expected
):
    with pytest.raises(sg.InputError, match=expected_hint):
        resolve_place_values(small_baseline, write_grants(*cells), "amount")
    assert (
        resolve_place_values(small_baseline, {"file": write_grants(*cells), **options}, "amount")[:2].tolist()
        == expected
    )


def test_grant_amount_rejects_percentages(small_baseline, write_grants, ids, tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["neighborhood", "amount"], [ids[0], 0.125]):
        workbook.active.append(row)
    workbook.active["B2"].number_format = "0.0%"
    workbook.save(tmp_path / "a.xlsx")
    for file in (write_grants("12.5%"), tmp_path / "a.xlsx"):
        with pytest.raises(sg.InputError, match=r"percentages.*formula"):
            resolve_place_values(small_baseline, file, "amount")
    assert (
        resolve_place_values(
            small_baseline, write_grants("12.5%", header="neighborhood,name,increase"), "increase"
        )[0]
        == 0.125
    )


@pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")
def test_workbook_values_match_across_entry_points(small_data, small_baseline, workbook_path):
    id_columns, expected = {"neighborhood": ["Area", "Code"]}, [1400, np.nan, 300, 0]
    with pytest.raises(sg.InputError, match='set sheet = "FY24"'):
        resolve_where(small_baseline, {"file": workbook_path, "columns": id_columns})
    assert (
        resolve_where(small_baseline, {"file": workbook_path, "sheet": "FY25", "columns": id_columns}).sum()
        == 4
    )

    data = sg.replace_columns(
        small_data, workbook_path, sheet="FY25", columns={"neighborhoods": id_columns | {"aid": "Aid"}}
    )
    np.testing.assert_array_equal(data.neighborhoods["aid"][:4], expected)
    proxies = {"file": workbook_path, "sheet": "FY25", "columns": id_columns | {"aid": "Aid"}}
    proxy_table = read_neighborhood_columns(proxies, small_baseline.economy.places, "proxies")
    np.testing.assert_array_equal(proxy_table["aid"][:4], expected)

    amount = {
        "file": str(workbook_path),
        "sheet": "FY25",
        "missing": [],
        "columns": id_columns | {"amount": "Aid"},
    }
    config = read_config({"policy": [{"kind": "grant", "amount": amount}]})
    assert config.list_input_paths() == [workbook_path]
    assert read_config(config.to_dict()) == config
    policy, economy = config.policy[0], small_baseline.economy
    assert "aid.xlsx" in policy.describe(small_baseline)
    expected_economy = sg.policies.grant(
        economy, small_baseline, [1400, -2, 300] + [0] * (len(economy.market) - 3)
    )
    leaves = [
        jax.tree.leaves(tree) for tree in (policy.apply(economy, small_baseline), expected_economy, economy)
    ]
    assert all(map(np.array_equal, leaves[0], leaves[1]))
    assert not all(map(np.array_equal, leaves[1], leaves[2]))
    workbook_path.unlink()
    assert (
        coerce_policy(policy.model_dump(mode="json", exclude_none=True), stored=True).amount == policy.amount
    )


def test_unused_options_warn_and_unknown_options_raise(small_baseline, write_grants):
    with pytest.warns(sg.SpatialWarning, match=r"(?s)sheet has no effect.*missing has no effect for 'aid'"):
        resolve_place_values(
            small_baseline, {"file": write_grants(1), "sheet": "A", "missing": {"aid": []}}, "amount"
        )
    for options, message in [
        ({"columns": {"aid": "amount"}}, "columns.*'aid'"),
        ({"decimals": "."}, "'decimal'"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            resolve_place_values(small_baseline, {"file": write_grants(1), **options}, "amount")


def test_dataset_round_trip_preserves_negative_values(small_data, tmp_path):
    table = small_data.neighborhoods.assign(aid=500.0)
    table.loc[0, "aid"] = -2
    sg.write_dataset(
        sg.dataset_from_tables(table, small_data.markets, small_data.flows, missing=[]), tmp_path
    )
    assert sg.read_dataset(tmp_path).neighborhoods["aid"][0] == -2


def test_mobility_command_accepts_reading_options(cli, tmp_path):
    sample = sg.mobility.simulate_incomes(0).head(200).filter(regex="^(y|x_)")
    sample.loc[:9, "y"] = 77
    with pd.ExcelWriter(tmp_path / "a.xlsx") as workbook:
        for name in ("one", "two"):
            sample.to_excel(workbook, sheet_name=name, index=False)
    assert "--read" in cli("mobility", "elasticity", tmp_path / "a.xlsx").err
    options = ["--read", "sheet=two", "--read", "missing=77,M", "--out", tmp_path / "out"]
    assert cli("mobility", "elasticity", tmp_path / "a.xlsx", *options).status == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert {
        section["rows_used"]
        for section in summary.values()
        if isinstance(section, dict) and "rows_used" in section
    } == {190}
