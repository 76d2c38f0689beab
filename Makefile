# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-long lint docs benchmark paper

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each optional extra, renewed when the dependencies change.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# pinet's own dependencies would bring in a CUDA build of PyTorch, which it does not need here.
$(VENV)/.pinet: $(VENV)/.has-benchmark
	$(BIN)/python -m pip install --quiet --no-deps pinet-hcnn
	touch $@

demo: $(VENV)/.has-plot
	$(BIN)/python -m experiments.demo

PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadgroup

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m "slow and not long"
	XLA_FLAGS= $(PYTEST) tests/options/test_metric.py tests/stages/test_curved.py -k "weights-40 or users_balls"

# 38 families at 264 cases each: over 10,000 cases in each precision. Then the other properties,
# and the costly variants of slow tests.
test-long: $(VENV)/.has-test
	JAXSIP_EXAMPLES=264 $(PYTEST) tests/test_statuses.py
	JAXSIP_EXAMPLES=400 $(PYTEST) tests/test_properties.py
	$(PYTEST) -m long --ignore tests/test_statuses.py --ignore tests/test_properties.py

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/zensical build --clean --strict

benchmark: $(VENV)/.pinet
	$(BIN)/python -m experiments.benchmark --sweep

paper: $(VENV)/.has-plot
	$(BIN)/python -m experiments.paper
