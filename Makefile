PYTHON ?= python3
BIN := .venv/bin
PACKAGES := import sysconfig; print(sysconfig.get_path("purelib"))

.PHONY: demo test lint clients

# Each demo gets its own run folder, so that none is overwritten.
demo: .venv/train.installed
	$(BIN)/mec-gym train ppo --steps 8000000 --out runs/demo-$$(date +%Y%m%d-%H%M%S)

test: .venv/dev.installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 -q

# Other libraries, against their real packages.
clients: .venv-clients/installed .venv-rllib/installed
	OMP_NUM_THREADS=1 .venv-clients/bin/python -m pytest -q tests/clients --ignore tests/clients/test_rllib.py
	OMP_NUM_THREADS=1 .venv-rllib/bin/python -m pytest -q tests/clients/test_rllib.py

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

# These pin versions that .venv does not want. Each lies over .venv, whose torch and pip it uses, and changes nothing there.
.venv-clients/installed: tests/clients/requirements.txt
.venv-rllib/installed: tests/clients/requirements-rllib.txt
.venv-clients/installed .venv-rllib/installed: .venv/dev.installed
	$(BIN)/python -m venv --clear --without-pip $(@D)
	echo "import site; site.addsitedir(r'$$($(BIN)/python -c '$(PACKAGES)')')" > "$$($(@D)/bin/python -c '$(PACKAGES)')/base.pth"
	$(@D)/bin/python -m pip install -q --no-compile -r $(filter %.txt,$^) $$(grep '^torch==' constraints.txt)
	touch $@
