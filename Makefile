PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := setup.py $(wildcard replnode/native/*.pyx replnode/native/*.pxi)
PYTEST := $(BIN)/python -m pytest
# Most tests wait on other processes, so more workers than cores pay off.
WORKERS ?= 4
PEERS := 6.2 7.2 7.4 8.6 8.8

.PHONY: peers clients demo test test-python lint docs bench soak fuzz wheelhouse test-compose clean bytecode

demo: $(VENV)/.demo
	@$(BIN)/replnode demo

test: bytecode
	$(PYTEST) -n $(WORKERS)

# The core of the suite again, on the Python loops that the compiled ones replace.
test-python: bytecode
	REPLNODE_NATIVE=0 $(PYTEST) -n $(WORKERS) \
		tests/resp tests/engine tests/server tests/rdb tests/commands tests/persistence tests/replication

# Real servers to test against. Valkey comes with the dev dependencies.
peers: $(PEERS:%=.peers/redis-%/bin/redis-server)

.peers/redis-%/bin/redis-server:
	@command -v micromamba >/dev/null || { echo "make peers needs micromamba on the PATH" >&2; exit 1; }
	micromamba create --quiet --yes --prefix $(CURDIR)/.peers/redis-$* --channel conda-forge redis-server=$*

# The Node.js client libraries that the tests drive.
clients:
	npm install --prefix tests/clients --no-package-lock --no-audit --no-fund

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/python -m tests.docs.generate

bench: bytecode
	$(BIN)/python -m tests.bench $(BENCH)

soak: bytecode
	$(PYTEST) -n 2 -m soak --timeout 3600

fuzz: $(VENV)/.dev
	PYTHON=$(abspath $(BIN))/python FUZZ_SCALE=$${FUZZ_SCALE:-20} tests/fuzz/asan.sh

wheelhouse: $(BIN)/python
	rm -rf wheelhouse
	$(BIN)/python -m pip wheel --quiet --wheel-dir wheelhouse '.[dashboard]'

test-compose: $(VENV)/.dev
	$(PYTEST) -m compose --timeout 900

clean:
	rm -rf $(VENV) build wheelhouse *.egg-info replnode/native/*.so replnode/native/*.c

# As a regular install has it, even where PYTHONDONTWRITEBYTECODE is set.
bytecode: $(VENV)/.dev
	@$(BIN)/python -m compileall -q replnode

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dashboard]'
	@touch $@

$(VENV)/.dev: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/.demo
