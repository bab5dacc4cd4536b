# PYTHON=path overrides the search for an interpreter in .ci/find-python.
VENV ?= .venv
SITE ?= site
BIN := $(VENV)/bin

# uv installs in seconds what takes pip minutes. It leaves bytecode to the first import, which must keep it.
unexport PYTHONDONTWRITEBYTECODE
ifneq ($(shell uv --version 2>/dev/null),)
INSTALL := uv pip install --quiet --python $(BIN)/python
else
INSTALL := $(BIN)/python -m pip install --quiet
endif
# Where h5py has no wheel, report that instead of compiling it.
INSTALL += --only-binary h5py

.PHONY: demo setup quick test lint format docs FORCE

demo: $(VENV)/.base
	$(BIN)/spatial-ge run demo --out out

setup: $(VENV)/.dev

quick: setup
	$(BIN)/pytest -n 2 --dist loadfile -m quick

test: setup
	$(BIN)/pytest -n 2 --dist loadfile

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: setup
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: setup
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs $(SITE)

# The interpreter is checked on every run. The file changes only when the environment is created.
$(VENV)/pyvenv.cfg: FORCE
	@sh .ci/create-venv $(VENV)

$(VENV)/.base: pyproject.toml $(VENV)/pyvenv.cfg
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml $(VENV)/pyvenv.cfg
	$(INSTALL) --editable ".[dev]"
	touch $@ $(VENV)/.base
