# Every target sets up .venv first if it has to. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint package package-lowest bench clean

demo: .venv/.installed
	$(BIN)/modelspec sweep tomales-oyster --out results/demo

test: .venv/.installed-test
	$(BIN)/pytest -q -n auto --dist loadfile -m "not slow"

test-slow: .venv/.installed-test
	$(BIN)/pytest -q -n auto -m slow

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

package: .venv/.installed-lint
	.ci/package $(BIN)/python $(if $(ON),--on "$(ON)")

package-lowest: .venv/.installed-lint
	.ci/package $(BIN)/python --git --lowest

bench: .venv/.installed .venv-peers/.installed
	$(BIN)/python benchmarks/run.py --peers .venv-peers/bin/python $(CASES)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@

.PRECIOUS: .venv/.installed-%

.venv-peers/.installed: benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q -r benchmarks/requirements.txt
	touch $@

clean:
	rm -rf .venv .venv-peers dist
