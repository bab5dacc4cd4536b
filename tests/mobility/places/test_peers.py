"""Tests of `peer_effects`."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from pytest import approx

from spatial_ge import InputError, SpatialWarning, mobility


@pytest.mark.parametrize("effect", [0, 0.03, 0.3])
def test_moving_average_removes_sorting_bias(effect):
    table = mobility.simulate_peers(0, effect=effect)
    assert mobility.peer_effects(table).coef[["own", "peers"]].tolist() == approx([0.13, effect], abs=0.01)
    assert mobility.peer_effects(table, window=None).coef["peers"] - effect == approx(0.33, abs=0.02)


@pytest.mark.parametrize("window", [3, 5, 7])
def test_placebo_converges_to_negative_fraction_of_effect(window):
    result = mobility.peer_effects(mobility.simulate_peers(1, effect=0.3), window=window, placebo=1)
    assert result.coef["peers"] == approx(-0.3 / (window - 1), abs=0.015)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize(
    ("effects", "terms"),
    [(None, "1"), ("postcode", "C(cohort) + C(postcode) + C(postcode):trend"), ("family", "C(family)")],
)
def test_fixed_effects_match_explicit_dummies(effects, terms):
    table = mobility.simulate_peers(2, 12, 9, 6).sample(frac=0.95, random_state=0)
    result = mobility.peer_effects(table, window=3, effects=effects)
    ranks = table.groupby(["postcode", "cohort"])["parent_rank"]
    table["peers"] = (ranks.transform("sum") - table["parent_rank"]) / (ranks.transform("size") - 1)
    average = ranks.mean().groupby("postcode").transform(lambda means: means.rolling(3, center=True).mean())
    table = (
        table.join(average.rename("average"), on=["postcode", "cohort"])
        .dropna()
        .eval("trend = cohort - 1982")
    )
    reference = smf.ols(f"y ~ parent_rank + peers + average + {terms}", table).fit(
        cov_type="cluster", cov_kwds={"groups": table["postcode"], "use_correction": False}
    )
    names = ["parent_rank", "peers", "average"]
    assert result.coef.tolist() == approx(reference.params[names].tolist())
    assert result.se.tolist() == approx(np.sqrt(np.diag(reference.cov_params().loc[names, names])))
    assert result.rows_used + result.rows_dropped == round(0.95 * 12 * 9 * 6)


def test_singleton_cells_and_incomplete_windows_are_counted():
    table = mobility.simulate_peers(3, 20, 5, 4)
    table.loc[table.query("postcode == 0 and cohort == 1978").index[1:], "y"] = np.nan
    with pytest.warns(SpatialWarning, match=r"\b3 rows.*'y'"):
        result = mobility.peer_effects(table, window=3)
    assert list(result.dropped.values()) == [3, 1, 20 * 2 * 4]


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"window": 4}, "window.*got 4"),
        ({"window": 7}, r"window.*\(5\); got 7"),
        ({"window": 5, "effects": "postcode"}, "trend"),
    ],
)
def test_peer_effects_rejects_invalid_window(options, pattern):
    with pytest.raises(InputError, match=pattern):
        mobility.peer_effects(mobility.simulate_peers(0, 20, 5, 4), **options)


def test_peer_effects_rejects_single_postcode():
    table = mobility.simulate_peers(0, 1)
    with pytest.raises(InputError, match=r"residents.*\b1 postcode"):
        mobility.peer_effects(table)
