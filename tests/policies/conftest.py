"""Fixtures for the tests of policies. Every economy has 40 neighborhoods in 12 markets."""

import dataclasses

import pytest

import spatial_ge as sg


@pytest.fixture(scope="session")
def synthetic_data():
    """A synthetic dataset with incomes and poverty rates, whose states are S1, S2, ..."""
    return sg.demo_dataset(markets=12, neighborhoods=40)


@pytest.fixture(scope="session")
def synthetic_baseline(synthetic_data):
    return sg.solve(sg.calibrate(synthetic_data))


@pytest.fixture(scope="session")
def solve_with_columns(small_data):
    """A function that solves the small dataset after its keyword arguments are assigned as columns."""

    def solve_baseline(**columns):
        table = small_data.neighborhoods.assign(**columns)
        return sg.solve(sg.calibrate(dataclasses.replace(small_data, neighborhoods=table)))

    return solve_baseline
