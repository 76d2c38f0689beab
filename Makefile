# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
comma := ,

.PHONY: demo test test-slow test-long test-gpu test-gpu-here test-torch test-torch-here test-newest test-sample lint docs benchmark paper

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
	$(PYTEST) -m "not slow and not gpu"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow
	XLA_FLAGS= $(PYTEST) tests/options/test_metric.py tests/stages/test_curved.py -k "weights-40 or users_balls"

# 38 families at 264 cases each: over 10,000 cases in each precision. Then the programs, those
# over cones, the fits, the other properties, and the derivatives of 32 combinations at 300 each.
test-long: $(VENV)/.has-test
	JAXSIP_EXAMPLES=264 $(PYTEST) tests/test_statuses.py
	JAXSIP_EXAMPLES=400 $(PYTEST) tests/costs/test_planted.py
	JAXSIP_EXAMPLES=504 $(PYTEST) tests/cones/test_random.py -k false
	JAXSIP_EXAMPLES=400 $(PYTEST) tests/costs/test_fits.py -k random
	JAXSIP_EXAMPLES=400 $(PYTEST) tests/test_properties.py
	JAXSIP_EXAMPLES=300 $(PYTEST) tests/derivatives/test_untidy.py

# JAX's CUDA plugin complains wherever it finds no GPU, so it gets an environment of its own.
GPU_VENV ?= .venv-gpu
HAS_GPU = $(shell nvidia-smi --list-gpus 2>/dev/null)

test-gpu:
	$(MAKE) test-gpu-here VENV=$(GPU_VENV)

# To compile takes only the plugin, in jaxlib's version, and NVIDIA's assembler: 0.3 GB, not 3.
$(VENV)/.gpu-compiler: $(VENV)/.has-test-gpu
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	$(BIN)/python -m pip install --quiet --no-deps jax-cuda13-pjrt==$$version \
		jax-cuda13-plugin==$$version "nvidia-cuda-nvcc>=13,<14" "nvidia-nvvm>=13,<14"
	touch $@

test-gpu-here: $(VENV)/.has-test-gpu $(if $(HAS_GPU),$(VENV)/.has-cuda,$(VENV)/.gpu-compiler)
	JAX_PLATFORMS=$(if $(HAS_GPU),cuda$(comma))cpu XLA_PYTHON_CLIENT_PREALLOCATE=false \
	XLA_FLAGS=--xla_gpu_enable_command_buffer=+WHILE,+CONDITIONAL \
	$(PYTEST) tests/accelerator -m gpu

# PyTorch is large, so it gets an environment of its own. That also has the oldest CVXPY that works.
TORCH_VENV ?= .venv-torch

test-torch:
	$(MAKE) test-torch-here VENV=$(TORCH_VENV)

test-torch-here: $(VENV)/.has-test-torch
	$(PYTEST) tests/torch jaxsip/torch tests/cvxpy -m "not slow"

# The newest JAX needs Python 3.12. A name on PATH may be a shim that does not run, so each is tried.
NEW_PYTHON ?= $(shell for python in python3 $$(seq -f python3.%g 20 -1 12) \
	$$(ls -dr "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.*/bin/python 2>/dev/null); do \
	"$$python" -c 'import ensurepip, sys; assert sys.version_info >= (3, 12); print(sys.executable)' \
	2>/dev/null && break; done)
NEW_VENV ?= .venv-newest
# These reach every file of jaxsip/_tracing, which leans on JAX's representation of programs.
SAMPLE := tests/tracing tests/problem/test_formats.py tests/qp/test_active_set.py \
	tests/batching/test_batch.py tests/batching/test_same_as_vmap.py \
	tests/batching/test_lapack.py tests/batching/test_guest.py tests/accelerator/test_program.py \
	-k "not (leak_no_tracer or side_by_side or every_kind or for_a_tpu or reference or portfolio)"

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
