PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test check docs validation bench bench-search

run: .venv/installed
	$(BIN)/tuner run campaigns/picosat.toml --phase nadir --set tuning.max_runs=4 --set tuning.cases=2 --set tuning.stall_generations=20

test: check .fprime-venv
	$(BIN)/pytest -q -n 2 --dist worksteal

check: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/tuner schema > docs/mission.schema.json
	$(BIN)/tuner schema --keys > docs/keys.md
	$(BIN)/python -m tuner.plugin.wire

validation: .venv/installed .bench-venv
	$(BIN)/python -m tests.validation $(SECTIONS)

bench: .venv/installed .bench-venv
	$(BIN)/python -m tests.benchmarks.speed
	$(BIN)/python -m tests.benchmarks.workers
	$(BIN)/python -m tests.benchmarks.stand_ins
	$(BIN)/python -m tests.benchmarks.logs

bench-search: .venv/installed
	for study in algorithms operators cases; do $(BIN)/python -m tests.benchmarks.search $$study; done
	$(BIN)/python -m tests.benchmarks.quality

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# These two have pins of their own, so each gets its own environment.
.fprime-venv:
	$(PYTHON) -m venv $@ && $@/bin/pip install --quiet fprime-gds==4.4.1 || { rm -rf $@; exit 1; }

.bench-venv:
	$(PYTHON) -m venv $@ && $@/bin/pip install --quiet bsk==2.12.1 numba scipy || { rm -rf $@; exit 1; }
