"""Every public function explains its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import jax
import pytest

from tests.project.public_api import iter_public_names

FUNCTIONS = {path: value for path, value in iter_public_names() if inspect.isfunction(value)}


@pytest.mark.parametrize("path", FUNCTIONS)
def test_docstring_documents_arguments_and_result(path):
    text, signature = inspect.getdoc(FUNCTIONS[path]), inspect.signature(FUNCTIONS[path])
    section = re.search(r"^Args:\n((?:    .*\n)*)", text, re.MULTILINE)
    documented_names = re.findall(r"^    \*{0,2}(\w+):", section[1], re.MULTILINE) if section else []
    assert sorted(documented_names) == sorted(signature.parameters)
    assert "\nReturns:\n" in text or signature.return_annotation is None


@pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")
@pytest.mark.parametrize("path", FUNCTIONS)
def test_docstring_example_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(FUNCTIONS[path]), {}, path, None, 0)
    failure_reports = []
    try:
        runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
        failure_count, attempt_count = runner.run(example, out=failure_reports.append)
    finally:
        jax.config.update("jax_enable_x64", False)
    assert attempt_count and not failure_count, "".join(failure_reports)
