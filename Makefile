PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo install test lint

demo: install
	$(BIN)/rto demo $(ARGS)

install: .venv/has-service

test: .venv/has-test $(if $(shell command -v npm),.venv/has-edge-node)
	@$(BIN)/python -m compileall -q rto_service simulators  # the tests start hundreds of processes
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# An independent Sparkplug B edge node, for the tests. Without npm, those tests skip.
.venv/has-edge-node: | $(BIN)/pip
	npm install --prefix .venv/edge-node --no-audit --no-fund --ignore-scripts --loglevel=error sparkplug-client@3.2.4
	@touch $@

EXTRAS_test = [test,bench]
EXTRAS_lint = [lint,bench]
EXTRAS_deploy-checks = [deploy-checks]

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.$(EXTRAS_$*)'
	@touch $@
