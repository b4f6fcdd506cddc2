PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-long test-oldest test-newest test-cells gpu-check lint docs experiments ordinary-models benchmark

demo: .venv/.installed
	$(BIN)/jaxepi run sisv-4.2 --out out/demo

test: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile -m "not slow"

test-slow: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m "slow and not long"

# CI has no time for these. Run them before a release, and after a change to the solver or a search.
test-long: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m long

# Every feature, alone and in pairs, through every verb. It takes hours.
test-cells: .venv/.installed-dev
	ALL_CELLS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 tests/cells

# XLA's CUDA compiler needs no GPU. `make gpu-check FLAGS=--quick` leaves out the largest programs.
gpu-check: .venv/.installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/cuda
	version=$$($(BIN)/python -c 'import jax; print(jax.__version__)') && \
		$(BIN)/uv pip install --quiet --python build/cuda --editable . \
		jax==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12
	TF_CPP_MIN_LOG_LEVEL=2 build/cuda/bin/python -m experiments.gpu_shape $(FLAGS)

# Between them these tests use every dependency, and all that reaches into JAX's workings.
LIBRARY_TESTS := tests/io tests/expr tests/optim/test_descent.py tests/cli/test_commands.py \
	tests/inference/test_timeline.py tests/solve/test_gradients.py tests/solve/test_time_jumps.py
SLOW_LIBRARY_TESTS := tests/backend/test_compiler_options.py tests/backend/test_placement.py \
	tests/inference/test_posterior.py::test_nuts_draws_from_a_conjugate_posterior \
	tests/inference/test_posterior.py::test_the_draws_open_in_arviz_with_the_same_diagnostics

# Each dependency at exactly the lowest version that pyproject.toml allows. What those versions
# deprecate in each other is no fault of jaxepi's.
test-oldest: .venv/.installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/oldest
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | tr '>' = > build/oldest/lowest.txt
	$(call test-libraries,build/oldest,--constraints build/oldest/lowest.txt,-W ignore::DeprecationWarning)

# The newest JAX needs a newer Python than jaxepi does. uv downloads one if it finds none.
NEWEST_PYTHON ?= >=3.13
test-newest: .venv/.installed-dev
	PATH="$$(printf '%s:' $$(pyenv root 2>/dev/null)/versions/*/bin)$$PATH" \
		$(BIN)/uv venv --quiet --clear --python '$(NEWEST_PYTHON)' build/newest
	$(call test-libraries,build/newest,--upgrade,)

# Arguments: the environment, options for the installer, options for pytest.
define test-libraries
	$(BIN)/uv pip install --quiet --python $1 $2 --editable '.[bayes,parquet]' hypothesis pytest pytest-xdist
	$1/bin/python -c 'import jax, platform; print("Python", platform.python_version(), "JAX", jax.__version__)'
	$1/bin/pytest -q -n auto --maxprocesses 8 --dist worksteal $3 -m "not slow" $(LIBRARY_TESTS)
	$1/bin/pytest -q -n auto --maxprocesses 2 --dist loadfile $3 $(SLOW_LIBRARY_TESTS)
endef

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

# `make experiments FLAGS=--quick` uses few paths and coarse grids.
experiments: ordinary-models $(addprefix paper-,siqs siqrs vaccination hidden spatial)

paper-%: .venv/.installed
	$(BIN)/python -m experiments.papers.$* $(FLAGS)

ordinary-models: .venv/.installed
	$(BIN)/python -m experiments.ordinary_models --quick --fresh

# These peers pin other versions of JAX and NumPy. The benchmark names any that did not install.
PEERS := epydemix gemlib gillespy2 memilio-simulation summerepi2
build/peers/%: | $(BIN)/python
	$(BIN)/python -m venv $@
	$@/bin/python -m pip install --quiet --prefer-binary '$(subst epydemix,epydemix[numba],$*)' || rm -r $@

benchmark: .venv/.installed-benchmark $(addprefix build/peers/,$(PEERS))
	for part in "" _waits _time _sweep _policy _space _groups _counts _filter; do \
		$(BIN)/python -m experiments.benchmark$$part $(FLAGS) || exit 1; \
	done
	JAX_NUM_CPU_DEVICES=$$(getconf _NPROCESSORS_ONLN) $(BIN)/python -m experiments.benchmark_filter \
		--out out/benchmark_filter_devices $(FLAGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxepi needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/.installed
