PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint docs clean

demo: .venv/.base
	$(BIN)/musci demo

test: .venv/.test
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow and not r"

test-slow: .venv/.test
	$(BIN)/pytest -q -n auto -m "slow or r"

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/sphinx-build -W --keep-going -E -q docs docs/_build/html

clean:
	rm -rf .venv docs/_build validation/.cache

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/.%: .venv/.base
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
