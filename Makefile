# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-long test-newest test-sample lint docs benchmark paper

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
	$(PYTEST) -m slow
	XLA_FLAGS= $(PYTEST) tests/options/test_metric.py tests/stages/test_curved.py -k "weights-40 or users_balls"

# 38 families at 264 cases each: over 10,000 cases in each precision. Then the programs, the
# other properties, and the derivatives of 32 combinations at 300 cases each.
test-long: $(VENV)/.has-test
	JAXSIP_EXAMPLES=264 $(PYTEST) tests/test_statuses.py
	JAXSIP_EXAMPLES=400 $(PYTEST) tests/costs/test_planted.py
	JAXSIP_EXAMPLES=400 $(PYTEST) tests/test_properties.py
	JAXSIP_EXAMPLES=300 $(PYTEST) tests/derivatives/test_untidy.py

# The newest JAX needs Python 3.12. A name on PATH may be a shim that does not run, so each is tried.
NEW_PYTHON ?= $(shell for python in python3 $$(seq -f python3.%g 20 -1 12) \
	$$(ls -dr "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.*/bin/python 2>/dev/null); do \
	"$$python" -c 'import ensurepip, sys; assert sys.version_info >= (3, 12); print(sys.executable)' \
	2>/dev/null && break; done)
NEW_VENV ?= .venv-newest
# These reach every file of jaxsip/_tracing, which leans on JAX's representation of programs.
SAMPLE := tests/tracing tests/problem/test_formats.py tests/qp/test_active_set.py \
	tests/batching/test_batch.py tests/batching/test_same_as_vmap.py \
	tests/batching/test_lapack.py tests/batching/test_guest.py tests/batching/test_accelerators.py \
	-k "not (leak_no_tracer or side_by_side or every_kind or lower_with or reference or gibibytes or portfolio)"

test-newest:
	@python="$(NEW_PYTHON)"; \
	if [ -z "$$python" ]; then echo "No Python 3.12 or later runs here, so the newest JAX is not tested."; \
	else $(MAKE) test-sample PYTHON="$$python" VENV=$(NEW_VENV); fi

test-sample: $(VENV)/.has-test
	$(BIN)/python -m pip install --quiet --upgrade jax jaxlib
	$(PYTEST) $(SAMPLE)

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
