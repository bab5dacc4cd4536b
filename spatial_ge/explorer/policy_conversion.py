"""Conversion from a request's policy table to a `Spec`, and from a `Spec` to the settings of the form."""

from collections.abc import Mapping

from spatial_ge.errors import InputError
from spatial_ge.explorer.controls import PolicyOption, list_rankings
from spatial_ge.formatting import format_names
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places
from spatial_ge.policies.housing_supply import Housing
from spatial_ge.policies.kinds import coerce_policy
from spatial_ge.policies.place_names import find_place_indices
from spatial_ge.policies.spec import Spec
from spatial_ge.policies.wage_subsidy import Subsidy
from spatial_ge.policies.where import Where, resolve_where

# The values of the form's fields, under the keys that the URL fragment uses.
type FormSettings = dict[str, object]

# The (numeric keys, other keys) that a request may set, for each kind of policy.
_ALLOWED_KEYS = {
    "grant": (("amount", "floor", "pass_through"), ("where", "paid_by")),
    "equalization": (("strength",), ("states",)),
    "subsidy": (("rate",), ("where",)),
    "housing": (("increase", "unit_cost"), ("where",)),
}
_TARGETED_DEFAULTS = {"subsidy": Subsidy(), "housing": Housing()}


def parse_requested_policy(policy: object, places: Places) -> Spec:
    """Validate the policy table of a request. It has the syntax of a configuration, but cannot refer to a file."""
    if not isinstance(policy, Mapping):
        raise InputError(f"policy must be an object with the key 'kind'; got {type(policy).__name__}.")
    kind = policy.get("kind")
    if not isinstance(kind, str) or kind not in _ALLOWED_KEYS:
        raise InputError(f"kind must be one of {format_names(_ALLOWED_KEYS)}; got {kind!r}.")
    numeric_keys, other_keys = _ALLOWED_KEYS[kind]
    for key, value in policy.items():
        if key not in ("kind", *numeric_keys, *other_keys):
            allowed_keys = format_names([*numeric_keys, *other_keys])
            raise InputError(
                f"The explorer accepts only the keys {allowed_keys} for kind={kind!r}; got {key!r}."
            )
        if key in numeric_keys and isinstance(value, str) and value not in places.neighborhoods:
            raise InputError(f"{key} must be numeric or name a column of the neighborhoods; got {value!r}.")
    if isinstance(where := policy.get("where"), str) and where not in places.neighborhoods:
        policy = {**policy, "where": [where]}  # a string in a list is an id or a name, and never a path
    spec = coerce_policy(policy, files=False)
    assert isinstance(spec, Spec)
    return spec


def convert_to_form_settings(spec: Spec, baseline: Equilibrium) -> FormSettings | None:
    """Return the form settings that reproduce `spec`, or None if the form cannot represent it."""
    numeric_keys, other_keys = _ALLOWED_KEYS.get(spec.kind, ((), ()))
    overrides = spec.model_dump(mode="json", exclude_defaults=True, exclude={"kind", "name", "share"})
    settings = spec.model_dump(mode="json", include={*numeric_keys, "paid_by"}, exclude_none=True)
    settings["policy"] = spec.kind
    if isinstance(settings.get("amount"), dict) and list(settings["amount"]) == ["formula"]:
        settings |= {"policy": "formula", "formula": settings.pop("amount")["formula"]}
    elif "floor" in settings:
        settings["policy"] = "floor"
        settings.pop("pass_through", None)
    varies_by_place = any(type(settings.get(key, 0)) not in (int, float) for key in numeric_keys)
    if not numeric_keys or varies_by_place or set(overrides) - {*numeric_keys, *other_keys}:
        return None
    return settings | _convert_targeting(spec, baseline)


def get_default_targeting(option: PolicyOption) -> FormSettings:
    """Return the form settings for the neighborhoods that the policy of `option` reaches without a `where`."""
    spec = _TARGETED_DEFAULTS.get(str(option.policy["kind"]))
    where = Where() if spec is None else spec.get_where()
    assert isinstance(where, Where)
    return _get_ranking_settings(where)


def _convert_targeting(spec: Spec, baseline: Equilibrium) -> FormSettings:
    """Express the targeting of `spec` as states and a ranking if possible, and otherwise as neighborhood ids."""
    places, where = baseline.economy.places, spec.get_where() or Where()
    criteria = where.model_dump(exclude_none=True) if isinstance(where, Where) else {}
    end = "top" if "top" in criteria else "bottom"
    has_other_criteria = bool(set(criteria) - {end, "share", "states"})
    is_ranking_offered = criteria.get(end, "funding") in list_rankings(baseline)
    if not isinstance(where, Where) or has_other_criteria or not is_ranking_offered:
        return {"mode": "map", "place": places.index[resolve_where(baseline, where)].tolist()}
    states = places.states[find_place_indices(places, "state", criteria.get("states", []))]
    return {"state": list(dict.fromkeys(states)), **_get_ranking_settings(where)}


def _get_ranking_settings(where: Where) -> FormSettings:
    """Return the form settings for the ranking of `where`, or for all neighborhoods if it has no ranking."""
    if (ranking := where.top or where.bottom) is None:
        return {"mode": "all"}
    end = "top" if where.top else "bottom"
    return {"mode": "rank", "end": end, "ranking": ranking, "share": where.effective_share}
