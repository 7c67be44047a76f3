PYTHON ?= python3
BIN := .venv/bin
PACKAGES := import sysconfig; print(sysconfig.get_path("purelib"))

.PHONY: demo test lint clients docs browser

# Each demo gets its own run folder, so that none is overwritten.
demo: .venv/train.installed
	$(BIN)/mec-gym train ppo --steps 8000000 --out runs/demo-$$(date +%Y%m%d-%H%M%S)

# Many tests start a new Python, which is quicker with bytecode on disk. With `worksteal` the workers begin in different
# folders, so they do not compile the same kernels at the same time.
test: .venv/dev.installed
	$(BIN)/python -m compileall -q mec_gym
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q

# A warning, such as a broken link, fails the build. The pages of results are rendered from the committed JSON.
docs: .venv/dev.installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site
	cp site/README.html site/index.html
	$(BIN)/python -m baselines.docs_tables.result_pages site/results

browser: docs
	$(BIN)/pytest -q tests/site

# These tests run the real packages of other RL libraries against ours.
clients: .venv-clients/installed .venv-rllib/installed .venv-d3rlpy/installed
	OMP_NUM_THREADS=1 .venv-clients/bin/python -m pytest -q tests/clients --ignore tests/clients/test_rllib.py --ignore tests/clients/test_d3rlpy.py
	OMP_NUM_THREADS=1 .venv-d3rlpy/bin/python -m pytest -q tests/clients/test_d3rlpy.py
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

# Other RL libraries pin versions that conflict with those in .venv, so they get environments of their own. Each of these
# also sees the packages of .venv, such as torch and pip, and changes nothing there.
.venv-clients/installed: tests/clients/requirements.txt
.venv-rllib/installed: tests/clients/requirements-rllib.txt
.venv-d3rlpy/installed: tests/clients/requirements-d3rlpy.txt
.venv-d3rlpy/installed: WITHOUT_DEPENDENCIES := d3rlpy==2.8.1
.venv-clients/installed .venv-rllib/installed .venv-d3rlpy/installed: .venv/dev.installed
	$(BIN)/python -m venv --clear --without-pip $(@D)
	echo "import site; site.addsitedir(r'$$($(BIN)/python -c '$(PACKAGES)')')" > "$$($(@D)/bin/python -c '$(PACKAGES)')/base.pth"
	$(@D)/bin/python -m pip install -q --no-compile -r $(filter %.txt,$^) $$(grep '^torch==' constraints.txt)
	$(if $(WITHOUT_DEPENDENCIES),$(@D)/bin/python -m pip install -q --no-compile --no-deps $(WITHOUT_DEPENDENCIES))
	touch $@
