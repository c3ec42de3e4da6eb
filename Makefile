PYTHON ?= python3
BIN := .venv/bin

# Pyomo looks in here for the library of its own cyipopt solver, so the tests leave ~/.pyomo alone.
export PYOMO_CONFIG_DIR := $(CURDIR)/.venv/pyomo

.PHONY: demo asl test test-examples test-seeds test-slow test-lowest lint docs benchmarks

demo: .venv/with-ipopt
	$(BIN)/pyomo-probit demo

asl: .venv/with-dev
	@ls $(PYOMO_CONFIG_DIR)/lib/libpynumero_ASL.* >/dev/null 2>&1 || $(BIN)/pyomo-probit build-asl \
		|| echo "The tests of Pyomo's own cyipopt solver will be skipped."

test: asl
	$(BIN)/pytest -q -n 2 --dist worksteal

test-examples: asl
	$(BIN)/pytest -q -n 2 --dist worksteal -m "example and not slow"

# Another processor draws other samples, as another seed does. So no test may pass by the luck of one.
SHIFTS ?= 1000 2000 3000
test-seeds: asl
	set -e; for shift in $(SHIFTS); do SEED_SHIFT=$$shift $(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"; done

test-slow: asl
	@command -v chromedriver >/dev/null && echo "Reports are tested in Chromium." \
		|| echo "Reports are not tested in a browser. For that: apt-get install chromium chromium-driver"
	$(BIN)/pytest -q -s -m slow

# The oldest versions that pyproject.toml allows, of the extras too, in an environment of their own.
test-lowest: asl
	$(PYTHON) -m venv .venv/lowest
	grep -Eo '"[a-z0-9]+>=[0-9.]+"' pyproject.toml | grep -v setuptools | sed 's/"//g; s/>=/==/' > .venv/lowest/pins.txt
	.venv/lowest/bin/pip install --quiet --constraint .venv/lowest/pins.txt --editable ".[test]"
	NUMBA_CACHE_DIR=.venv/lowest/kernels .venv/lowest/bin/pytest -q -n 2 --dist worksteal

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/with-dev
	$(BIN)/python docs/build_api.py
	$(BIN)/python docs/draw_study.py

benchmarks: .venv/with-benchmark
	-$(BIN)/pyomo-probit build-asl
	set -e; for name in sioux_falls deterministic cities designs discrete changes optima precision schemes choices day what_if report region side_by_side calibration draws gradient scaling reading any_solver; do \
		$(BIN)/python benchmarks/$$name.py; \
	done

# The environment, with one of the extras in pyproject.toml.
.venv/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
