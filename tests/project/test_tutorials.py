"""The tutorials' notebooks run, draw their figures, and give the numbers that their text states."""

import ast
import json
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import spatial_ge as sg

TUTORIALS = Path(__file__).parents[2] / "docs" / "tutorials"
pytestmark = pytest.mark.filterwarnings("error::spatial_ge.SpatialWarning", "ignore:FigureCanvasAgg")


def run_notebook(name, edit_source=str):
    """Run a notebook, and return its variables and the output of each code cell."""
    plt.switch_backend("agg")
    namespace, outputs = {}, []
    try:
        for cell in json.loads((TUTORIALS / f"{name}.ipynb").read_bytes())["cells"]:
            if cell["cell_type"] == "code":
                code = ast.parse(edit_source("".join(cell["source"])))
                last_expression = code.body.pop() if isinstance(code.body[-1], ast.Expr) else None
                exec(compile(code, name, "exec"), namespace)
                outputs.append(
                    last_expression
                    and eval(compile(ast.Expression(last_expression.value), name, "eval"), namespace)
                )
        figures = [
            *(item for item in outputs if isinstance(item, Figure)),
            *map(plt.figure, plt.get_fignums()),
        ]
        assert len(figures) == 1
        figures[0].draw_without_rendering()
    finally:
        plt.close("all")
        jax.config.update("jax_enable_x64", False)
    return namespace, outputs


@pytest.fixture
def local_us_dataset(us_data, monkeypatch):
    monkeypatch.setattr(sg, "us_dataset", lambda: us_data)


def test_one_state_matches_its_text(shared, monkeypatch):
    districts = {"district": sg.read_dataset(shared("data/0.4/us_districts"))}
    monkeypatch.setattr(sg, "us_dataset", lambda level: districts[level])
    namespace, outputs = run_notebook("one-state")
    study, in_state, quintiles = (
        namespace["study"],
        namespace["in_state"],
        namespace["quintiles"].loc["formula"],
    )
    fairness, decomposition, years = outputs[-4:-1]
    state = study.for_places(in_state).drop("baseline")
    assert state["outlay"].round(-8).tolist() == [2.6e9, 2.7e9]
    assert state["college_entrants_change"].round(-2).tolist() == [4100, 3500]
    assert (state["welfare_pct"] < 0).all()
    assert state["child_welfare_pct"].round(1).tolist() == [2.6, 2.3]
    assert quintiles["grant_per_pupil"].idxmax() == 4
    chicago = study.for_places(["Chicago Public School District 299"]).loc["formula"]
    assert chicago["pupils"] > quintiles.loc[5, "pupils"] / 2
    assert chicago["grant_per_pupil"] < chicago["funding_per_pupil"] / 20
    assert fairness["gini"].round(2).tolist() == [0.1, 0.06, 0.1]
    assert (fairness["poor_to_other"] < 1).all()
    assert decomposition.loc["formula", ["funding", "returns", "children"]].round(-2).tolist() == [
        4400,
        -2000,
        1300,
    ]
    assert round(study.explain().loc["formula"].sum(), -2) == 2000
    assert years.loc["formula", 4] == pytest.approx(4100 / 3, rel=0.05)
    alternatives = namespace["alternatives"]["college_entrants_change"]
    assert alternatives["formula"][["pass_through 0.5", "school_effect 2.8"]].round(-3).tolist() == [
        2000,
        15000,
    ]
    assert (alternatives["formula"] > alternatives["equal"]).all()
    assert "extrapolated" in repr(study)


def test_one_state_runs_on_synthetic_data():
    namespace, _ = run_notebook(
        "one-state", lambda code: re.sub(r"# Synthetic.*?: (.*)\n(.* = ).*", r"\2\1", code)
    )
    assert namespace["data"].provenance.made_up
    assert namespace["alternatives"].index.unique("policy").tolist() == ["formula", "equal"]


def test_the_paper_matches_its_text(local_us_dataset):
    namespace, outputs = run_notebook("the-paper")
    paper, data = (
        np.sign(namespace[name].outcomes().loc[list(namespace["published"])])
        for name in ("study", "from_data")
    )
    for signs in (paper, data):
        assert (signs["equalization"].tolist(), signs["housing"].tolist()) == ([1, -1, 1], [1, 1, 1])
    assert (paper["subsidy"] == -data["subsidy"]).all()
    at_no_cost, at_low_cost, at_full_cost = outputs[-1]
    assert at_full_cost < 0 < at_low_cost < at_no_cost / 2


def test_your_own_model_matches_its_text(capsys):
    run_notebook("your-own-model")
    assert (
        "0.7: leading eigenvalue 0.80, stable: True\nSpillover 0.9: leading eigenvalue 1.20, stable: False"
        in capsys.readouterr().out
    )
