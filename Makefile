PYTHON ?= python3
BIN := .venv/bin
LEGACY := .venv-legacy/bin/python
BESIDE := $(BIN)/python -m pip install --quiet --no-compile --no-deps --upgrade --target .venv-pyshred
PARALLEL := --numprocesses=2 --dist=loadfile --no-loadscope-reorder
# Installing compiles nothing, so each module that is used must be allowed to keep its bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test test-slow test-board lint docs legacy pyshred

setup: .venv/ready

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[desktop,dev,fmu,gym,modbus]"
	touch $@

demo: setup
	$(BIN)/shred-edge demo --out demo

test: setup
	OMP_NUM_THREADS=1 $(BIN)/pytest $(PARALLEL) -m "not slow" $(if $(wildcard $(LEGACY)),--legacy-python=$(LEGACY)) $(PYTEST_ARGS)

# Trains the examples of simulators, and a policy that learns on its rig. Each takes minutes.
test-slow: setup
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=2 -m slow $(PYTEST_ARGS)

# Flashes a Debian container, which takes root, and runs the wheels for ARM under qemu. It downloads, and
# keeps the systems that it builds in ~/.cache/shred-edge-tests.
test-board: setup
	$(BIN)/pytest deploy/tests/boards $(PARALLEL) $(PYTEST_ARGS)

lint: setup
	$(BIN)/ruff check . .ci
	$(BIN)/ruff format --check . .ci
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/python docs/reference/generate.py

# The interpreter of an older board, which `make test` then checks too. It has wheels up to Python 3.11.
legacy:
	$(PYTHON) -m venv .venv-legacy
	$(LEGACY) -m pip install --quiet tflite-runtime==2.14.0 numpy==1.26.4

# Two releases of PySHRED, whose models `make test` then imports. They share .venv's torch, but not its NumPy.
pyshred: setup
	$(BESIDE)/1.0 pyshred==1.0.21
	$(BESIDE)/1.1 pyshred==1.1.0
	$(BESIDE)/shared numpy==1.26.4 scikit-learn==1.9.1 narwhals threadpoolctl pandas==3.0.6 \
		pysindy==1.7.5 derivative==0.6.3 'setuptools<81'
