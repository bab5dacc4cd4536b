import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def nine_flows():
    """Flows among three places, all of them positive."""
    return pd.DataFrame(
        {
            "origin": list("AAABBBCCC"),
            "destination": list("ABC") * 3,
            "flow": [50.0, 10, 4, 12, 60, 9, 3, 8, 40],
            "log_distance": np.log([1, 2, 4, 2, 1, 3, 4, 3, 1]),
        }
    )


@pytest.fixture
def panel():
    """Synthetic data with three crossed factors, an endogenous column, three instruments and a count."""
    rng, row_count = np.random.default_rng(1), 600
    table = pd.DataFrame(rng.normal(size=(row_count, 6)), columns=["x", "v", "z1", "z2", "z3", "shock"])
    for name, level_count in {"firm": 30, "year": 8, "region": 12}.items():
        table[name] = rng.integers(level_count, size=row_count)
    table["weight"] = rng.uniform(0.2, 3, row_count)
    table["d"] = table.eval("z1 + 0.5 * z2 + shock + 0.1 * year") + rng.normal(size=row_count)
    table["d2"] = table.eval("z3 - z2 + shock") + rng.normal(size=row_count)
    table["y"] = table.eval("1 + 2 * d - x + 0.1 * firm + shock * (1 + abs(x))")
    table["count"] = rng.poisson(np.exp(table.eval("0.5 + 0.4 * x - 0.3 * v + 0.1 * year + 0.3 * shock")))
    return table
