import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spatial_ge.errors import InputError
from spatial_ge.io.missing_values import CENSUS_SENTINELS
from spatial_ge.io.output import write_csv
from spatial_ge.io.reader import read_column_names, read_table, scan_table
from tests.io.helpers import read_frame

REFERENCE = pd.DataFrame(
    {
        "id": ["01001", "NA", "06037"],
        "place_name": ["Doña Ana, NM", "L’Anse", "Zürich"],
        "wage": [1234.5, 22356.0, np.nan],
        "rate": [0.3288, 0.39, 0.5],
    }
)
COLUMNS = {"text": ["id", "place_name"], "numbers": ["wage", "rate"]}
TEXT = REFERENCE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)
GERMAN_TEXT = REFERENCE.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")

TEXT_VARIANTS = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    **{f"line end {end!r}": TEXT.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{f"separator {sep!r}": REFERENCE.to_csv(index=False, sep=sep) for sep in "\t;|"},
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "Excel's Unicode text": REFERENCE.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "decimal commas": GERMAN_TEXT,
    "German thousands": GERMAN_TEXT.replace("1234,5", "1.234,50 €").replace("22356,0", "22.356 €"),
    "French thousands": GERMAN_TEXT.replace("1234,5", "1\u202f234,5").replace("0,39", "39\u00a0%"),
    "quoted decimal commas": REFERENCE.to_csv(index=False, decimal=","),
    "dollars": TEXT.replace("1234.5", '"$1,234.50"').replace("22356.0", '" $22,356 "'),
    "percent": TEXT.replace("0.3288", "32.88%").replace("0.39", "39 %"),
    "separator line": "sep=;\n" + GERMAN_TEXT,
    "all quoted": REFERENCE.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "row numbers": REFERENCE.to_csv(),
    "other order": REFERENCE.assign(extra="x").iloc[:, ::-1].to_csv(index=False),
    "typed header": " ID ,Place Name,WAGE,Rate\n" + BODY,
    "title": "Wages, 2010\nwage\n,,,\n" + TEXT,
    "footnotes": TEXT + ",,,\nTotal,,23590.5,\n\nSource: a survey\n",
    "comments": "# made today\n" + HEADER + "\n# the data\n" + BODY,
    "labels": f"{HEADER}\nId,Geography,Estimate; Wage,Percent!!In 2010\n{BODY}",
    "units and column numbers": f"{HEADER}\n,,EUR,%\n(1),(2),(3),(4)\n\n{BODY}",
    "no units": f"{HEADER}\n,,-,-\n{BODY}",
    "rules": f"=====\n{HEADER}\n---,---,---,---\n{BODY}".replace("\nNA", "\n___,___,,\nNA") + "--------\n",
    "markdown": "| id | place_name | wage | rate |\n|:---|:---|---:|---:|\n"
    + "".join(f"| {row} |\n" for row in REFERENCE.to_csv(index=False, header=False, sep="|").splitlines()),
    "footer of several cells": TEXT
    + "Source:,A survey,,\n:,not available,,\n1,Revised in 2020.,see above,\n",
    "flags": TEXT.replace("1234.5", "1234.5 ep").replace("22356.0", "22356(P)").replace("0.39", "39%*"),
    "header again": TEXT.replace("\nNA", f"\n{HEADER}\nNA"),
    "trailing separators": TEXT.replace("\n", ",,\n"),
    "padding": TEXT.replace("01001,", " 01001 , ").replace("0.39", " 0.39\u00a0"),
    "ids kept as text": TEXT.replace("01001", '="01001"').replace("06037", "'06037"),
    "no last line end": TEXT.rstrip(),
    "end-of-file mark": TEXT + "\x1a",
    **{
        f"missing marker {mark}": TEXT.replace(",,", f",{mark},")
        for mark in ("NA", ".", "(D)", "#N/A", "†", "<10", "-", "–", ": c", "[x]", "(Z)")
    },
}


