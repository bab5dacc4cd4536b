"""The public function `uncertainty`, and its printable result."""

from collections.abc import Mapping

from spatial_ge.analysis.sensitivity.options import UncertaintyOptions
from spatial_ge.analysis.sensitivity.uncertainty import compute_uncertainty
from spatial_ge.analysis.sensitivity.uncertainty_results import UncertaintyResults
from spatial_ge.array_types import Array
from spatial_ge.calibration.result import Calibration
from spatial_ge.data.dataset import Dataset
from spatial_ge.io.settings import validate_settings
from spatial_ge.policies.kinds import Policy
from spatial_ge.policies.where import WhereLike
from spatial_ge.report.text.blocks import Block, Printable
from spatial_ge.report.text.uncertainty import build_uncertainty_blocks


class Uncertainty(Printable, UncertaintyResults):
    """Confidence intervals from the parameters' standard errors, which print as tables."""

    def _build_blocks(self) -> list[Block]:
        return build_uncertainty_blocks(self)


def uncertainty(
    data: Dataset | Calibration,
    standard_errors: Mapping[str, Array] | None = None,
    policies: Mapping[str, Policy] | None = None,
    *,
    parameters: Mapping[str, Array] | None = None,
    model: Mapping[str, object] | None = None,
    method: str = "both",
    level: float = 0.95,
    draws: int = 256,
    seed: int = 0,
    tol: float = 1e-10,
    max_sweeps: int = 5000,
    where: WhereLike = None,
) -> Uncertainty:
    """Compute a confidence interval for each outcome of each policy, from the parameters' standard errors.

    The parameters are jointly normal. Both methods recalibrate the economy as the parameters change, and keep each
    policy's targeted places fixed at those that it selects at the estimates.

    A label in `standard_errors` names one number, such as "alpha_high_parent", or a whole parameter, with a list of
    values. A standard error of zero makes the parameter known. A parameter that was estimated without a standard error
    is treated as known, with a warning. If `data` is a dataset and `model` names no `baseline`, a standard error on a
    parameter that only the paper's baseline uses, such as `theta`, selects that baseline.

    The draws are scrambled Sobol points, which cover the distribution more evenly than independent draws do, especially
    when their number is a power of two. The same seed gives the same draws, and a larger number extends a smaller one.

    A policy's budget, such as the mean funding, follows each draw's baseline. A policy that is a Python function is
    called with each draw's baseline, so give it a fixed `where` to keep its targeted places. The method `derivatives`
    requires such a function to use `jax.numpy`.

    A failed draw is counted in `failed_draws`, and kept in the result's `draws` with its `error`. If more than half of
    a policy's draws fail, the function raises an error. The result also has the parameters' `covariance`, and
    `to_xarray()` returns the intervals, derivatives and draws as one Dataset.

    Args:
        data: A dataset, or a calibration, in which case the covariance of its estimates is used.
        standard_errors: Standard errors by label, such as "rho", "gamma_low", "school_effect", "local_ownership",
            or "aid.pass_through" for a policy named "aid". They extend or replace those of a calibration, and are
            independent of all others.
        policies: The policies by name, as for `study`.
        parameters: The values of parameters, as in the `[parameters]` section of a configuration.
        model: The model options, as in the `[model]` section, such as `{"baseline": "paper"}`.
        method: "derivatives" for the delta method, "draws" for percentiles of quasi-random draws, or "both".
        level: The confidence level, between 0 and 1.
        draws: The number of draws of the parameters.
        seed: The seed of the draws.
        tol: The tolerance of each solve, as for `solve`.
        max_sweeps: The iteration limit of each solve, as for `solve`.
        where: Places whose results also get intervals, in any form that a policy's `where` takes.

    Returns:
        A result whose `.intervals` are indexed by method, policy and outcome, with the underlying `.sensitivity`
        and `.draws`. `.amounts` has intervals on the nation's yearly amounts, and `.for_places` on the results in
        `where`.

    Example:
        >>> import spatial_ge as sg
        >>> data = sg.demo_dataset(markets=12, neighborhoods=40)
        >>> result = sg.uncertainty(data, {"rho": 0.1}, {"build": {"kind": "housing"}}, method="draws", draws=32)
        >>> list(result.intervals)
        ['estimate', 'se', 'lower', 'upper']
    """
    arguments = {
        "standard_errors": {} if standard_errors is None else standard_errors,
        "method": method,
        "level": level,
        "draws": draws,
        "seed": seed,
    }
    options = validate_settings(UncertaintyOptions, arguments, "uncertainty")
    results = compute_uncertainty(
        data,
        options,
        policies,
        parameters=parameters,
        model=model,
        where=where,
        tol=tol,
        max_sweeps=max_sweeps,
    )
    return Uncertainty(**vars(results))
