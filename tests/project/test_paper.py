"""The scripts that compare with the paper print the reference results beside the published figures."""

import dataclasses
import re

import numpy as np
import pytest

import spatial_ge as sg
from counterfactuals import paper, robustness


def test_every_published_value_has_a_row():
    assert set(paper.PUBLISHED) <= {"baseline", "main", *paper.VARIANTS}
    assert set(paper.PUBLISHED["baseline"]) == set(paper.BASELINE)
    for key in set(paper.PUBLISHED) - {"baseline"}:
        for values in paper.PUBLISHED[key].values():
            assert set(values) <= set(paper.EFFECTS if key == "main" else paper.HEADLINES)


def test_paper_script_matches_reference(small_data, small_reference, tmp_path, capsys):
    provenance = dataclasses.replace(small_data.provenance, made_up=True)
    sg.write_dataset(dataclasses.replace(small_data, provenance=provenance), tmp_path / "data")
    assert paper.main([str(tmp_path / "data")]) == 0
    blocks = {block.split("\n")[0]: block for block in capsys.readouterr().out.split("\n\n")}

    def parse_row(title, label):
        line = re.search(rf"^{re.escape(label)}(.*)", blocks[f"{title} (MADE-UP DATA)"], re.MULTILINE)[1]
        return [float(cell) for cell in line.replace("/", " ").split()]

    for title, reference, published in [
        ("Main results", small_reference, [-0.5, 0.1, 0.7]),
        ("Elastic housing", small_reference["variants"]["elastic_housing = true"], [-0.9, 0.8, 0.4]),
    ]:
        expected = [outcomes["output_pct"] for outcomes in reference["policies"].values()]
        assert parse_row(title, "Output (%)")[::2] == pytest.approx(expected, abs=0.005)
        assert parse_row(title, "Output (%)")[1::2] == published
    assert all(len(parse_row("Main results", label)) >= 3 for label in paper.EFFECTS.values())
    assert all(parse_row(title, "Welfare (%)") for title, _ in paper.VARIANTS.values())
    assert any(title.startswith("Complete zones: left out") for title in blocks)


def test_missing_directory_exits_with_status_2(tmp_path, capsys):
    assert paper.main([str(tmp_path / "absent")]) == 2
    assert "absent" in capsys.readouterr().err


def test_robustness_script_matches_reference(small_directory, small_reference, capsys):
    assert robustness.main([str(small_directory)]) == 0
    output = capsys.readouterr().out
    for policy, expected in small_reference["policies"].items():
        block = output.split(f"\n{policy.capitalize()}\n")[1].split("\n\n")[0]
        rows = np.array([re.findall(r"-?\d+\.\d\d", line)[:4] for line in block.splitlines()[2:15]], float)
        names = ["college_rate_low_pp", "college_rate_high_pp", "output_pct", "welfare_pct"]
        assert rows[0] == pytest.approx([expected[name] for name in names], abs=0.005)
        assert f"output: {rows[:, 2].min():+z.2f} to {rows[:, 2].max():+z.2f}" in block
    assert "2010: left out" in output


def test_flows_by_type_have_expected_stayer_shares(small_data):
    flows = robustness.scale_flows_by_type(small_data).flows.set_index(["origin", "destination"])
    stayer_shares = flows.query("origin == destination").sum() / flows.sum()
    assert stayer_shares.tolist() == pytest.approx(robustness.STAYER_SHARES)
