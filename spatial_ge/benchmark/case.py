"""The specification of one benchmark case."""

import dataclasses

from spatial_ge.data.dataset import check_size
from spatial_ge.errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class BenchmarkCase:
    """An economy, and the measurements to take in addition to the time of one solve.

    Attributes:
        neighborhoods: The number of neighborhoods of the synthetic economy.
        markets: The number of markets of the synthetic economy.
        dataset_directory: A dataset to use instead of a synthetic economy.
        device: The JAX platform, "cpu" or "gpu".
        batch_size: The number of solves in the timed batch, or 0 to time no batch.
        gradient: Whether to time the gradient of output with respect to housing.
        peers: Whether to time the peer solvers.
        tune_peers: Whether to search each peer's settings for the fastest.
        first_answer: Whether to time a complete study in a new process.
    """

    neighborhoods: int = 3100
    markets: int = 741
    dataset_directory: str | None = None
    device: str = "cpu"
    batch_size: int = 64
    gradient: bool = False
    peers: bool = True
    tune_peers: bool = False
    first_answer: bool = True

    def __post_init__(self) -> None:
        if not 0 < self.markets <= self.neighborhoods:
            raise InputError(
                "markets must be from 1 to the number of neighborhoods; "
                f"got {self.markets:,} markets and {self.neighborhoods:,} neighborhoods."
            )
        check_size(self.neighborhoods, self.markets)
