"""Validation of datasets, and the option `drop_unusable`."""

import re

import pytest

from spatial_ge.data.reading import read_dataset
from spatial_ge.errors import InputError, SpatialWarning

DROPPABLE_CELLS = [
    ("neighborhoods", "pop_high_parent", "0", "not positive"),
    ("neighborhoods", "students", "0", "not positive"),
    ("neighborhoods", "rent", "-999", "not positive"),
    ("neighborhoods", "rent", "(D)", "empty or suppressed"),
    ("neighborhoods", "state", "", "empty or suppressed"),
    ("neighborhoods", "market", "", "empty or suppressed"),
    ("neighborhoods", "funding_local", "-1", "negative"),
    ("neighborhoods", "college_rate_low", "0", "exactly 0 or 1"),
    ("neighborhoods", "college_rate_high", "1", "exactly 0 or 1"),
    ("neighborhoods", "college_rate_low", "39", "outside 0 to 1"),
    ("markets", "wage_low", "0", "not positive"),
    ("markets", "latitude", "", "empty or suppressed"),
]
INVALID_CELLS = [
    ("neighborhoods", "neighborhood", "01001", "repeated"),
    ("neighborhoods", "neighborhood", "", "id is empty"),
    ("neighborhoods", "market", "99999", "not in"),
    ("neighborhoods", "market", "1.001E+10", "rounded long ids"),
    ("neighborhoods", "rent", "five", "not a finite number"),
    ("neighborhoods", "housing_elasticity", "-1", "negative"),
    ("markets", "market", "00100", "repeated"),
    ("markets", "latitude", "-104", "swapped"),
    ("markets", "urban", "maybe", "yes or no"),
    ("flows", "destination", "99999", "not in"),
    ("flows", "flow_low_parent", "-1", "negative"),
]


def remove_market(flows, market):
    return flows[(flows["origin"] != market) & (flows["destination"] != market)]


def read_dropping_unusable(directory, **options):
    with pytest.warns(SpatialWarning):
        return read_dataset(directory, drop_unusable=True, **options)


@pytest.mark.parametrize(("table", "column", "cell", "message"), DROPPABLE_CELLS + INVALID_CELLS)
def test_invalid_cell_is_reported_by_file_row_and_column(
    cli, tables, write_tables, table, column, cell, message
):
    tables[table].loc[3, column] = cell
    result = cli("check", write_tables())
    assert result.status == 2
    assert re.search(rf"{table}\.csv, rows? [^:]*\b5\b[^:]*column '{column}': .*{message}", result.err)
    assert cli("check", write_tables(), "--drop-unusable", "--tables-only").status == (
        0 if (table, column, cell, message) in DROPPABLE_CELLS else 2
    )


def test_all_errors_are_reported_together(cli, tables, write_tables):
    tables["neighborhoods"].loc[[0, 9], "rent"] = "0"
    tables["neighborhoods"].loc[1, ["funding_federal", "funding_state", "funding_local"]] = "0"
    del tables["markets"]["wage_high"], tables["flows"]
    (write_tables() / "dataset.toml").write_text("flow_years = 3")
    result = cli("check", write_tables())
    assert result.status == 2
    for part in (
        "has 5 ",
        "rows 2 (0), 11 (0)",
        "funding are zero",
        "'wage_high'",
        "no flows.csv",
        "flow_years",
    ):
        assert part in result.err


