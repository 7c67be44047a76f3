PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

# Each demo gets its own run folder, so that none is overwritten.
demo: .venv/train.installed
	$(BIN)/mec-gym train ppo --steps 8000000 --out runs/demo-$$(date +%Y%m%d-%H%M%S)

test: .venv/dev.installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 -q

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/%.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("mec-gym needs Python 3.11 or newer. Try: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e '.[$*]'
	touch $@
