"""The regression of amenities on proxies."""

import numpy as np
import pandas as pd
import pyarrow
import pytest

import spatial_ge as sg


def test_amenity_regression_matches_least_squares(small_data, small_economy):
    table = small_data.neighborhoods[["neighborhood", "name", "market"]]
    table = table.assign(sun=np.random.default_rng(0).normal(size=len(table)))
    slopes = [np.polyfit(table["sun"], small_economy.amenity[row], 1)[0] for row in (0, 2)]
    for education, slope in [("low", slopes[0]), ("high", slopes[1]), (None, np.mean(slopes))]:
        fit = sg.amenity_regression(small_economy, table[::-1], education=education)
        assert fit.coef["sun"] == pytest.approx(slope)
    stored_fit = sg.estimate(small_data, proxies=table, baseline="paper").regressions["amenities_high"]
    assert stored_fit.coef["sun"] == pytest.approx(slopes[1])


def test_categorical_proxy_becomes_dummies(small_data, small_economy):
    kind = np.arange(40) % 3
    table = small_data.neighborhoods[["neighborhood"]].assign(Kind=pd.Categorical(kind))
    means = pd.Series(small_economy.amenity[0]).groupby(kind).mean()
    fit = sg.amenity_regression(small_economy, table, "kind", education="low")
    assert fit.coef.tolist() == pytest.approx([means[0], *(means[1:] - means[0])])


@pytest.fixture
def proxies(small_data):
    """Each neighborhood's market latitude."""
    return small_data.neighborhoods[["neighborhood", "market"]].merge(
        small_data.markets[["market", "latitude"]]
    )


def test_proxies_by_market_match_proxies_by_neighborhood(small_data, small_economy, proxies):
    actual = sg.amenity_regression(small_economy, small_data.markets[["market", "latitude"]])
    pd.testing.assert_series_equal(actual.coef, sg.amenity_regression(small_economy, proxies).coef)


def test_arrow_table_matches_dataframe(small_economy, proxies):
    actual = sg.amenity_regression(small_economy, pyarrow.table(proxies))
    pd.testing.assert_series_equal(actual.coef, sg.amenity_regression(small_economy, proxies).coef)


def test_missing_neighborhoods_are_dropped_with_warning(small_economy, proxies):
    with pytest.warns(sg.SpatialWarning, match=r"\b3 rows"):
        assert sg.amenity_regression(small_economy, proxies[3:], education="low").rows_used == 37


def test_duplicate_id_raises_input_error(small_economy, proxies):
    with pytest.raises(sg.InputError, match=r"proxies.*'01001'.*'neighborhood'"):
        sg.amenity_regression(small_economy, pd.concat([proxies, proxies[:1]]))


def test_reserved_column_name_raises_input_error(small_economy, proxies):
    with pytest.raises(sg.InputError, match=r"proxies.*'education'"):
        sg.amenity_regression(small_economy, proxies.assign(education=1.0))
