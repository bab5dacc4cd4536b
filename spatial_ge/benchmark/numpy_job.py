"""A complete study in NumPy: calibrate the paper's baseline, and solve it and the paper's three policies.

    python -m spatial_ge.benchmark.numpy_job DATASET_DIRECTORY PARAMETERS_AS_JSON

It shares only the reader and the gravity regression with the package, because those already use plain NumPy.
"""

import json
import sys
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
import pandas as pd

from spatial_ge.benchmark.numpy_peer import (
    ANDERSON_DAMPING,
    ANDERSON_MEMORY,
    NumpyModel,
    NumpyState,
    sum_by_market,
)
from spatial_ge.calibration.gravity import estimate_gravity
from spatial_ge.data.dataset import COLLEGE_RATES, FUNDING, POPULATIONS, WAGES, Dataset
from spatial_ge.data.reading import read_dataset

_TOLERANCE = 1e-10
# The value iteration contracts at a rate of about beta.
_VALUE_ITERATION_COUNT = 30


def calibrate_economy(dataset: Dataset, parameters: SimpleNamespace) -> SimpleNamespace:
    """Invert the model at `parameters`, and return a namespace with the fields of an `Economy`."""
    neighborhoods, gravity = dataset.neighborhoods, estimate_gravity(dataset)
    market = pd.Index(dataset.markets["market"]).get_indexer(neighborhoods["market"])
    state = pd.factorize(neighborhoods["state"], sort=True)[0]
    adults, college_rate, funding = (
        neighborhoods[list(columns)].to_numpy(float).T for columns in (POPULATIONS, COLLEGE_RATES, FUNDING)
    )
    adults, alpha, zeros = adults / adults.sum(), parameters.alpha[:, None], np.zeros(len(neighborhoods))

    # Wages, taxes and rents, in units of total output. The rows of `funding` are federal, state and local.
    wage = dataset.markets[list(WAGES)].to_numpy(float).T
    labor = sum_by_market(market, adults[0::2] + adults[1::2])
    wage = wage / (wage * labor).sum()
    wage_by_type, children = wage.repeat(2, 0)[:, market], (adults[1::2] / parameters.phi[:, None]).sum(0)
    earnings, funding = wage_by_type * adults, funding / neighborhoods["students"].to_numpy()
    funding *= parameters.funding_share / (funding * children).sum()
    state_wages = np.bincount(state, earnings.sum(0))
    state_tax = np.bincount(state, funding[1] * children) / state_wages
    federal_tax = funding[0] @ children / ((1 - state_tax) @ state_wages)
    after_tax_share, local_revenue = (1 - federal_tax) * (1 - state_tax[state]), funding[2] * children
    dividend = ((alpha * earnings * after_tax_share).sum() - local_revenue.sum()) / (
        (1 - alpha) * earnings
    ).sum()
    income = wage_by_type * (after_tax_share + dividend)
    housing_spending, rent = (alpha * adults * income).sum(0), neighborhoods["rent"].to_numpy(float)
    rent = rent / (rent * adults).sum()
    log_real_income = np.log(income) - alpha * np.log(rent)

    # Technology and amenities
    exponent, skill_share = 1 - 1 / parameters.rho, wage * labor ** (1 / parameters.rho)
    skill_share /= skill_share.sum(0)
    share_of_market = adults / sum_by_market(market, adults)[:, market]
    utility = gravity.destination_effects[:, market] + np.log(share_of_market)
    amenity = parameters.sigma_n * utility - log_real_income
    amenity[1::2] = parameters.theta * amenity[0::2]
    amenity -= np.average(amenity, axis=1, weights=adults, keepdims=True)

    # Values, and the education productivity that reproduces the college rates
    value, type_shares = np.zeros_like(labor), np.stack([1 - parameters.phi, parameters.phi], 1).reshape(4, 1)
    for _ in range(_VALUE_ITERATION_COUNT):
        utility = amenity + log_real_income
        utility[1::2] += parameters.beta * (value[0, market] - parameters.sigma_e * np.log1p(-college_rate))
        attraction = sum_by_market(market, np.exp(utility / parameters.sigma_n))
        access = (gravity.kernel @ attraction[:, :, None])[:, :, 0]
        value = (parameters.sigma_n * type_shares * np.log(access)).reshape(2, 2, -1).sum(1)
    explained_index = parameters.gamma[:, None] * np.log(funding.sum(0)) + (value[1] - value[0])[market]
    return SimpleNamespace(
        parameters=parameters,
        market=market,
        state=state,
        start=NumpyState(np.log(adults), value),
        productivity=(wage * labor).sum(0) / (skill_share * labor**exponent).sum(0) ** (1 / exponent),
        skill_share=skill_share,
        moving_kernel=gravity.kernel,
        amenity=amenity,
        education_productivity=parameters.sigma_e * np.log(college_rate / (1 - college_rate))
        - explained_index,
        housing=housing_spending / rent,
        federal_tax=federal_tax,
        state_tax=state_tax,
        rent_tax=local_revenue / (housing_spending - local_revenue),
        federal_weight=funding[0],
        state_weight=np.where(state_tax[state] > 0, funding[1], 1),
        federal_grant=0.0,
        state_grant=0 * state_tax,
        pupil_grant=np.stack([zeros, zeros]),
        **dict.fromkeys(["housing_elasticity", "subsidy", "building_cost"], zeros),
        **dict.fromkeys(["grant_weight", "pupils_per_child"], zeros + 1),
    )


def compute_output_changes(dataset: Dataset, parameters: Mapping[str, list[float] | float]) -> list[float]:
    """Compute the percentage change in output under equalization, the moving subsidy and the housing policy."""
    arrays = {name: np.array(value) for name, value in parameters.items()}
    economy = calibrate_economy(dataset, SimpleNamespace(**arrays))
    model = NumpyModel(economy)
    baseline, _ = model.solve(_TOLERANCE, ANDERSON_DAMPING, ANDERSON_MEMORY)

    # The policies target the fifth of neighborhoods with the highest college odds for non-college parents.
    odds = model.statistics.college_odds[0]
    is_targeted = np.argsort(np.argsort(-odds, stable=True)) < np.ceil(0.2 * len(odds) - 1e-9)
    zero_taxes = {"federal_tax": 0.0, "state_tax": 0 * economy.state_tax, "rent_tax": 0 * economy.rent_tax}
    changes = []
    for overrides in (
        {**zero_taxes, "federal_grant": model.statistics.funding},
        {"subsidy": np.outer([0, 0.25, 0, 0], is_targeted)},
        {"housing": economy.housing * (1 + 0.25 * is_targeted)},
    ):
        reform = NumpyModel(SimpleNamespace(**vars(economy) | overrides))
        reform.solve(_TOLERANCE, ANDERSON_DAMPING, ANDERSON_MEMORY, baseline)
        changes.append(float(100 * (reform.statistics.output / model.statistics.output - 1)))
    return changes


if __name__ == "__main__":
    print(compute_output_changes(read_dataset(sys.argv[1]), json.loads(sys.argv[2])))
