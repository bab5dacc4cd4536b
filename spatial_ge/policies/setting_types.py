"""The pydantic types of a policy's settings.

A configuration holds `where` and numbers by place as built-in values and paths. They are validated here without a
dataset, and resolved against one when the policy is applied.
"""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import pandas as pd
from pydantic import Field, PlainValidator, SerializeAsAny, StrictFloat, TypeAdapter, ValidationInfo

from spatial_ge.io.ids import format_id
from spatial_ge.io.settings import (
    TableFile,
    convert_to_builtin_types,
    is_table_file_mapping,
    resolve_input_path,
)
from spatial_ge.policies.formula_parser import extract_formula, validate_formula
from spatial_ge.policies.place_files import has_table_suffix
from spatial_ge.policies.place_values import PlaceValues, convert_labelled_array
from spatial_ge.policies.where import Where, WhereLike, is_mask, is_selection

Increase = Annotated[StrictFloat, Field(gt=-1)]
NonNegative = Annotated[StrictFloat, Field(ge=0)]
Positive = Annotated[StrictFloat, Field(gt=0)]
AdultTypes = list[Literal["low_nonparent", "low_parent", "high_nonparent", "high_parent"]]


def _convert_to_setting(value: PlaceValues, info: ValidationInfo) -> PlaceValues:
    """Convert arrays and Series to lists and dictionaries, and the name of a file to its path."""
    if isinstance(value, TableFile) or is_table_file_mapping(value):
        options = dict(cast(Mapping[str, Any], value))
        return TableFile.model_validate(options | {"file": _resolve_if_file(Path(options["file"]), info)})
    if isinstance(value := convert_labelled_array(value), pd.Series):
        if value.index.has_duplicates:
            raise ValueError(f"the index lists {value.index[value.index.duplicated()][0]!r} twice.")
        value = value.to_dict()
    if isinstance(value, Mapping):
        return {format_id(key): convert_to_builtin_types(item) for key, item in value.items()}
    if isinstance(value, str | os.PathLike):
        return _resolve_if_file(value, info)
    return convert_to_builtin_types(sorted(value) if isinstance(value, set) else value)


def _resolve_if_file(value: str | os.PathLike[str], info: ValidationInfo) -> str | os.PathLike[str]:
    """Resolve `value` to a path if it names a file. Other text, such as a column or an id, is returned unchanged.

    In the validation context, `stored=True` means that the files need not exist any more, and `files=False` that no
    file may be named.
    """
    context = info.context or {}
    is_path = not isinstance(value, str) or has_table_suffix(value)
    if context.get("stored"):
        return Path(value) if is_path or Path(value).is_absolute() else value
    # Unlike Path.is_file before Python 3.14, os.path.isfile does not raise for a name that is too long.
    if not (is_path or os.path.isfile(Path(context.get("base_directory", ".")) / value)):  # noqa: PTH113
        return value
    if context.get("files") is False:
        raise ValueError("a file cannot be named here; use ids, a column or a formula.")
    return resolve_input_path(Path(value), info)


def _validate_where(value: WhereLike, info: ValidationInfo) -> WhereLike:
    """Validate `where` to a `Where`, a mask as a list or a dictionary, a path, or the text of a column or an id."""
    if is_selection(value):
        return Where.model_validate(value)
    value = _convert_to_setting(value, info)
    if isinstance(value, dict) and is_mask(value):
        return {place_id: bool(is_selected) for place_id, is_selected in value.items()}
    if isinstance(value, str | os.PathLike) or (isinstance(value, list) and is_mask(value)):
        return value
    return Where.model_validate({"neighborhoods": list(value.values()) if isinstance(value, dict) else value})


def _validate_place_values(number_type: object, value: PlaceValues, info: ValidationInfo) -> PlaceValues:
    """Validate a formula, a path or a column's name, or else every number in `value` against `number_type`."""
    if (formula := extract_formula(value)) is not None:
        return {"formula": validate_formula(formula)}
    value = _convert_to_setting(value, info)
    if isinstance(value, str | os.PathLike):
        return value
    container: type = type(value)
    return _create_type_adapter(number_type, container).validate_python(value)


@functools.cache
def _create_type_adapter(number_type: Any, container: type) -> TypeAdapter[PlaceValues]:
    """Create the validator of a `container`, dict or list, of finite numbers of `number_type`, or of one number."""
    annotations: dict[type, Any] = {dict: dict[str, number_type], list: list[number_type]}
    return TypeAdapter(annotations.get(container, number_type), config={"allow_inf_nan": False})


def _create_place_validator(number_type: object) -> PlainValidator:
    return PlainValidator(lambda value, info: _validate_place_values(number_type, value, info))


# The validators determine the accepted forms. `Any` makes pydantic serialize each value by its runtime type.
WhereSetting = SerializeAsAny[Annotated[Where | Any, PlainValidator(_validate_where)]]
FloatByPlace = Annotated[Any, _create_place_validator(StrictFloat)]
IncreaseByPlace = Annotated[Any, _create_place_validator(Increase)]
NonNegativeByPlace = Annotated[Any, _create_place_validator(NonNegative)]
PositiveByPlace = Annotated[Any, _create_place_validator(Positive)]
