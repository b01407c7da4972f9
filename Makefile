PYTHON ?= python3
VENV ?= .venv
# `soak` runs so many seeds in a row, each with so many operations and faults.
SEEDS ?= 6
OPERATIONS ?= 3500
FAULTS ?= 35
# With postgresql, `soak` runs two gateways on a server of its own.
DATABASE ?= sqlite
# Narrows `test` and `test-slow`, as in TESTS=tests/node.
TESTS ?=
# With SLOW=1, `test` takes the slow tests too, and so starts and collects only once.
SLOW ?=
# Many tests wait for servers and syncs, so three at once keep two cores busy.
WORKERS ?= 3
BIN := $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n $(WORKERS) --dist worksteal
KERNEL_SOURCES := $(wildcard storage/fullrank/kernel/native/*.[ch])
# pip compiles nothing of an editable install, and a cluster starts a dozen interpreters at once.
COMPILE := $(BIN)/python -m compileall -q storage node gateway cli
# The tests' packages are compiled as they are first used, which pays only if the result is kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-postgresql test-cluster test-clients test-prometheus test-browser image soak lint docs bench reproduce clean

demo: $(VENV)/.installed
	@$(BIN)/fullrank demo $(if $(FILE),"$$FILE")

test: $(VENV)/.installed-dev
	$(PYTEST) -m '$(if $(SLOW),,not slow and )not postgresql' $(TESTS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m 'slow and not postgresql' $(TESTS)

test-postgresql: $(VENV)/.installed-dev
	TEST_CATALOG=postgresql $(PYTEST) -m 'not sqlite' tests/gateway

test-cluster: $(VENV)/.installed-dev
	$(BIN)/pytest -q tests/cluster

# Each worker starts clusters of its own.
test-clients: WORKERS = 2
test-clients: $(VENV)/.installed-dev $(VENV)/.installed-clients
	$(PYTEST) tests/clients

test-prometheus: $(VENV)/.installed-dev
	$(BIN)/pytest -q tests/prometheus

# Needs Chromium on the PATH, or named in CHROMIUM.
test-browser: $(VENV)/.installed-dev
	$(BIN)/pytest -q tests/browser

image:
	base=$$(deploy/base-image) && docker build --file deploy/Dockerfile \
	    --build-arg FULLRANK_BASE_IMAGE="$$base" --tag "$${FULLRANK_IMAGE:-fullrank}" .

soak: $(VENV)/.installed-dev
	$(BIN)/python -m tests.soak $(if $(SEED),--seed $(SEED)) --seeds $(SEEDS) --operations $(OPERATIONS) --faults $(FAULTS) --database $(DATABASE)
	FULLRANK_SOAK=1 $(PYTEST) tests/power

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ONLY)

reproduce: $(VENV)/.installed-dev
	$(BIN)/python -m reproduce $(ONLY)

clean:
	rm -rf $(VENV) build dist *.egg-info storage/fullrank/kernel/*.so

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Fullrank needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml setup.py $(KERNEL_SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@$(COMPILE)
	@touch $@

$(VENV)/.installed-dev: pyproject.toml setup.py $(KERNEL_SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable '.[dev]'
	@$(COMPILE)
	@touch $@ $(VENV)/.installed

# The manual imports nothing of Fullrank, so the kernel is not compiled again for it.
$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python deploy/requirements.py docs >$@.txt
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --requirement $@.txt
	@touch $@

$(VENV)/.installed-clients: tests/clients/install | $(BIN)/python
	PYTHON=$(BIN)/python tests/clients/install $(abspath $(VENV))/clients
	@touch $@
