"""Base classes for configuration sections, and their validation with messages that name the key."""

import os
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic_core import ErrorDetails

from spatial_ge.errors import InputError
from spatial_ge.formatting import format_suggestion


class Settings(pydantic.BaseModel):
    """An immutable configuration section that rejects unknown keys and non-finite numbers."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def resolve_input_path(path: Path, info: pydantic.ValidationInfo) -> Path:
    """Resolve `path` against the directory of the configuration file, and require that it exists."""
    base_directory = Path((info.context or {}).get("base_directory", "."))
    resolved_path = (base_directory / path.expanduser()).resolve()
    if not resolved_path.exists():
        raise ValueError(f"there is no file {resolved_path}.")
    return resolved_path


InputFile = Annotated[Path, pydantic.AfterValidator(resolve_input_path)]
# Maps a canonical column name to its name in the file, or to the names of the parts of a composite id.
ColumnNames = dict[str, str | Annotated[list[str], pydantic.Field(min_length=1)]]
MissingCodeList = list[pydantic.StrictFloat | str]


class TableOptions(Settings):
    """The options that every input table accepts.

    Attributes:
        decimal: The decimal mark, for a table whose cells do not determine it.
        encoding: The encoding of a text file that is not Unicode.
        sheet: The name of the worksheet.
        missing: The missing-value codes, for all columns or by column. By default they are inferred.
    """

    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: MissingCodeList | dict[str, MissingCodeList] | None = None

    @pydantic.field_validator("encoding")
    @classmethod
    def _validate_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"{encoding!r} is not an encoding; examples are cp1250 and shift_jis") from None
        return encoding

    @pydantic.field_validator("missing", mode="wrap")
    @classmethod
    def _validate_missing_codes(cls, codes: object, handler: pydantic.ValidatorFunctionWrapHandler) -> object:
        """Replace the errors of the union's members by a single error."""
        try:
            return handler(codes)
        except pydantic.ValidationError:
            raise ValueError(
                f'expected a list of codes, such as [-9, "M"], or such a list for each column; got {codes!r}.'
            ) from None

    def to_keywords(self) -> dict[str, Any]:
        """Return the options as keyword arguments of `scan_table`."""
        return {name: getattr(self, name) for name in TableOptions.model_fields}


class TableFile(TableOptions):
    """The path of a table with its options. It implements `os.PathLike`."""

    file: Path
    columns: ColumnNames = pydantic.Field(default_factory=dict)

    def __fspath__(self) -> str:
        return str(self.file)

    def __hash__(self) -> int:
        return hash(self.file)


def is_table_file_mapping(value: object) -> bool:
    """Return whether `value` is the mapping form of a `TableFile`, such as {"file": "grants.csv"}."""
    return isinstance(value, Mapping) and isinstance(value.get("file"), str | os.PathLike)


def convert_to_builtin_types(value: object) -> object:
    """Convert NumPy arrays and scalars to built-in types, and tuples and ranges to lists, recursively."""
    if isinstance(value, list | tuple | range):
        return [convert_to_builtin_types(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def validate_settings[Model: pydantic.BaseModel](
    model: type[Model], values: Mapping[str, object], source: str, **context: object
) -> Model:
    """Build `model` from `values`, or raise one InputError with a line for each validation error.

    `source` names the file or argument in the message, and `context` is passed to the validators.
    """
    try:
        return model.model_validate(values, context=context)
    except pydantic.ValidationError as error:
        messages = dict.fromkeys(_describe_error(details, model, values) for details in error.errors())
        raise InputError("\n".join(f"{source}: {message}" for message in messages)) from None


def _describe_error(
    details: ErrorDetails, model: type[pydantic.BaseModel], values: Mapping[str, object]
) -> str:
    """Format one pydantic error in terms of the configuration's keys."""
    location, context = details["loc"], details.get("ctx", {})
    key_path = _format_key_path(location, values)
    match details["type"]:
        case "extra_forbidden":
            valid_keys = set(_iterate_field_names(model, set())) - {str(location[-1])}
            # Only edit similarity counts: a longer key that contains this one is usually in another section.
            suggestion = format_suggestion(location[-1], valid_keys, 1, spelling_only=True)
            return f"unknown key {key_path}.{suggestion}"
        case "missing":
            return f"{key_path or 'it'} needs the key {location[-1]!r}."
        case "union_tag_not_found":
            return f"{key_path} needs the key {context['discriminator']}."
        case "union_tag_invalid":
            key, choices = context["discriminator"], context["expected_tags"]
            return f"{key_path}: {key} must be one of {choices}; got {context['tag']!r}."
        case "list_type" if isinstance(details["input"], Mapping):
            return f"{key_path} is a list of tables: write [[{key_path}]], with double brackets."
        case "value_error":
            return f"{key_path}: {context['error']}" if key_path else str(context["error"])
    return f"{key_path}: {details['msg'][0].lower()}{details['msg'][1:]}; got {details['input']!r}."


def _format_key_path(location: Sequence[str | int], values: object) -> str:
    """Format a pydantic `location` as in "policy[2].rate", with indices from 1.

    Components that are not keys of `values` are the tags of union members, and are omitted.
    """
    key_path = ""
    for component in location:
        if isinstance(values, Mapping) and component in values:
            key_path, values = f"{key_path}.{component}", values[component]
        elif isinstance(values, list | tuple) and isinstance(component, int) and component < len(values):
            key_path, values = f"{key_path}[{component + 1}]", values[component]
    return key_path.lstrip(".")


def _iterate_field_names(annotation: object, visited: set[type]) -> Iterator[str]:
    """Yield the field names of every model that is reachable from `annotation` and not in `visited`."""
    for argument in typing.get_args(annotation):
        yield from _iterate_field_names(argument, visited)
    if (
        isinstance(annotation, type)
        and issubclass(annotation, pydantic.BaseModel)
        and annotation not in visited
    ):
        visited.add(annotation)
        for name, field in annotation.model_fields.items():
            yield name
            yield from _iterate_field_names(field.annotation, visited)
