"""Extend the model with agglomeration: a market's productivity rises with its population. The data are synthetic."""

import jax
import numpy as np

import spatial_ge as sg


def apply_agglomeration(elasticity, initial_size, economy, population):
    """Scale each market's productivity by its growth from `initial_size` (M,), to the power `elasticity`."""
    size = jax.ops.segment_sum(population.sum(0), economy.market, len(economy.productivity))
    return economy.replace(productivity=economy.productivity * (size / initial_size) ** elasticity)


def compute_housing_effects(economy, elasticity):
    """Compute the headline outcomes of the paper's housing policy under agglomeration."""
    initial_size = np.bincount(economy.market, np.exp(economy.start.log_population).sum(0))
    feedback = jax.tree_util.Partial(apply_agglomeration, elasticity, initial_size)
    baseline = sg.solve(economy, feedback=feedback)
    reform = sg.solve(sg.policies.housing(economy, baseline), start=baseline, feedback=feedback)
    return sg.compare(baseline, reform)


if __name__ == "__main__":
    economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
    print(economy.places)
    for elasticity in (0.0, 0.05, 0.1):
        effects = compute_housing_effects(economy, elasticity)
        print(f"Agglomeration {elasticity:.2f}: more housing changes output by {effects['output_pct']:+.2f}%")
