"""The hedonic regression of rents."""

import dataclasses

import numpy as np
import pandas as pd
import pyfixest
import pytest

import spatial_ge as sg


@pytest.fixture
def areas(small_data):
    """Small areas whose rooms are correlated with price. The dataset's rents are the true prices."""
    rng = np.random.default_rng(0)
    table = small_data.neighborhoods[["neighborhood", "rent"]].sample(400, replace=True, random_state=0)
    rooms, age = np.log(table["rent"]) + rng.normal(size=400), rng.uniform(0, 80, 400)
    rent = table["rent"] * np.exp(0.1 * rooms - 0.004 * age)
    return table.assign(rent=rent, renters=rng.integers(1, 99, 400), rooms=rooms, age=age).reset_index(
        drop=True
    )


def test_hedonic_rents_recover_prices(small_data, areas):
    fit = sg.hedonic_rents(areas)
    np.testing.assert_allclose(fit.coef[["rooms", "age"]], [0.1, -0.004], atol=1e-10)
    mean_quality = np.average(0.1 * areas["rooms"] - 0.004 * areas["age"], weights=areas["renters"])
    prices = small_data.neighborhoods.set_index("neighborhood")["rent"]
    np.testing.assert_allclose(fit.rents[prices.index], prices * np.exp(mean_quality), rtol=1e-9)


def test_hedonic_regression_matches_pyfixest(areas):
    areas["rent"] *= np.random.default_rng(1).lognormal(0, 0.1, len(areas))
    expected = pyfixest.feols("np.log(rent) ~ rooms | neighborhood", areas, weights="renters")
    renamed = areas.rename(columns={"neighborhood": "county", "renters": "n"})
    actual = sg.hedonic_rents(renamed, ["rooms"], neighborhood="county", renters="n")
    assert actual.coef["rooms"] == pytest.approx(expected.coef()["rooms"], rel=1e-7)


def test_categorical_characteristic_becomes_dummies(areas):
    kind = np.arange(400) % 3
    areas = areas.assign(
        kind=pd.Categorical(kind), rent=areas["rent"] * np.exp(np.array([0, 0.3, 0.1])[kind])
    )
    assert sg.hedonic_rents(areas).coef[["kind[1]", "kind[2]"]].tolist() == pytest.approx([0.3, 0.1])


def test_hedonic_rents_replace_dataset_rents(small_data, small_economy, areas):
    constant_rents = dataclasses.replace(small_data, neighborhoods=small_data.neighborhoods.assign(rent=1.0))
    economy = sg.estimate(constant_rents, rents=areas.astype({"neighborhood": int}), baseline="paper").economy
    np.testing.assert_allclose(economy.amenity, small_economy.amenity, atol=1e-9)
    assert "hedonic" in economy.places.provenance.notes[-1]
    assert (constant_rents.neighborhoods["rent"] == 1).all()


@pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")
@pytest.mark.parametrize(
    ("corrupt", "pattern"),
    [
        (lambda table: table.assign(rent=0), "rents.*'rent'.*positive"),
        (lambda table: table.drop(columns="renters"), "renters"),
        (lambda table: table.drop(columns=["rooms", "age"]), "rents.*characteristics"),
        (lambda table: table.drop_duplicates("neighborhood"), "rents.*'neighborhood'.*collinear"),
        (lambda table: table[table["neighborhood"] != "01001"], "rents.*'01001'"),
    ],
)
def test_invalid_areas_raise_input_error(small_data, areas, corrupt, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.estimate(small_data, rents=corrupt(areas))
