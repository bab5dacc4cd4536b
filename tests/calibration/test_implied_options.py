"""An economy saved without its calibration accepts the options that produced it, and no others."""

import pytest

import spatial_ge as sg


@pytest.mark.parametrize(
    ("options", "conflicts"),
    [
        ({"school_effect": 2.0}, [{"school_effect": 2.001}, {"baseline": "paper"}, {"local_ownership": 0.5}]),
        ({"peer_effects": "low", "school_years": 12}, [{"peer_effects": "none"}, {"school_years": 13}]),
        ({"peer_effects": "high", "baseline": "paper"}, [{"peer_effects": "low"}, {"school_effect": 2.0}]),
        ({"parent_amenities": "exact"}, [{"parent_amenities": "scaled"}, {"elastic_housing": True}]),
    ],
)
def test_saved_economy_accepts_only_its_own_options(small_data, tmp_path, options, conflicts):
    calibration = sg.estimate(small_data, **options)
    sg.save(calibration.economy, tmp_path / "economy.nc")
    saved = sg.Calibration.from_economy(sg.load(tmp_path / "economy.nc"))
    assert sg.estimate(saved, **options) is saved
    assert sg.estimate(saved, **dict(calibration.calibrator.options)) is saved
    for conflict in conflicts:
        with pytest.raises(sg.InputError, match=f"{next(iter(conflict))} = "):
            sg.estimate(saved, **conflict)
