# Each target builds the environment that it needs. Choose the Python with `make test PYTHON=python3.13`.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin
GPU := $(shell nvidia-smi -L 2>/dev/null | grep -q GPU && echo ,cuda)
BENCH := $(BIN)/python -m benchmarks

.PHONY: run test test-short test-slow bench bench-reliability bench-gpu check-gpu clean

run: $(VENV)/base.done
	$(BIN)/hsia paper

test: $(VENV)/test.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not slow"

test-short: $(VENV)/test.done
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not slow" tests/test_optimised.py tests/test_exhaustive.py tests/test_columns.py

test-slow: $(VENV)/test.done $(VENV)/bench.done
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m slow

bench: $(VENV)/bench.done
	$(BENCH).batches --write
	$(BENCH).linear --write
	$(BENCH).control --write
	$(BENCH).speed --write
	$(BENCH).scaling --write
	$(BENCH).reuse --write
	$(BENCH).learning --write
	$(BENCH).fronts --write

bench-reliability: $(VENV)/bench.done
	$(BENCH).reliability --write
	$(BENCH).held_out --write
	$(BENCH).random_linear --write
	$(BENCH).random_models --write
	$(BENCH).cutest --write
	$(BENCH).sizes --write
	$(BENCH).black_box --write
	$(BENCH).few_evaluations --write
	$(BENCH).scipy_tests --write

# The CUDA plugin gets an environment of its own, because it complains wherever there is no card.
bench-gpu: $(VENV)-cuda/plugin.done
	$(VENV)-cuda/bin/python -m benchmarks.gpu --write

# It also times evosax, if `make bench` has installed that.
check-gpu: $(VENV)/device.done
	$(BENCH).check_gpu

$(VENV)/device.done: $(VENV)/base.done
	$(if $(GPU),$(BIN)/python -m pip install -q -e '.[cuda]')
	touch $@

$(VENV)/base.done: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hsia_jax needs Python 3.11 or later. Name one, as in: make run PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/test.done: $(VENV)/base.done
	$(BIN)/python -m pip install -q -e '.[test]'
	touch $@

$(VENV)/bench.done: $(VENV)/base.done
	$(BIN)/python -m pip install -q -e '.[bench$(GPU)]'
	touch $@

$(VENV)-cuda/plugin.done: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q -e .
	$(@D)/bin/python -m pip install -q 'jax-cuda13-plugin<0.13' nvidia-cuda-nvcc
	v=$$($(@D)/bin/python -c 'from importlib.metadata import version; print(version("jax-cuda13-plugin"))') && \
	$(@D)/bin/python -m pip install -q jax==$$v jaxlib==$$v
	touch $@

clean:
	rm -rf .venv-* .mypy_cache .pytest_cache .ruff_cache
