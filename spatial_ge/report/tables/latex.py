"""Export of a DataFrame as a LaTeX table, which needs the packages booktabs and, beyond one page, longtable."""

import functools
import re
import textwrap
import unicodedata

import pandas as pd

from spatial_ge.io.atomic import write_atomically
from spatial_ge.io.disk import PathLike
from spatial_ge.report.tables.layout import (
    ColumnFormats,
    TableLayout,
    compute_table_layout,
    replace_control_characters,
)

_MAX_ROWS_PER_PAGE = 40
# Widths in characters: of a line of a column heading, of the text in a standard article, and of a wrapped column.
_MAX_HEADING_WIDTH = 11
_TEXT_WIDTH = 80
_MIN_WRAPPED_WIDTH = 18
_COMPACT_STYLE = r"\footnotesize\setlength{\tabcolsep}{4pt}"
_SYMBOL_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **dict.fromkeys("\n\r\t", " "),
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # At the start of a row, LaTeX would parse these three as options of the preceding line break.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "−": "$-$",
        "–": "--",
        "∞": r"$\infty$",
    }
)
_PLAIN_TEXT = re.compile("[A-Za-z0-9 .,+−]*")  # the fast path, which most cells take
# pdflatex supports Latin-1, except for a few characters that its default font encoding lacks.
_UNSUPPORTED_BY_PDFLATEX = re.compile("(?:[^\x00-\xffŁłŒœı‘’“”—…€]|[«»ÐðÞþ\x80-\x9f])+")
_GREEK_NAMES = "alpha beta gamma delta zeta theta iota xi pi rho sigma phi"
_LETTER_SUBSTITUTES = {
    **{letter: f"$\\{name}$" for letter, name in zip("αβγδζθιξπρσφ", _GREEK_NAMES.split(), strict=True)},
    **{letter: rf"{{\fontencoding{{T1}}\selectfont {letter}}}" for letter in "ÐðÞþĐđŊŋĄąĘęĮįǪǫŲų«»„"},
    **dict(zip("ʻʽʿʼʾ′ĦħŦŧĿŀƏəĸſ‐‑", "```'''HhTtLlEeks--", strict=True)),
    **{"ȷ": r"\j{}", "Ĳ": "IJ", "ĳ": "ij"},
}
_MARKS_ABOVE = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c"
_COMMANDS_ABOVE = dict(zip(_MARKS_ABOVE, "`'^~=u.\"rHv", strict=True))
_COMMANDS_BELOW = {"\u0323": "d", "\u0326": "textcommabelow", "\u0327": "c", "\u0331": "b"}


