"""The policy options, sliders and rankings that the explorer's form offers."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spatial_ge.analysis.incidence import POVERTY_COLUMN
from spatial_ge.data.dataset import SCHEMAS
from spatial_ge.formatting import LOW_PARENT_LABEL
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.grants import Grant
from spatial_ge.policies.housing_supply import Housing
from spatial_ge.policies.rankings import RANKINGS
from spatial_ge.policies.school_funding import Equalization
from spatial_ge.policies.spec import Spec
from spatial_ge.policies.tax_base import find_tax_base_column
from spatial_ge.policies.wage_subsidy import Subsidy

# Aid equals the foundation amount, less other aid and the revenue of the local tax base at the state's mean rate.
_FOUNDATION_FORMULA = (
    "max(0, {foundation}%s - state_per_pupil - federal_per_pupil"
    " - state_mean(local_per_pupil) * tax_base_per_pupil / state_mean(tax_base_per_pupil))"
)


class Slider(NamedTuple):
    """A slider in display units. The policy receives the displayed value divided by `scale`."""

    key: str
    label: str
    default: float
    minimum: float = 0
    maximum: float = 100
    step: float = 1
    scale: int = 100


class PolicyOption(NamedTuple):
    """One entry of the form's list of policies.

    A slider whose key appears in braces in `formula` is substituted there. Every other slider sets a key of `policy`.
    """

    name: str  # the identifier in the URL fragment
    label: str
    sliders: list[Slider]
    policy: Mapping[str, object] = {"kind": "grant"}  # the fixed keys of the policy table
    formula: str = ""  # the template of the grant's amount per pupil


def build_policy_options(baseline: Equilibrium) -> list[PolicyOption]:
    """Return the policy options that the dataset of `baseline` supports, with ranges scaled to its funding."""
    places = baseline.economy.places
    amount, floor, foundation, poverty_aid = _build_money_sliders(baseline)
    pass_through = _build_percent_slider(
        Grant, "pass_through", "Share of the aid that reaches schools; the rest cuts property tax (%)"
    )
    swapped = Slider("swapped", "Share of the property tax that a wage tax replaces (%)", 50)
    strength = _build_percent_slider(Equalization, "strength", "Share of the way (%)")
    rate = _build_percent_slider(Subsidy, "rate", f"Added to the wages of {LOW_PARENT_LABEL} (%)", maximum=50)
    increase = _build_percent_slider(Housing, "increase", "More housing (%)")
    unit_cost = _build_percent_slider(
        Housing, "unit_cost", "Yearly cost of a new unit (% of mean rent)", maximum=150, step=5
    )

    has_poverty = POVERTY_COLUMN in places.neighborhoods
    poverty_formula = f"{{per_poor_pupil}} * {POVERTY_COLUMN}"
    options = [
        PolicyOption("grant", "Grant", [amount, pass_through]),
        PolicyOption("floor", "Floor", [floor]),
    ]
    if find_tax_base_column(places) is not None:
        sliders = [foundation, poverty_aid, pass_through] if has_poverty else [foundation, pass_through]
        formula = _FOUNDATION_FORMULA % (f" + {poverty_formula}" if has_poverty else "")
        options.append(PolicyOption("foundation", "Foundation", sliders, formula=formula))
    if has_poverty:
        options.append(
            PolicyOption("poverty", "Aid by poverty", [poverty_aid, pass_through], formula=poverty_formula)
        )
    tax_cut = {"kind": "grant", "pass_through": 0}
    return [
        *options,
        PolicyOption("swap", "Tax swap", [swapped], tax_cut, "{swapped} * local_per_pupil"),
        PolicyOption("formula", "Own formula", [pass_through]),
        PolicyOption("equalization", "Equalization", [strength], {"kind": "equalization"}),
        PolicyOption("subsidy", "Subsidy", [rate], {"kind": "subsidy"}),
        PolicyOption("housing", "Housing", [increase, unit_cost], {"kind": "housing"}),
    ]


def list_rankings(baseline: Equilibrium) -> dict[str, str]:
    """Return the label of each variable that can rank neighborhoods: extra numeric columns and built-in rankings."""
    numeric_columns = baseline.economy.places.neighborhoods.select_dtypes("number").columns
    extra_columns = numeric_columns.difference(list(SCHEMAS["neighborhoods"].columns), sort=False)
    return {name: name for name in extra_columns} | {name: label for name, (label, _) in RANKINGS.items()}


def _build_money_sliders(baseline: Equilibrium) -> list[Slider]:
    """Return the sliders for a grant, a floor, a foundation amount and aid per poor pupil.

    Their step is 1, 2 or 5 times a power of ten, and at most about 1% of median funding per pupil.
    """
    currency = baseline.economy.places.provenance.currency
    unit = f" ({currency})" if currency else ""
    funding = baseline.funding * float(baseline.economy.money_unit)
    power = 10.0 ** np.floor(np.log10(np.median(funding) / 100))
    step = max(size for size in (power, 2 * power, 5 * power) if size <= np.median(funding) / 99)

    def build_slider(key: str, label: str, *step_counts: float) -> Slider:
        minimum, maximum, default = (float(f"{step * round(count):.12g}") for count in step_counts)
        return Slider(key, label + unit, default, minimum, maximum, float(f"{step:.1g}"), scale=1)

    p0, p25, p50, p95 = np.quantile(funding, [0, 0.25, 0.5, 0.95]) / step  # percentiles, in steps
    return [
        build_slider("amount", "Added per pupil", 0, 50, 10),
        build_slider("floor", "Least funding per pupil", p0 - 1, p95 + 10, p25),
        build_slider("foundation", "Foundation per pupil", p0, p95 + 50, p50),
        build_slider("per_poor_pupil", "Added per poor pupil", 0, 100, 40),
    ]


def _build_percent_slider(
    spec_type: type[Spec], key: str, label: str, maximum: float = 100, step: float = 1
) -> Slider:
    """Return a slider in percent whose default is that of the field `key` of `spec_type`."""
    return Slider(key, label, 100 * spec_type.model_fields[key].default, maximum=maximum, step=step)
