"""The scope of derivatives, which lets the preconditioner reuse the model's equations."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax.lax import stop_gradient

from spatial_ge.array_types import Array


@dataclasses.dataclass(frozen=True)
class DerivativeScope:
    """The region within which derivatives propagate. Values do not depend on it.

    Attributes:
        is_local: Whether state and national aggregates are constants.
        includes_market: Whether market aggregates have derivatives. It may be traced, so that one linearization
            serves both local scopes.
    """

    is_local: bool
    includes_market: bool | Array

    NEIGHBORHOOD: ClassVar["DerivativeScope"]
    MARKET: ClassVar["DerivativeScope"]
    NATION: ClassVar["DerivativeScope"]

    def mask_market_gradient(self, aggregate: Array) -> Array:
        """Return a market aggregate, which is a constant in the scope of one neighborhood."""
        if isinstance(self.includes_market, bool):
            return aggregate if self.includes_market else stop_gradient(aggregate)
        return jnp.where(self.includes_market, aggregate, stop_gradient(aggregate))

    def mask_national_gradient(self, aggregate: Array) -> Array:
        """Return a state or national aggregate, which is a constant in the scope of one market or neighborhood."""
        return stop_gradient(aggregate) if self.is_local else aggregate


DerivativeScope.NEIGHBORHOOD = DerivativeScope(is_local=True, includes_market=False)
DerivativeScope.MARKET = DerivativeScope(is_local=True, includes_market=True)
DerivativeScope.NATION = DerivativeScope(is_local=False, includes_market=True)
