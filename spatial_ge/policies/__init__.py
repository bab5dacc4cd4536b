"""The policies, and `select`, which selects the neighborhoods that a policy targets.

A policy is a function from an economy and its baseline to another economy. The baseline determines the neighborhoods
that the policy targets and the budget that it preserves. Policies compose, and `jax.jit`, `jax.vmap` and `jax.grad`
apply to their numeric arguments. The fields that a policy does not set remain the same array objects.

JAX transformations require `jax_enable_x64`. Traced values are not validated, so call the policy once with concrete
values to check them.

The order of policies changes the result in only two cases. `equalization` and `funding` override earlier school taxes,
weights and grants. Two `housing` policies with different values of `unit_cost` have a total cost that depends on their
order, because the second multiplies the stock that the first left. A grant and its inverse cancel at any
`pass_through`.

Funding must be positive at the baseline's pupils and tax bases, in the new steady state, and in every generation of a
transition. Otherwise the policy raises `InputError`, or a sweep marks the point as failed. Under `jax.jit` or
`jax.vmap`, or with `throw=False`, the solve instead has `converged` false and NaN in every result. Funding is checked
after each call, but only after the last part of a `combination`, where a later grant or floor may offset a cut. Tax
rates must stay in range after every part.
"""

from spatial_ge.policies.fundamentals import (
    amenity,
    education_productivity,
    moving_costs,
    productivity,
    skill_share,
)
from spatial_ge.policies.grants import grant
from spatial_ge.policies.housing_supply import housing
from spatial_ge.policies.school_funding import equalization, funding
from spatial_ge.policies.selection import select
from spatial_ge.policies.tax_rates import taxes
from spatial_ge.policies.wage_subsidy import subsidy

__all__ = [
    "amenity",
    "education_productivity",
    "equalization",
    "funding",
    "grant",
    "housing",
    "moving_costs",
    "productivity",
    "select",
    "skill_share",
    "subsidy",
    "taxes",
]