@pytest.fixture
def write_file(tmp_path):
    def write_content(content):
        (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "a.csv"

    return write_content


@pytest.mark.parametrize("variant", TEXT_VARIANTS)
def test_text_variant_matches_reference(write_file, variant):
    pd.testing.assert_frame_equal(
        read_frame(write_file(TEXT_VARIANTS[variant]), **COLUMNS), REFERENCE, check_exact=True
    )


def write_two_sheets(buffer):
    with pd.ExcelWriter(buffer, engine="openpyxl") as workbook:
        pd.DataFrame({"about": ["wages"]}).to_excel(workbook, sheet_name="Read me")
        REFERENCE.to_excel(workbook, sheet_name="Data", startrow=3, startcol=2, index=False)


WRITERS = {
    "excel": lambda buffer: REFERENCE.to_excel(buffer, index=False, engine="openpyxl"),
    "excel with two sheets": write_two_sheets,
    "stata": lambda buffer: REFERENCE.to_stata(buffer, version=118),
    "stata floats and labels": lambda buffer: REFERENCE.astype(
        {"rate": "float32", "id": "category"}
    ).to_stata(buffer, version=118),
    "parquet": lambda buffer: REFERENCE.set_index("id").to_parquet(buffer),
}


@pytest.mark.parametrize("variant", WRITERS)
def test_binary_format_is_detected_regardless_of_suffix(write_file, variant):
    buffer = io.BytesIO()
    WRITERS[variant](buffer)
    content = buffer.getvalue()
    for stored in (content, gzip.compress(content)):
        pd.testing.assert_frame_equal(read_frame(write_file(stored), **COLUMNS), REFERENCE, check_exact=True)
    with pytest.raises(InputError, match=r"a\.csv"):
        read_frame(write_file(content[: len(content) // 2]), **COLUMNS)


def test_dataframe_dtypes_are_converted_without_mutation():
    typed = REFERENCE.astype({"id": "category", "wage": "Float64"}).assign(rate=["32.88%", 0.39, "0.5"])
    original = typed.copy()
    pd.testing.assert_frame_equal(read_frame(typed.set_index("id"), **COLUMNS), REFERENCE, check_exact=True)
    pd.testing.assert_frame_equal(typed, original)
    ids = read_frame(pd.DataFrame({"id": [1001.0, np.nan]}), text=["id"])["id"]
    assert ids[0] == "1001"
    assert pd.isna(ids[1])


def test_columns_can_be_renamed_or_optional(write_file):
    table = read_frame(write_file(TEXT), numbers=["pay"], optional=["rate", "absent"], rename={"pay": "Wage"})
    assert list(table) == ["pay", "rate"]
    assert read_column_names(write_file("A title\n\n" + GERMAN_TEXT)) == list(REFERENCE)
    assert read_column_names(write_file(REFERENCE.to_csv())) == list(REFERENCE)


def test_exact_column_name_precedes_normalized_name(write_file):
    assert read_frame(write_file("Y,y\n1,2\n"), numbers=["y", "Y"]).to_numpy().tolist() == [[2, 1]]


def test_row_numbers_are_line_numbers(write_file):
    table = scan_table(write_file('Title\n\nid,x\na,1\n\n"b\nc",2\nd,3\n'), text=["id"], numbers=["x"])
    assert table.row_labels.tolist() == [4, 6, 8]
    assert table.format_location(2, "x").endswith("a.csv, row 8, column 'x'")


def test_row_numbers_are_correct_across_chunks(write_file):
    lines = [f"a,{line}" if line % 997 else "" for line in range(2, 9000)]
    table = scan_table(write_file("\n".join(["id,x", *lines])), numbers=["x"])
    assert table.row_labels.tolist() == table.frame["x"].tolist() == [n for n in range(2, 9000) if n % 997]


def test_workbook_row_numbers_match_worksheet(tmp_path):
    write_two_sheets(tmp_path / "a.xlsx")
    table = scan_table(tmp_path / "a.xlsx", **COLUMNS)
    assert table.row_labels.tolist() == [5, 6, 7]
    assert table.notes == ["a.xlsx: the sheet 'Data' was read."]


@pytest.mark.parametrize(
    ("content", "decimal", "value", "note"),
    [
        ('x,y\n"1,234",0.5\n', None, 1234, "1,234 is 1234"),
        ("x;y\n1,234;0,5\n", None, 1.234, "decimal commas"),
        ("x;y\n1.234;0,5\n", None, 1234, "1.234 is 1234"),
        ("x;y\n1.234;1\n", ",", 1234, "1.234 is 1234"),
        ("x;y\n1.234;0.5\n", ",", 1.234, ""),
        ("x,y\n1.234,1\n", None, 1.234, ""),
        ('x,y\n"(1,234.5)",1\n', None, -1234.5, "read as negative"),
        ("x,y\n−1e-3,1\n", None, -0.001, ""),
        ("x,y\n12.5 p,1\n", None, 12.5, "without its flag, such as '12.5 p' (row 2)"),
        ("x,y\n４６１．５,1\n", None, 461.5, ""),
        ("x;y\n1.234;1\n", ".", 1.234, "1.234 is 1.234"),
        ("x,y\n1'234'567,1\n", None, 1234567, ""),
        ('x,y\n"12,34,567",1\n', None, 1234567, ""),
    ],
)
def test_decimal_mark_is_inferred_from_cells(write_file, content, decimal, value, note):
    table = scan_table(write_file(content), numbers=["x", "y"], decimal=decimal)
    assert not table.errors
    assert table.frame["x"][0] == value
    assert note in "".join(table.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('x,y\n"1,234",1\n', r"row 2 \('1,234'\), column 'x'.*thousands or decimals"),
        ("x;y\n1.234;1\n", "thousands or decimals"),
        ("x;y\n0.5;1\n0.25;1\n0,5;1\n", r"row 4.*decimal point"),
        ("x,y\n1,2\n3,4O\n", r"row 3 \('4O'\), column 'y': not a finite number"),
        ("x,y\ninf,2\n", "not a finite number"),
        ("x,y\n1e999,2\n", "not a finite number"),
        ("x,y\n1_0,2\n", "not a finite number"),
        ("x,y\n12 k,2\n", "not a finite number"),
        ("x,y\n12.5-,2\n3-,1\n", "row.* 2.*a minus after a number"),
        ("id,x,y\na,unknown,unknown\nb,1,2\n", r"row 2 \('unknown'\)"),
        ("x,y\n1,2\nlow,high\n3,4\n", r"row 3 \('high'\)"),
        ("x,y\n1,2\nlow,high\n", r"row 3 \('high'\)"),
        ("x,y\n1 2,2\n", "not a finite number"),
        ("x,y\n$1,2\n€1,2\n", "mixes the units"),
        ("x,y\n1,234,5\n", "row 2: there are more cells"),
        ('x,y\n1,2\n"3,4\n5,6\n', "row 3.*quote"),
        ('x,y\n1,2\n"' + "3,4\n" * 50_000, "row 3.*quote"),
        ("x,y,y\n1,2,3\n", "columns 2 and 3"),
        ("x,yy\n1,2\n", "no column 'y'. Is it 'yy'"),
        ("1,2\n3,4\n", "none of the columns x, y"),
        ("x,y\n", "no rows"),
        ("", "is empty"),
        (b"x,y\n1,2\n\0\0\0\0" * 9, "damaged"),
        (b"x,y,z\n1,2,\x81\n", r"a\.csv.*UTF-8"),
        ("x,y\n12²,2\n", "not a finite number"),
        (gzip.compress(b"x,y\n1,2\n", mtime=0)[:-5], r"a\.csv.*truncated"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_invalid_file_error_names_location_and_cause(write_file, content, message):
    with pytest.raises(InputError, match=message):
        read_frame(write_file(content), numbers=["x", "y"])


@pytest.mark.quick
@pytest.mark.parametrize(
    "code",
    ["100-", "2,500-", "10.0-", "250,000+", "$3,500+", "<0.5", ">=95%", "≥65", "5 or more", "-666666666"],
)
def test_censored_value_is_missing_with_note(write_file, code):
    for source in (write_file(f'x,y\n7,1\n"{code}",1\n'), pd.DataFrame({"x": ["7", code]}, [2, 3])):
        table = scan_table(source, numbers=["x"])
        np.testing.assert_array_equal(table.frame["x"], [7, np.nan])
        assert not table.errors
        assert f"counts as empty, such as {code!r} (row 3)" in table.notes[0]


def test_censored_value_in_extra_column_is_noted(write_file):
    table = scan_table(write_file("x,age\n1,17\n2,50+\n"), numbers=["x"], include_extra_columns=True)
    np.testing.assert_array_equal(table.extra_columns["age"], [17, np.nan])
    assert "'age', a code" in table.notes[0]


def test_suppressed_first_and_last_rows_are_kept(write_file):
    table = scan_table(
        write_file("id,x,y\na,(D),suppressed\nb,1,2\nSt. Clair,,\nc,(D),\n"), text=["id"], numbers=["x"]
    )
    assert (table.frame["id"].tolist(), table.notes) == (["a", "b", "St. Clair", "c"], [])


def test_census_download_matches_pandas(shared):
    path, columns = shared("data/us_raw/ACS_15_5YR_S1101_with_ann.csv"), ["HC01_EST_VC02", "HC01_EST_VC03"]
    expected = pd.read_csv(path, skiprows=[1], encoding="latin-1", usecols=["GEO.id", *columns])
    for source in (path, pd.read_csv(path, encoding="latin-1", dtype=str)):
        table = scan_table(source, text=["GEO.id"], numbers=columns)
        pd.testing.assert_frame_equal(table.frame, expected, check_dtype=False)
        assert not table.errors
        assert "a row of labels under the header was left out" in table.notes[-1]


def test_stata_ids_with_duplicate_labels_use_codes(tmp_path):
    labels = {1001: "Adams", 1003: "Clay", 13001: "Baker", 13003: "Clay"}
    frame = pd.DataFrame({"id": list(labels), "name": list(labels), "zone": pd.Categorical(list("aabb"))})
    frame.to_stata(tmp_path / "a.dta", value_labels={"id": labels, "name": labels})
    table = scan_table(tmp_path / "a.dta", text=list(frame))
    assert table.frame.to_dict("list") == {
        "id": ["1001", "1003", "13001", "13003"],
        "name": list(labels.values()),
        "zone": list("aabb"),
    }
    assert "share a label" in table.notes[0]


def test_stata_label_row_is_dropped_with_note(tmp_path):
    frame = pd.DataFrame({"id": ["Id", "1", "2"], "x": ["Estimate; Wage", "7", "8"]})
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    table = scan_table(tmp_path / "a.dta", text=["id"], numbers=["x"])
    assert table.frame["x"].tolist() == [7, 8]
    assert table.notes == ["a.dta: a row of labels under the header was left out (row 1)."]


@pytest.mark.parametrize("index", [pd.RangeIndex(1, 4), pd.RangeIndex(30, 0, -10), pd.Index([5, 1, 2])])
def test_parquet_index_is_read_as_column(tmp_path, index):
    pd.DataFrame({"x": [1.0, 2, 3]}, index.rename("id")).to_parquet(tmp_path / "a.parquet")
    table = read_frame(tmp_path / "a.parquet", text=["id"], numbers=["x"])
    assert table.to_dict("list") == {"id": list(map(str, index)), "x": [1, 2, 3]}
    assert len(read_frame(tmp_path / "a.parquet", text=["id"])) == 3


def test_legacy_encoding_is_noted_or_specified(write_file):
    path = write_file("id\nŁódź\n".encode("cp1250"))
    assert "Windows-1252" in scan_table(path, text=["id"]).notes[0]
    assert read_frame(path, text=["id"], encoding="cp1250")["id"][0] == "Łódź"


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(
    st.lists(
        st.floats(allow_infinity=False).filter(lambda value: value not in CENSUS_SENTINELS),
        min_size=1,
        max_size=5,
    )
)
def test_csv_round_trip_preserves_floats(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    write_csv(path, pd.DataFrame({"id": "a", "x": values}))
    np.testing.assert_array_equal(read_frame(path, numbers=["x"], missing=[])["x"], values)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.text('xy1,;."\n\r\t %$-', max_size=30))
def test_arbitrary_text_parses_or_raises_input_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    for content in (text, "x,y\n" + text):
        path.write_bytes(content.encode())
        try:
            assert list(read_frame(path, text=["x"], numbers=["y"])) == ["x", "y"]
        except InputError as error:
            assert "any.csv" in str(error)


def read_column(values, name="spending", **options):
    table = scan_table(pd.DataFrame({name: values}), numbers=[name], **options)
    return table.frame[name].tolist(), " ".join(table.notes)


@pytest.mark.parametrize(
    ("values", "name", "codes"),
    [
        ([9500, -2, -1, 8000, -9, 12000, 7000, 10500], "spending", [-1, -2, -9]),
        (["$9,500", "-2", "$8,000"], "amount", [-2]),
        ([0.2, 0.1, -1, 0.4, 0], "poverty", [-1]),
        ([3, 1, -999, 2], "schools", [-999]),
        ([0.3, -1.2, -9999, -1], "change", [-9999]),
    ],
)
def test_negative_codes_are_missing_unless_disabled(values, name, codes):
    literal_values, note = read_column(values, name, missing=[])
    assert set(codes) <= set(literal_values)
    assert "code" not in note
    parsed_values, note = read_column(values, name)
    np.testing.assert_array_equal(
        parsed_values, [np.nan if value in codes else value for value in literal_values]
    )
    assert f"{' or '.join(map(str, codes))} counts as empty" in note


@pytest.mark.parametrize(
    ("values", "name"),
    [
        ([500, -200, -1, -9], "amount"),
        ([500, -2, 800], "enrollment_change"),
        ([3, -1, 0, -2, 5], "x"),
        ([-1, -2, -9], "amount"),
        ([0.5, -1, 0.25, -0.5], "x"),
    ],
)
def test_valid_negative_values_are_preserved(values, name):
    assert read_column(values, name) == (values, "")


@pytest.mark.parametrize(("values", "code"), [([25, 40, -9], -9), ([52000, 999999, 61000], 999999)])
def test_possible_code_is_kept_with_note(values, code):
    parsed_values, note = read_column(values)
    assert parsed_values == values
    assert f"{code} was read as a number, but may be a code" in note
    parsed_values, note = read_column([*values, "tbd"], missing={"spending": [code, "tbd"]})
    assert (np.isnan(parsed_values).sum(), note) == (2, "")


@pytest.mark.parametrize("code", ["PS", "N<10", "GE95", "80-84", "PrivacySuppressed", "M", "N/R", "‡", "**"])
def test_education_suppression_codes_are_missing(code):
    np.testing.assert_array_equal(
        read_frame(pd.DataFrame({"x": ["7", code]}), numbers=["x"])["x"], [7, np.nan]
    )


def test_accounting_formats_are_parsed():
    cells = ["$1,234", "$500", " $-   ", " $ - ", " $(2,000)", "($30)", "-$40", "$ -??"]
    assert read_column(cells)[0] == [1234, 500, 0, 0, -2000, -30, -40, 0]


@pytest.mark.parametrize(
    "total", [",STATE TOTALS,1700", ",,1700", "999,Statewide,1700", "Cook County Total,,9"]
)
@pytest.mark.parametrize("row", [0, 2])
def test_total_row_is_dropped_from_files_and_frames(write_file, total, row):
    lines = ["1,Total Learning Academy,1200", "2,Adams,500"]
    lines.insert(row, total)
    path = write_file("\n".join(["id,name,amount", *lines]))
    for source in (path, pd.read_csv(path, dtype=str)):
        table = scan_table(source, text=["id"], numbers=["amount"])
        assert table.frame.to_dict("list") == {"id": ["1", "2"], "amount": [1200, 500]}
        assert "total" in table.notes[0]


def test_row_with_one_total_condition_is_kept(write_file):
    for last_row in ("3,Clay,1700", ",Clay,900", "Total Learning Academy,Clay,900"):
        assert (
            len(
                read_frame(
                    write_file(f"id,name,x\n1,A,1200\n2,B,500\n{last_row}"), text=["id"], numbers=["x"]
                )
            )
            == 3
        )


def test_census_composite_id_is_joined(shared):
    poverty_header = (
        "Estimated number of relevant children 5 to 17 years old in poverty "
        "who are related to the householder"
    )
    rename = {"id": ["State FIPS Code", "District ID"], "poor": poverty_header}
    table = read_frame(
        shared("data/us_raw/districts/saipe_ussd19.xls"), text=["id"], numbers=["poor"], rename=rename
    )
    assert table.set_index("id")["poor"]["0100005"] == 957


def test_composite_id_parts_are_zero_padded():
    parts = pd.DataFrame({"state": [1, 1, 17], "district": [5, 30, 190]})
    table = scan_table(parts, text=["id"], rename={"id": ["state", "district"]})
    assert table.frame["id"].tolist() == ["01005", "01030", "17190"]
    table.pad_ids("id", known=["0100005", "0100030", "0100031", "1700190"])
    assert table.frame["id"].tolist() == ["0100005", "0100030", "1700190"]


def test_altered_ids_are_noted_or_rejected(write_file):
    assert "1.0 were read as 1" in scan_table(write_file("id\n1.0\n2.0"), text=["id"]).notes[0]
    assert (
        "'01001' and '1001', are kept apart"
        in read_table(write_file("id\n01001\n1001"), "", text=["id"]).notes[0]
    )
    for source in (write_file("id\n1.70001E+11\n7"), pd.DataFrame({"id": [1.2345678901234567e17, 7]})):
        with pytest.raises(InputError, match=r"rounded this id|lost digits"):
            read_table(source, "", text=["id"])


def test_invalid_extra_column_is_skipped_with_note(write_file):
    table = scan_table(write_file("x,aid\n1,17\n2,tbd\n3,18\n"), numbers=["x"], include_extra_columns=True)
    assert "row 3 ('tbd'), column 'aid': not a finite number" in table.notes[0]
    assert (
        scan_table(table.label, numbers=["x"], include_extra_columns=True, missing=["tbd"])
        .extra_columns["aid"]
        .sum()
        == 35
    )


def test_extra_columns_share_decimal_mark(write_file):
    table = scan_table(write_file('id,a,b\nx,"9,500.5","1,200"\n'), text=["id"], include_extra_columns=True)
    assert table.extra_columns.to_numpy().tolist() == [[9500.5, 1200]]


def write_workbook(path, rows):
    pd.DataFrame(rows, dtype=object).to_excel(path, header=False, index=False)
    return path


def test_workbook_text_with_ambiguous_point_requires_decimal_option(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", [["id", "x"], ["a", "1.200"], ["b", "850"], ["c", "2.400"]])
    with pytest.raises(InputError, match=r"2 \('1\.200'\), 4 \('2\.400'\), column 'x'.*decimal ="):
        read_frame(path, numbers=["x"])
    assert read_frame(path, numbers=["x"], decimal=",")["x"].tolist() == [1200, 850, 2400]
    assert read_frame(path, numbers=["x"], decimal=".")["x"].tolist() == [1.2, 850, 2.4]
    table = scan_table(path, text=["id"], include_extra_columns=True)
    assert "x" not in table.extra_columns
    assert "decimal =" in table.notes[0]


def test_workbook_numbers_and_unambiguous_text_need_no_decimal_option(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", [["x", "y"], [1.234, "1.234"], [850, "0.5"]])
    assert read_frame(path, numbers=["x", "y"]).to_numpy().tolist() == [[1.234, 1.234], [850, 0.5]]


@pytest.mark.parametrize("symbol", ["z", "c", "u", "x", "low", "Low"])
@pytest.mark.parametrize("row_index", range(3))
def test_statistical_symbols_are_missing_values(write_file, symbol, row_index):
    cells, expected = ["1", "2", "3"], [1, 2, 3]
    cells[row_index], expected[row_index] = symbol, np.nan
    content = "id,x,y\n" + "".join(f"{id_},{cell},{cell}\n" for id_, cell in zip("abc", cells, strict=True))
    np.testing.assert_array_equal(read_frame(write_file(content), text=["id"], numbers=["x"])["x"], expected)


def test_low_and_high_under_header_are_labels(write_file):
    assert read_frame(write_file("x,y\nlow,high\n1,2\n3,4\n"), numbers=["x", "y"])["x"].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("last_row", "is_total"),
    [
        ("Sum,1900,0.7", True),
        ("SUM,1900,", True),
        ("Mean,633,0.23", True),
        ("Median,500,0.2", True),
        ("Sum,900,0.9", False),
        ("Mean,640,0.9", False),
        ("Median,1,0.9", False),
    ],
)
def test_row_named_as_statistic_is_dropped_only_if_values_agree(write_file, last_row, is_total):
    path = write_file(f"id,x,y\na,1200,0.1\nb,500,0.2\nc,200,0.4\n{last_row}\n")
    table = scan_table(path, text=["id"], numbers=["x", "y"])
    assert table.row_labels.tolist() == ([2, 3, 4] if is_total else [2, 3, 4, 5])
    assert "row 5" in table.notes[0]


@pytest.mark.parametrize(
    "cell",
    ["1 2," * 50_000, "Pupils:\n1,200", "a\nb,c,d", "Main St, 5\nSpringfield, IL", 'a "b"\r\n\r\n1,2,3,4'],
    ids=lambda cell: repr(cell[:20]),
)
@pytest.mark.parametrize("row_index", [0, 2])
def test_long_and_multiline_quoted_cells_are_read(write_file, cell, row_index):
    expected = pd.DataFrame({"id": list("abc"), "name": "text", "x": [1.0, 2.0, 3.0]})
    expected.loc[row_index, "name"] = cell
    default_limit = csv.field_size_limit()
    frame = read_frame(write_file(expected.to_csv(index=False)), text=["id", "name"], numbers=["x"])
    pd.testing.assert_frame_equal(frame, expected)
    assert csv.field_size_limit() == default_limit


@pytest.mark.parametrize(
    "content",
    [
        'id,name,x\n1,"Adams,5\n2,Baker,6\n',
        'id,name,x\n1,"Adams,5\n2,"Baker",6\n',
        'id,name,x\n1,"Adams,5\n2,Santa Clara,6\n3,Clay",7\n',
        'id\n"a\nb\nc\n',
        'id,name,x\n1,",5\n2,Baker\n3,Clay,6\n4,",7\n',
    ],
)
def test_stray_quote_does_not_merge_rows(write_file, content):
    with pytest.raises(InputError, match=r"row 2.*quote"):
        read_frame(write_file(content), text=["id"])


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz"])
def test_compressed_file_is_read_and_corruption_is_reported(tmp_path, suffix):
    path = tmp_path / f"a.csv.{suffix}"
    REFERENCE.to_csv(path, index=False)
    pd.testing.assert_frame_equal(read_frame(path, **COLUMNS), REFERENCE)
    content = path.read_bytes()
    for corrupted in (content[:-20], content[:40] + bytes(20) + content[60:]):
        path.write_bytes(corrupted)
        with pytest.raises(InputError, match=rf"a\.csv\.{suffix}.*damaged"):
            read_frame(path, **COLUMNS)


def test_hint_suggests_missing_value_only_if_allowed(write_file):
    path = write_file("id,x\na,inf\n")
    for allows_missing in (True, False):
        with pytest.raises(InputError, match=r"row 2 \('inf'\), column 'x'") as error_info:
            read_table(path, "SYNTAX", text=["id"], numbers=["x"], allows_missing=allows_missing)
        for term in ("empty", "under missing", "SYNTAX"):
            assert (term in str(error_info.value)) == allows_missing


@pytest.mark.filterwarnings("error")
def test_workbook_with_merged_title_is_read_without_warnings(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="openpyxl") as writer:
        REFERENCE.to_excel(writer, sheet_name="Data", startrow=1, index=False)
        writer.sheets["Data"]["A1"] = "Title"
        writer.sheets["Data"].merge_cells("A1:D1")
    pd.testing.assert_frame_equal(read_frame(tmp_path / "a.xlsx", **COLUMNS), REFERENCE)


def test_error_description_lists_at_most_max_rows(write_file):
    (error,) = scan_table(write_file("x\n1\n2a\n3a\n4a\n"), numbers=["x"]).errors
    assert "rows 3 ('2a') and 2 more" in error.describe(1)
    assert "5 ('4a')" in error.describe(3)