@pytest.mark.parametrize(
    ("table", "corrupt", "message"),
    [
        ("flows", lambda flows: remove_market(flows, "00300"), r"row 4 \('00300'\).*has no flows"),
        ("flows", lambda flows: flows.drop(index=26), r"row 4 \('00300'\).*no stayers"),
        (
            "flows",
            lambda flows: flows.assign(
                flow_low_parent=flows["flow_low_parent"].mask(flows["origin"] == "00300", "0")
            ),
            r"row 4 \('00300'\).*'flow_low_parent'",
        ),
        ("neighborhoods", lambda places: places[places["market"] != "00300"], "row 4.*no neighborhoods"),
    ],
)
def test_unusable_market_is_rejected_or_dropped(tables, write_tables, table, corrupt, message):
    tables[table] = corrupt(tables[table])
    with pytest.raises(InputError, match=rf"^[^\n]*markets\.csv, {message}"):
        read_dataset(write_tables())
    dataset = read_dropping_unusable(write_tables())
    assert (len(dataset.markets), len(dataset.flows)) == (11, 121)
    assert (
        set(dataset.neighborhoods["market"]) == set(dataset.markets["market"]) == set(dataset.flows["origin"])
    )


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda flows: flows[flows["origin"] != flows["destination"]], "stayers"),
        (lambda flows: flows.drop(columns="flow_high_parent"), "flow_high_parent"),
        (lambda flows: flows[["origin", "destination"]], "no column 'flow'"),
    ],
)
def test_invalid_flow_table_is_rejected_despite_drop_unusable(tables, write_tables, corrupt, message):
    tables["flows"] = corrupt(tables["flows"])
    with pytest.raises(InputError, match=rf"^[^\n]*flows\.csv: .*{message}"):
        read_dataset(write_tables(), drop_unusable=True)


def test_suppressed_flow_is_zero_only_with_drop_unusable(tables, write_tables):
    tables["flows"].loc[1, "flow_low_parent"] = "d"
    with pytest.raises(InputError, match="row 3, column 'flow_low_parent'"):
        read_dataset(write_tables())
    assert read_dropping_unusable(write_tables()).flows["flow_low_parent"][1] == 0


def test_drop_unusable_reports_ids_and_population_share(cli, tables, write_tables, assert_same_tables):
    places = tables["neighborhoods"]
    adults = places.filter(like="pop_").astype(float).sum(axis=1)
    places.loc[0, "students"] = "0"
    result = cli("check", write_tables(), "--drop-unusable", "--tables-only")
    assert f"{100 * adults[0] / adults.sum():.3g}% of the adult population" in result.err
    assert "Dropped neighborhood 01001 (students" in result.out

    dropped, complete_zones = (
        read_dropping_unusable(write_tables()),
        read_dropping_unusable(write_tables(), complete_zones=True),
    )
    assert set(complete_zones.neighborhoods["market"]) == set(places["market"]) - {"00100"}
    tables["neighborhoods"] = places[1:]
    assert_same_tables(dropped, read_dataset(write_tables()))


def test_dropping_all_places_raises(tables, write_tables):
    tables["neighborhoods"]["students"] = "0"
    with pytest.raises(InputError, match=r"neighborhoods\.csv: .*students"):
        read_dataset(write_tables(), drop_unusable=True)


def test_check_command_applies_configuration(cli, tables, write_tables, tmp_path):
    tables["markets"] = tables["markets"].rename(columns={"market": "cz"})
    config = tmp_path / "run.toml"
    config.write_text('[data.columns.markets]\nmarket = "cz"\n')
    assert cli("check", write_tables(), "--config", config, "--tables-only").status == 0
    config.write_text("[data]\ndrop_unusabel = true\n")
    result = cli("check", write_tables(), "--config", config)
    assert result.status == 2
    assert "Did you mean 'drop_unusable'" in result.err


def test_check_command_reports_calibration_errors(cli, tables, write_tables):
    tables["neighborhoods"].loc[0, "funding_local"] = "1e12"
    assert cli("check", write_tables(), "--tables-only").status == 0
    result = cli("check", write_tables())
    assert result.status == 2
    assert "01001" in result.err


def test_check_command_rejects_path_that_is_not_a_directory(cli, small_directory):
    for path in (small_directory / "absent", small_directory / "flows.csv"):
        result = cli("check", path)
        assert result.status == 2
        assert str(path) in result.err
