"""The optional column `tax_base`."""

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg


@pytest.mark.parametrize("header", ["tax_base", "Tax Base"])
def test_tax_base_is_read_and_written(tables, write_tables, tmp_path, assert_same_tables, header):
    expected = 1_250_000.0 * np.arange(40)
    tables["neighborhoods"][header] = [f"${value:,.0f}" for value in expected]
    data = sg.read_dataset(write_tables())
    np.testing.assert_array_equal(data.neighborhoods["tax_base"], expected)
    sg.write_dataset(data, tmp_path / "copy")
    assert_same_tables(sg.read_dataset(tmp_path / "copy"), data)


@pytest.mark.parametrize("cell", ["-1234.5", "about 3 million", "inf"])
def test_invalid_tax_base_names_row_and_column(tables, write_tables, cell):
    tables["neighborhoods"]["tax_base"] = "1000000"
    tables["neighborhoods"].loc[3, "tax_base"] = cell
    with pytest.raises(sg.InputError, match=r"neighborhoods\.csv.* 5\b.*tax_base"):
        sg.read_dataset(write_tables())


def test_missing_tax_base_is_noted(tables, write_tables):
    tables["neighborhoods"]["tax_base"] = ["", *["1000000"] * 39]
    with pytest.warns(sg.SpatialWarning, match="tax_base is empty in 1 row"):
        assert len(sg.read_dataset(write_tables()).neighborhoods) == 40


def test_replacement_adds_and_checks_tax_base(small_data):
    table = pd.DataFrame({"neighborhood": small_data.neighborhoods["neighborhood"], "tax_base": 5e6})
    with pytest.warns(sg.SpatialWarning, match="'tax_base' in all 40"):
        assert (sg.replace_columns(small_data, table).neighborhoods["tax_base"] == 5e6).all()
    table.loc[2, "tax_base"] = -1234.5
    with pytest.raises(sg.InputError, match=r"row 2 .*column 'tax_base'"):
        sg.replace_columns(small_data, table)