def write_latex(path: PathLike, frame: pd.DataFrame, caption: str, formats: ColumnFormats = None) -> None:
    """Write `frame` to `path` atomically as a `table` environment, or as a `longtable` if it exceeds one page."""
    layout = compute_table_layout(frame, formats)
    alignments = ["r" if is_numeric else "l" for is_numeric in layout.is_numeric]
    wrapped_row_count = 0
    if wrap_width := _compute_wrap_width(layout):
        alignments[0] = f"p{{{wrap_width / 2:g}em}}"
        wrapped_row_count = sum(len(cells[0]) > wrap_width for _, cells in layout.rows)
    column_spec = "".join(alignments)
    title = rf"\caption{{{escape_latex(caption)}}}"
    header, body = _format_header(layout), _format_body(layout, is_wrapped=bool(wrap_width))
    if len(body) + wrapped_row_count > _MAX_ROWS_PER_PAGE:
        lines = [r"% Needs \usepackage{booktabs,longtable}", "{" + _COMPACT_STYLE]
        lines += [rf"\begin{{longtable}}{{{column_spec}}}", rf"{title} \\", *header, r"\endfirsthead"]
        lines += [*header, r"\endhead", r"\bottomrule", r"\endfoot", *body, r"\end{longtable}}"]
    else:
        lines = [r"% Needs \usepackage{booktabs}", r"\begin{table}[htbp]"]
        lines += [r"\centering" + _COMPACT_STYLE, title, rf"\begin{{tabular}}{{{column_spec}}}"]
        lines += [*header, *body, r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    with write_atomically(path) as temporary_path:
        temporary_path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _compute_wrap_width(layout: TableLayout) -> int | None:
    """Return the width in characters at which the first column must wrap for the table to fit, or None."""
    if len(layout.is_numeric) < 2 or layout.is_numeric[0] or not layout.rows:
        return None
    headings = [_wrap_heading(label) for label, _ in layout.header[-1]]
    columns = zip(*(cells for _, cells in layout.rows), strict=True)
    widths = [max(map(len, [*lines, *cells])) + 2 for lines, cells in zip(headings, columns, strict=True)]
    is_too_wide = sum(widths) > _TEXT_WIDTH and widths[0] > _MIN_WRAPPED_WIDTH
    return max(_TEXT_WIDTH - sum(widths[1:]) - 2, _MIN_WRAPPED_WIDTH) if is_too_wide else None


def _wrap_heading(label: str) -> list[str]:
    """Split `label` between words into lines of about `_MAX_HEADING_WIDTH` characters."""
    return textwrap.wrap(label, _MAX_HEADING_WIDTH, break_long_words=False)


def _format_header(layout: TableLayout) -> list[str]:
    """Return the LaTeX lines of the header, including its top and bottom rules."""
    *outer_levels, last_level = layout.header
    rows = [
        [rf"\multicolumn{{{span}}}{{c}}{{{escape_latex(label)}}}" for label, span in level]
        for level in outer_levels
    ]
    headings = [
        _format_heading(label, is_numeric)
        for (label, _), is_numeric in zip(last_level, layout.is_numeric, strict=True)
    ]
    return [r"\toprule", *map(_format_row, [*rows, headings]), r"\midrule"]


def _format_heading(label: str, is_numeric: bool) -> str:
    """Escape `label`, and break it into lines if it is the long heading of a numeric column."""
    lines = _wrap_heading(label)
    if not is_numeric or len(lines) < 2:
        return escape_latex(label)
    return r"\begin{tabular}[b]{@{}r@{}}" + r"\\".join(map(escape_latex, lines)) + r"\end{tabular}"


def _format_body(layout: TableLayout, is_wrapped: bool) -> list[str]:
    """Return a LaTeX line for each row and each group heading. `is_wrapped` applies to the first column."""
    lines = []
    for heading, cells in layout.rows:
        if heading is not None:
            bold_heading = rf"\textbf{{{escape_latex(heading)}}}"
            lines.append(_format_row([rf"\multicolumn{{{len(cells)}}}{{l}}{{{bold_heading}}}"]))
        lines.append((r"\raggedright " if is_wrapped else "") + _format_row(list(map(escape_latex, cells))))
    return lines


def _format_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def escape_latex(text: str) -> str:
    """Return LaTeX source that prints `text`: exactly in XeLaTeX and LuaLaTeX, and approximately in pdflatex."""
    if _PLAIN_TEXT.fullmatch(text):
        return text.replace("−", "$-$")
    text = replace_control_characters(text).translate(_SYMBOL_ESCAPES)
    if text.isascii():
        return text
    return _UNSUPPORTED_BY_PDFLATEX.sub(_format_engine_conditional, unicodedata.normalize("NFC", text))


def _format_engine_conditional(match: re.Match[str]) -> str:
    """Return a TeX conditional that selects the matched text in Unicode engines and a substitute in pdflatex."""
    substitute = "".join(map(_approximate_character, match[0]))
    if substitute.startswith("$\\") and len(match[0]) == 1:  # a Greek math symbol is valid in every engine
        return substitute
    return rf"{{\ifdefined\Umathcode{{{match[0]}}}\else{{{substitute}}}\fi}}"


@functools.cache
def _approximate_character(character: str) -> str:
    """Return the pdflatex substitute of `character`: a Latin letter with accent commands, or else its code point."""
    if character in _LETTER_SUBSTITUTES:
        return _LETTER_SUBSTITUTES[character]
    if unicodedata.category(character) == "Zs":
        return " "
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if unicodedata.combining(letter):
        return ""
    if not (letter.isascii() and letter.isalpha()):
        return f"{{[}}U+{ord(character):04X}{{]}}"
    if commands_above := [_COMMANDS_ABOVE[mark] for mark in marks if mark in _COMMANDS_ABOVE]:
        dotless_letter = "\\" + letter if letter in "ij" else letter
        letter = f"\\{commands_above[0]}{{{dotless_letter}}}"
    for command in (_COMMANDS_BELOW[mark] for mark in marks if mark in _COMMANDS_BELOW):
        letter = f"\\{command}{{{letter}}}"
    return letter
