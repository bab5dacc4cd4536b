"""The manual's examples run, its links resolve, and its calls use real arguments."""

import inspect
import re
import shlex
from pathlib import Path

import jax
import pytest

from spatial_ge.config import read_config
from tests.project.public_api import PAGES, ROOT, iter_public_names

# The README is the entry point, and the other two only include a file in the site.
UNLINKED_PAGES = {ROOT / "README.md", ROOT / "docs/index.md", ROOT / "docs/reference/upgrading.md"}


def find_code_blocks(page):
    """Return the language, the file name or "", and the text of each fenced block."""
    return re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', page.read_text(), re.DOTALL | re.MULTILINE)


def iter_examples(page):
    """Yield the kind and the text of each example. The kind is "python", "command" or a configuration's file name."""
    for language, name, text in find_code_blocks(page):
        if name or language == "python":
            yield name or "python", text
        elif language == "sh":
            lines = text.replace("\\\n", " ").splitlines()
            yield from (("command", line) for line in lines if line.startswith("spatial-ge "))


def get_page_name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if any(iter_examples(page))], ids=get_page_name)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for kind, text in iter_examples(page):
            if kind == "python":
                exec(compile(text, get_page_name(page), "exec"), namespace)
            elif kind == "command":
                result = cli(*shlex.split(text, comments=True)[1:])
                assert result.status == 0, f"{text}\n{result.err}"
            else:
                Path(kind).write_text(text)
                read_config(kind)
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("page", PAGES, ids=get_page_name)
def test_links_resolve_and_page_is_linked(page):
    def find_link_targets(source):
        links = re.findall(
            r"\]\((?!http)([^)#]+)", re.sub(r"```.*?```", "", source.read_text(), flags=re.DOTALL)
        )
        return [(source.parent / link).resolve() for link in links]

    assert [target for target in find_link_targets(page) if not target.exists()] == []
    assert page in UNLINKED_PAGES or any(
        page.resolve() in find_link_targets(other) for other in PAGES if other != page
    )


def find_code_spans(page):
    return re.findall(r"`([^`\n]+)`", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL))


@pytest.mark.parametrize("page", PAGES, ids=get_page_name)
def test_inline_calls_use_real_arguments(page):
    """A call such as `sg.solve(economy, tol=0)` in the text uses only keywords that the function accepts."""
    functions = {path: value for path, value in iter_public_names() if inspect.isfunction(value)}
    for code in find_code_spans(page):
        call = re.fullmatch(r"([\w.]+)\(([^()\[\]{}]*)\)", code)
        if call and call[1] in functions:
            parameters = inspect.signature(functions[call[1]]).parameters
            if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
                assert set(re.findall(r"(?:^|, ?)(\w+)=", call[2])) <= set(parameters), code
