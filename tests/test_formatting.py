import pytest

from spatial_ge.formatting import find_similar_names, format_list, format_names, format_suggestion


@pytest.mark.parametrize(
    ("items", "options", "expected"),
    [
        ("", {}, ""),
        ("a", {}, "a"),
        ("abc", {}, "a, b and c"),
        ("abc", {"max_count": 3}, "a, b and c"),
        ("abcd", {"max_count": 3}, "a, b and 2 more"),
        ("abcdefg", {"max_count": None, "last_separator": " or "}, "a, b, c, d, e, f or g"),
        ("ab", {"total_count": 2, "last_separator": ", "}, "a, b"),
        ("ab", {"total_count": 1202, "last_separator": ", "}, "a, b and 1,200 more"),
    ],
)
def test_format_list_joins_and_truncates(items, options, expected):
    assert format_list(items, **options) == expected


def test_format_names_lists_every_repr():
    assert format_names(["a", *range(7)]) == "'a', 0, 1, 2, 3, 4, 5, 6"


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("COOK", {}, ["Cook County"]),
        ("Lake Cuonty", {}, ["Lake County"]),
        ("Detroit schools", {}, ["Detroit Public Community District"]),
        ("Detroit", {"spelling_only": True}, []),
        ("xyz", {}, []),
    ],
)
def test_find_similar_names_ranks_best_match_first(name, options, expected):
    candidates = ["Lake County", "Cook County", "Detroit Public Community District"]
    assert find_similar_names(name, candidates, 1, **options) == expected


def test_format_suggestion_is_empty_without_match():
    assert format_suggestion("rat", ["rate", "rates", "share"], 2) == " Did you mean 'rate' or 'rates'?"
    assert format_suggestion("xyz", ["rate"]) == ""
