"""Labels and ids in any input are either aligned correctly or rejected."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import spatial_ge as sg
from spatial_ge import mobility


def reformat_alternate_ids(column, formatter):
    """Apply `formatter` to the id in every other row, as concatenating two files can."""
    return pd.Series(
        [formatter(id_) if row % 2 else id_ for row, id_ in enumerate(column)], column.index, object
    )


@pytest.mark.parametrize("formatter", [str, " {} ".format, "{:05d}".format, "{:.1f}".format])
@pytest.mark.parametrize("estimator", [sg.iv, sg.ppml])
def test_id_formatting_variants_form_one_group(panel, estimator, formatter):
    panel, model = panel.eval("count = count + 1"), {"absorb": [("firm", "year")], "cluster": "firm"}
    clean = estimator(panel, "count", "x", **model)
    mixed = panel.assign(firm=reformat_alternate_ids(panel["firm"], formatter))
    original = mixed.copy()
    with pytest.warns(sg.SpatialWarning, match=r"'firm'.* one id"):
        fit = estimator(mixed, "count", "x", **model)
        assert_allclose(fit.predict(mixed), clean.fitted)
    assert_allclose(fit.tidy(), clean.tidy())
    pd.testing.assert_frame_equal(mixed, original)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_string_ids_with_different_padding_stay_distinct(dtype):
    table = pd.DataFrame({"id": pd.Series(["01", "01", "1", "1 ", None], dtype=dtype), "y": [1, 3, 5, 9, 0]})
    with pytest.warns(sg.SpatialWarning) as caught:
        assert sg.iv(table, "y", absorb="id").fixed_effects["id"].to_dict() == {"01": 2, "1": 7}
    assert any("'01', '1', '1 '" in str(warning.message) for warning in caught)


def test_id_formatting_variants_merge_in_other_estimators():
    jobs = pd.MultiIndex.from_product([range(3), range(2), range(2)], names=["market", "industry", "period"])
    jobs = jobs.to_frame(index=False).assign(employment=np.arange(12) + 5)
    children = mobility.simulate_incomes(0, 300, years=2).assign(clan=np.arange(300) // 2)
    people = mobility.simulate_pedigree(0, couples=100)
    for table, column, estimate in [
        (jobs, "market", lambda t: sg.shift_share(t, growth="employment")["shift_share"]),
        (children, "clan", lambda t: mobility.rank_mobility(t, "y", "x_1", family="clan").se),
        (people, "cohort", lambda t: mobility.kin_correlations(t, "U", bootstrap=0).table["corr"]),
    ]:
        with pytest.warns(sg.SpatialWarning, match=repr(column)):
            assert_allclose(
                estimate(table.assign(**{column: reformat_alternate_ids(table[column], str)})),
                estimate(table),
            )


# Three moments of two parameters, so that the weights matter.
SLOPES = pd.DataFrame([[1.0, 0], [0, 2], [1, 1]], list("uvw"), list("ab"))
TARGETS, START = pd.Series([1.0, 2, 4], list("uvw")), pd.Series([0.5, 0.5], list("ab"))
WEIGHTS = pd.DataFrame([[3.0, 1, 0], [1, 2, 0], [0, 0, 1]], list("uvw"), list("uvw"))


def reverse_axes(table):
    return table.iloc[::-1, ::-1] if table.ndim == 2 else table.iloc[::-1]


@pytest.mark.parametrize(
    "convert",
    [
        reverse_axes,
        lambda table: xr.DataArray(reverse_axes(table)),
        lambda table: (
            dict(reverse_axes(table).items()) if table.ndim == 1 else dict(reverse_axes(table).iterrows())
        ),
    ],
)
def test_smm_aligns_arguments_by_name(convert):
    fit = sg.smm(
        lambda p: convert(SLOPES @ p),
        TARGETS,
        START,
        weights=convert(WEIGHTS),
        jacobian=lambda p: convert(SLOPES),
    )
    assert_allclose(fit.coef, np.linalg.solve(SLOPES.T @ WEIGHTS @ SLOPES, SLOPES.T @ WEIGHTS @ TARGETS))


def test_smm_aligns_bounds_named_tuples_and_frames():
    moments = namedtuple("Moments", "v u")
    bounds = pd.Series({"b": (0, 0.7), "a": (0, 9)})
    with pytest.warns(sg.SpatialWarning, match=r"bound.*'b'"):
        fit = sg.smm(lambda p: moments(p["b"], p["a"]), {"u": 1, "v": 2}, START, bounds=bounds)
    assert_allclose(fit.coef, [1, 0.7])
    fit = sg.smm(lambda p: reverse_axes(SLOPES * p), SLOPES * [2, 3], START)
    assert_allclose(fit.coef, [2, 3])
    assert fit.moments["target"].to_dict()["v", "b"] == 6


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ({"targets": TARGETS.to_numpy(), "weights": reverse_axes(WEIGHTS)}, "weights.*'w', 'v', 'u'"),
        ({"targets": TARGETS.to_numpy(), "weights": WEIGHTS.iloc[:, ::-1]}, "weights.*'w', 'v', 'u'"),
        ({"weights": pd.Series([1, 2, 3, 4], list("uvww"))}, "weights.*'w', 'w'"),
        ({"bounds": pd.DataFrame([[0, 9], [0, 9]])}, "bounds.*DataFrame"),
        ({"start": START.to_frame()}, "start.* 2"),
    ],
)
def test_smm_rejects_inconsistent_labels(arguments, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.smm(lambda p: SLOPES @ p, **{"targets": TARGETS, "start": START, **arguments})


@pytest.mark.parametrize("seed", range(3))
def test_economy_aligns_permuted_labels(small_economy, seed):
    places, rng = small_economy.places, np.random.default_rng(seed)
    types = ["low_nonparent", "low_parent", "high_nonparent", "high_parent"]
    markets = places.markets["market"]
    for name, axes in {
        "housing": [places.index],
        "state_tax": [places.states],
        "amenity": [types, places.index],
        "skill_share": [["wage_low", "wage_high"], markets],
        "moving_kernel": [markets, markets],
    }.items():
        values = np.asarray(getattr(small_economy, name))
        values = rng.random(values.shape[1:]) if name == "moving_kernel" else values
        array = xr.DataArray(values, [(str(axis), list(labels)) for axis, labels in enumerate(axes)])
        array = array.isel({axis: rng.permutation(size) for axis, size in array.sizes.items()})
        for labelled in (array, array.to_pandas()):
            result = getattr(small_economy.replace(**{name: labelled}), name)
            assert_array_equal(result, np.broadcast_to(values, result.shape))
    by_row = pd.Series(np.asarray(small_economy.housing))
    for labelled in (by_row, by_row.sample(frac=1, random_state=seed)):
        assert_array_equal(small_economy.replace(housing=labelled).housing, by_row)
    rows = [by_row.set_axis(places.index).sample(frac=1, random_state=seed + row) for row in range(2)]
    assert_array_equal(
        small_economy.replace(education_productivity=rows).education_productivity, [by_row] * 2
    )


@pytest.mark.parametrize(
    "corrupt_ids", [lambda ids: ids[:1], lambda ids: [*ids[1:], "nowhere"], lambda ids: [*ids[1:], ids[1]]]
)
def test_economy_rejects_mismatched_labels(small_economy, corrupt_ids):
    with pytest.raises(sg.InputError, match="housing"):
        small_economy.replace(housing=pd.Series(1.0, corrupt_ids(list(small_economy.places.index))))


def test_parameters_and_targets_align_by_education(small_data, small_economy):
    gamma = pd.Series({"high": 0.3, "low": 0.9})
    for economy in (
        small_economy.replace(gamma=gamma),
        small_economy.replace(gamma=gamma.add_prefix("gamma_")),
        sg.calibrate(small_data, pd.Series({"gamma": gamma, "rho": 2.0})),
    ):
        assert economy.parameters.gamma.tolist() == [0.9, 0.3]
    with pytest.raises(sg.InputError, match=r"gamma.*'poor'.*'rich'"):
        small_economy.replace(gamma=pd.Series({"poor": 0.9, "rich": 0.3}))
    result = sg.estimate(small_data, "gamma", targets={"gamma": 4 * gamma})
    assert result.moments["target"].tolist() == [3.6, 1.2]


def test_family_chain_rejects_inconsistent_labels():
    location = pd.DataFrame([[0.75, 0.25], [0.25, 0.75]], ["low", "high"], ["a", "b"])
    rate = pd.DataFrame([[0.15, 0.35], [0.45, 0.65]], location.index, location.columns)
    chain, other = (
        mobility.FamilyChain(location, rate),
        mobility.FamilyChain(location[["b", "a"]], rate[["b", "a"]]),
    )
    assert mobility.persistence(chain).persistence == pytest.approx(0.4)
    assert_allclose(mobility.policy_effects(chain, other, replications=0).table["change"], 0, atol=1e-12)
    relabelled = mobility.FamilyChain(location.rename(columns={"b": "c"}), rate.to_numpy())
    for pattern, call in {
        "^college_rate.*b and a": lambda: mobility.FamilyChain(location, rate[["b", "a"]]),
        "college_rate.*a and b": lambda: mobility.FamilyChain(
            location, [rate.loc["low"], rate.loc["high"][::-1]]
        ),
        "college_rate.*high": lambda: mobility.FamilyChain(location, rate[::-1]),
        "same order": lambda: mobility.policy_effects(chain, other),
        "same places": lambda: mobility.policy_effects(chain, relabelled, replications=0),
        "positions": lambda: mobility.simulate_model_movers(0, chain, places=[True, False]),
    }.items():
        with pytest.raises(sg.InputError, match=pattern):
            call()


def test_place_tables_ignore_row_order_and_index(small_data, small_economy):
    proxies = small_data.neighborhoods[["neighborhood"]].assign(parks=np.arange(40) % 7)
    fits = [
        sg.amenity_regression(small_economy, table)
        for table in (proxies, proxies.sample(frac=1, random_state=0))
    ]
    assert_allclose(*(fit.tidy() for fit in fits))
    areas = pd.DataFrame(
        {"neighborhood": ["01", "02", "01", "02"], "rooms": [1, 1, 3, 3], "renters": 10}, [5] * 4
    )
    assert sg.hedonic_rents(areas.assign(rent=[400, 800, 900, 1800])).rents.round().to_dict() == {
        "01": 600,
        "02": 1200,
    }
