# Each target installs what it needs, into .venv or .venv-NAME. ARGS goes to the command that it runs:
#   make test-core ARGS='-k shift'      make bench ARGS=--quick
PYTHON ?= python3
WORKERS ?= auto
ARGS =

BIN = .venv/bin
PIP = $(BIN)/python -m pip install --quiet --no-compile
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST = -m pytest -q -n $(WORKERS) --maxprocesses 4 --dist loadfile $(ARGS)
CDTOOLS_TEST = tests/io/test_format_writers.py::test_cdtools
QUICK = optimize operators kernels model acquisition analysis io report simulation fit/test_run.py \
	fit/test_near_field.py fit/test_judging.py fit/volume/test_problem.py cli/test_reconstruct.py \
	test_api.py test_layers.py test_docs.py

.PHONY: demo test test-quick test-core test-tike test-ptychi test-gpu test-hosts bench lint clean

demo: .venv/installed
	$(BIN)/bh-ptycho demo $(ARGS)

test: test-core test-tike test-ptychi

test-quick: .venv/installed-for-tests
	$(ONE_THREAD) $(BIN)/python $(PYTEST) --deselect $(CDTOOLS_TEST) $(addprefix tests/,$(QUICK))

test-core: .venv/installed-for-tests
	$(ONE_THREAD) $(BIN)/python $(PYTEST) --ignore tests/adapters --deselect $(CDTOOLS_TEST)

test-tike: env-tike
	$(ONE_THREAD) .venv-tike/bin/python $(PYTEST) tests/adapters/tike

test-ptychi: env-ptychi
	$(ONE_THREAD) .venv-ptychi/bin/python $(PYTEST) tests/adapters/ptychi $(CDTOOLS_TEST)

test-gpu: env-gpu
	@.venv-gpu/bin/python -c 'import sys; sys.tracebacklimit = 0; import cupy; cupy.zeros(1)' \
		|| { echo 'make test-gpu needs an NVIDIA GPU and a driver for CUDA 12'; exit 1; }
	BH_REAL_GPU=1 .venv-gpu/bin/python -m pytest -q $(ARGS) tests/cuda tests/adapters/tike

# Three hosts in network namespaces. It needs Linux, root, and Debian's iproute2, procps and openmpi-bin.
test-hosts: .venv/installed-for-tests
	$(ONE_THREAD) $(BIN)/python -u -m tests.hosts

bench: .venv/installed-for-tests env-ptychi env-cdtools env-ptylab env-phaser
	$(BIN)/python -m benchmarks $(ARGS)

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/mypy

clean:
	rm -rf .venv .venv-tike .venv-ptychi .venv-cdtools .venv-ptylab .venv-phaser .venv-gpu

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	@touch $@

# Two programs whose files the tests read. They go in without their long lists of requirements.
.venv/installed-for-tests: .venv/installed
	$(PIP) --editable '.[test]'
	$(PIP) --no-deps nxtomo==3.1.2 ptychodus==1.7.0
	@touch $@

env-%:
	@$(PYTHON) -m benchmarks.peers.environments $*
