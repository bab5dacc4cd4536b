"""Formatted values keep their sign and two significant digits."""

import numpy as np
import pytest

from spatial_ge import formatting
from spatial_ge.report.text.values import format_measure, format_outlay


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("measure", ["college_rate_low_pp", "college_entrants_change"])
def test_formatted_change_preserves_sign_and_two_digits(measure, seed):
    rng = np.random.default_rng(seed)
    values = rng.choice([-1, 1], 100) * rng.uniform(1, 10, 100) * 10.0 ** rng.integers(-6, 7, 100)
    for value in [0.0996, 9.96, *values]:
        text = format_measure(measure, value, None)
        assert text[0] in "+-"
        assert float(text.replace(",", "")) == pytest.approx(value, rel=0.05)


def test_solver_noise_is_formatted_without_sign():
    assert formatting.format_number(-0.0, True) == "0.00"
    assert format_measure("output_pct", -1e-9, None) == "0.00"
    assert formatting.describe_change(-1e-9, "%") == "does not change measurably"


@pytest.mark.parametrize(
    ("share", "expected"), [(0, "0%"), (1e-4, "under 1%"), (0.9999, "over 99%"), (1, "100%")]
)
def test_partial_share_is_not_rounded_to_zero_or_all(share, expected):
    assert formatting.format_share(share) == expected


@pytest.mark.parametrize(
    ("outlay", "cost_known", "expected"),
    [(0, True, "none"), (0, False, "unknown"), (1200, True, "$1,200"), (1200, False, "$1,200 + unknown")],
)
def test_outlay_text_distinguishes_unknown_from_zero(outlay, cost_known, expected):
    assert format_outlay(outlay, cost_known, "$") == expected
