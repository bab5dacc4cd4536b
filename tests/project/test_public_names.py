"""Every name, command and flag that the manual shows exists, and every public one is in the manual's reference."""

import re

import pytest

from tests.project.public_api import PAGES, PUBLIC_MODULES, ROOT, get_flags, iter_commands

pytestmark = pytest.mark.quick

PUBLIC_NAMES = {f"{prefix}.{name}" for prefix, module in PUBLIC_MODULES.items() for name in module.__all__}
COMMAND_FLAGS = {path: get_flags(command) | {"--help"} for path, command in iter_commands()}
COMMAND_GROUPS = {path.rpartition(" ")[0] for path in COMMAND_FLAGS}
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
CODE = re.compile(r"^```[^\n]*\n(.*?)^```|`([^`]+)`", re.DOTALL | re.MULTILINE)


def iter_code_lines(markdown):
    """Yield each inline code span, and each logical line of a fenced block."""
    for block, span in CODE.findall(markdown):
        yield from block.replace("\\\n", " ").splitlines() if block else [" ".join(span.split())]


def iter_unknown_references(markdown):
    """Yield each `sg.` name, command and flag in `markdown` that the package lacks."""
    for name in re.findall(r"\bsg(?:\.policies|\.mobility)?\.\w+", markdown):
        if name not in PUBLIC_NAMES:
            yield name
    for line in iter_code_lines(markdown):
        if invocation := re.match(r"(?:\$ )?(?:\w+=\S+ )*spatial-ge ([^#]*)", line):
            path, arguments = "spatial-ge", invocation[1].split()
            while path in COMMAND_GROUPS and arguments and not arguments[0].startswith("-"):
                path += f" {arguments.pop(0)}"
            if path in COMMAND_FLAGS:
                unknown_flags = set(FLAG.findall(invocation[1])) - COMMAND_FLAGS[path]
                yield from (f"{path} {flag}" for flag in sorted(unknown_flags))
            else:
                yield path
        elif line.startswith("--"):
            yield from sorted(set(FLAG.findall(line)).difference(*COMMAND_FLAGS.values()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_manual_references_exist(page):
    assert list(iter_unknown_references(page.read_text("utf-8"))) == []


@pytest.mark.parametrize(
    ("markdown", "expected"),
    [
        ("`sg.solve(economy).output`, `sg.policies`, `spatial-ge data us --raw DIR`, `--config FILE`", []),
        ("```python\nsg.missing(sg.policies.solve)\n```", ["sg.missing", "sg.policies.solve"]),
        ("`sg.mobility.missing`", ["sg.mobility.missing"]),
        (
            "`spatial-ge missing` or `spatial-ge data\nmissing`",
            ["spatial-ge missing", "spatial-ge data missing"],
        ),
        ("```console\n$ A=1 spatial-ge run demo \\\n  --port 1\n```", ["spatial-ge run --port"]),
        ("`--missing N`", ["--missing"]),
    ],
)
def test_unknown_references_are_detected(markdown, expected):
    assert list(iter_unknown_references(markdown)) == expected


def test_python_reference_lists_exactly_the_public_names():
    """Each table's header names a module, and its second column lists that module's names."""
    text = (ROOT / "docs/api.md").read_text("utf-8")
    documented = [
        f"{module}.{name}"
        for module, rows in re.findall(r"^\| Topic \| In `([\w.]+)` \|\n((?:\|.*\n)+)", text, re.MULTILINE)
        for row in rows.splitlines()
        for name in re.findall(r"`(\w+)`", row.split("|")[2])
    ]
    assert sorted(documented) == sorted(PUBLIC_NAMES)


def test_command_reference_lists_exactly_the_commands_and_flags():
    text = (ROOT / "docs/commands.md").read_text("utf-8").partition("## The configuration")[0]
    main_table, _, mobility_table = text.partition("| `mobility` command |")
    tables = {
        "spatial-ge": (main_table, {"--help", "--out"}),
        "spatial-ge mobility": (
            mobility_table,
            {"--help", "--out", "--simulate", "--seed", "--column", "--read"},
        ),
    }
    documented = {}
    for group, (table, common_flags) in tables.items():
        for name, remark, cells in re.findall(
            r"^\| \[?`([a-z ]*[a-z])[^`]*`([^|]*)\|(.*)$", table, re.MULTILINE
        ):
            excluded_flags = {"--out"} if "no `--out`" in remark else set()
            documented[f"{group} {name}"] = (set(FLAG.findall(cells)) | common_flags) - excluded_flags
    assert documented == {path: flags for path, flags in COMMAND_FLAGS.items() if path not in COMMAND_GROUPS}
