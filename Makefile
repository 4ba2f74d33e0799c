PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: setup demo test test-long lint docs docs-outputs bench bench-tightness check-wheel

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[rl,cluster,dev,docs,peers]"
	touch $@

demo: $(READY)
	$(BIN)/stopenv compare MaxCall-v0 --agents expansion,lsm,ppo,last

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not long"

test-long: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m long

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/python docs/tools/reference.py
	$(BIN)/python docs/tools/tables.py
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/docs

docs-outputs: $(READY)
	$(BIN)/python docs/tools/outputs.py

bench: bench-tightness
	for script in rivals speed cores parts ordinary rare several switching long_run sensitivities \
		time_limits recorded intervals suites; do $(BIN)/python benchmarks/$$script.py || exit; done
	$(BIN)/python benchmarks/generated.py --first 40000 --count 500 --store

bench-tightness: $(READY)
	$(BIN)/python benchmarks/tightness.py default
	$(BIN)/python benchmarks/tightness.py high

check-wheel: $(READY)
	.ci/check-install wheel
