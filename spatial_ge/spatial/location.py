"""The public functions for logit location choice and its inversion, which validate their arguments."""

import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.errors import InputError
from spatial_ge.solvers.fixed_point import fixed_point
from spatial_ge.solvers.labels import strip_consistent_labels
from spatial_ge.solvers.tracing import get_array_namespace, is_traced, skip_if_traced
from spatial_ge.spatial.logit import LocationChoice, compute_location_choice, compute_log_arrivals
from spatial_ge.spatial.segments import Segments


def choose_location(
    utility: Array,
    kernel: Array,
    market: Array | None = None,
    *,
    local: bool = False,
    symmetric: Array | None = None,
) -> LocationChoice:
    """Compute a logit choice among places, with moving costs between their markets.

    A mover from market m chooses place n with probability K[m, market of n] exp(utility[n]) / a[m].
    It costs O(N + M²) for each type, and does not overflow.

    Args:
        utility: (N,), or (T, N) for T types or periods, in units of the taste spread.
        kernel: K, origin by destination: (M, M), (1, M, M) or (T, M, M).
        market: (N,) the index of each place's market. Without it each place is a market. An index out of range
            raises `InputError`, or gives NaN if `market` is traced.
        local: Whether to keep derivatives within each market, for `block_preconditioner`. Values are the same.
        symmetric: Whether the kernel is known to equal its transpose, which makes the product faster on a CPU.

    Returns:
        The choice, for `log_arrivals`. Its `.log_access` is log a, each origin's expected utility.

    Example:
        >>> import numpy as np
        >>> import spatial_ge as sg
        >>> choice = sg.choose_location(np.log([1.0, 3.0]), np.array([[1.0, 0.5], [0.5, 1.0]]))
        >>> print(np.exp(choice.log_access).round(2))
        [2.5 3.5]
    """
    utility, kernel, market = strip_consistent_labels(
        utility=(utility, "tm" if market is None else "tn"),
        kernel=_pair_with_axes(kernel),
        market=(market, "n"),
    )
    markets, invalid_offset = _coerce_markets(market, kernel, np.shape(utility)[-1])
    return compute_location_choice(utility + invalid_offset, kernel, markets, local, symmetric)


def log_arrivals(
    choice: LocationChoice, movers: Array, kernel: Array, market: Array | None = None, *, local: bool = False
) -> Array:
    """Compute the log of the number of movers who arrive in each place.

    Args:
        choice: The result of `choose_location`.
        movers: (M,) or (T, M), the number who start in each market.
        kernel: As passed to `choose_location`.
        market: As passed to `choose_location`.
        local: As for `choose_location`.

    Returns:
        An array shaped like the choice's utility.

    Example:
        >>> import numpy as np
        >>> import spatial_ge as sg
        >>> kernel = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> choice = sg.choose_location(np.log([1.0, 3.0]), kernel)
        >>> print(np.exp(sg.log_arrivals(choice, np.array([5.0, 7.0]), kernel)).round(2))
        [3. 9.]
    """
    movers, kernel, market = strip_consistent_labels(
        movers=(movers, "tm"), kernel=_pair_with_axes(kernel), market=(market, "n")
    )
    markets, invalid_offset = _coerce_markets(market, kernel, choice.log_attraction.shape[-1])
    return compute_log_arrivals(choice, movers, kernel, markets, local) + invalid_offset


def implied_utility(arrivals: Array, movers: Array, kernel: Array, *, tol: float | None = None) -> Array:
    """Solve for the utilities at which `choose_location` sends `movers` to places in proportion to `arrivals`.

    This is the inversion that most spatial models begin with: of wages from commuters, of productivities from
    sales, of multilateral resistances from output. It can be differentiated in all three arrays.

    Args:
        arrivals: (M,) or (T, M), the number who arrive in each place. All must be positive.
        movers: The number who start in each place, in the same shape.
        kernel: As for `choose_location`.
        tol: The largest error left in a log of arrivals. The default is that of `fixed_point`.

    Returns:
        An array shaped like `arrivals`, with a mean of 0 over places.

    Example:
        >>> import numpy as np
        >>> import spatial_ge as sg
        >>> kernel = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> utility = sg.implied_utility(np.array([3.0, 9.0]), np.array([5.0, 7.0]), kernel)
        >>> print(np.exp(utility[1] - utility[0]).round(2))
        3.0
    """
    arrivals, movers, kernel = strip_consistent_labels(
        arrivals=(arrivals, "tm"), movers=(movers, "tm"), kernel=_pair_with_axes(kernel)
    )
    xp = get_array_namespace(arrivals, movers)
    arrivals, movers = xp.asarray(arrivals), xp.asarray(movers)
    kernel = kernel if hasattr(kernel, "dtype") else np.asarray(kernel)
    if not arrivals.ndim or movers.shape != arrivals.shape or kernel.shape[-2:] != arrivals.shape[-1:] * 2:
        raise InputError(
            "arrivals and movers must have the same shape, (M,) or (T, M), and kernel must end in (M, M); "
            f"got {arrivals.shape}, {movers.shape} and {kernel.shape}."
        )
    _require_valid_counts(arrivals, movers)
    start = np.zeros(arrivals.shape, np.result_type(arrivals.dtype, movers.dtype, kernel.dtype, np.float32))
    return fixed_point(_update_implied_utility, start, (arrivals, movers, kernel), tol).value


def _update_implied_utility(utility: Array, data: tuple[Array, Array, Array]) -> Array:
    """Add the log ratio of observed to predicted arrivals, and normalize the mean to 0."""
    arrivals, movers, kernel = data
    choice = compute_location_choice(utility, kernel, None)
    updated = utility + jnp.log(arrivals) - compute_log_arrivals(choice, movers, kernel, None)
    return updated - updated.mean(-1, keepdims=True)


@skip_if_traced
def _require_valid_counts(arrivals: Array, movers: Array) -> None:
    if not ((arrivals > 0).all() and (movers >= 0).all()):
        raise InputError(
            f"arrivals must be > 0 and movers >= 0; got minima of {arrivals.min():g} and {movers.min():g}. "
            "Omit the places that have no arrivals."
        )


def _pair_with_axes(kernel: Array) -> tuple[Array, str]:
    """Name the kernel's axes for `strip_consistent_labels`. A kernel that all types share has no type label."""
    return kernel, "mm" if np.shape(kernel)[:1] == (1,) else "tmm"


def _coerce_markets(market: Array | None, kernel: Array, place_count: int) -> tuple[Segments | None, Array]:
    """Validate `market`. Return its segments, and a term that is NaN if a traced index is out of range, or else 0."""
    if market is None:
        return None, 0.0
    market_count, market = np.shape(kernel)[-1], get_array_namespace(market).asarray(market)
    if market.shape != (place_count,) or market.dtype.kind not in "iu":
        raise InputError(
            f"market must be integers of shape ({place_count},), one for each place; "
            f"got {market.dtype} of shape {market.shape}."
        )
    is_valid = (market >= 0) & (market < market_count)
    if is_traced(market):
        return Segments(jnp.where(is_valid, market, 0), market_count), jnp.where(is_valid.all(), 0.0, jnp.nan)
    if not is_valid.all():
        index = is_valid.argmin()
        raise InputError(
            f"market must hold indices from 0 to {market_count - 1}, for a kernel of {market_count} markets; "
            f"got market[{index}]={market[index]}."
        )
    return Segments(market, market_count), 0.0
