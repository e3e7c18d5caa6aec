PYTHON ?= python3
BIN := .venv/bin
# Small tensors gain nothing from threads, so the cores go to separate tests.
# Many tests start Python anew, so its bytecode is kept.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal --durations 10

.PHONY: demo test test-slow lint docs wheel-check

demo: .venv/demo
	$(BIN)/torchmra demo

test: .venv/installed
	$(PYTEST) -m "not slow"

test-slow: .venv/installed
	ALL_EXAMPLES=1 $(PYTEST) -m "slow or hypothesis"

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The API reference, from the docstrings, and the gallery of examples. A warning fails it.
docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs/api build/api

# The wheel must work away from the checkout, with the configs that it ships.
wheel-check: .venv/installed
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/pip install --quiet --no-deps --target "$$scratch/site" .; \
	cd "$$scratch"; export PYTHONPATH="$$scratch/site"; \
	site/bin/torchmra demo -N 20000 --sigma 0.5; \
	site/bin/torchmra sweep L=12 K=1,2

.venv/torch:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	touch $@

# No file formats, sweeps, logs or tools: `make test` adds those.
.venv/demo: .venv/torch pyproject.toml
	$(BIN)/pip install --quiet matplotlib "numba<0.69" scipy tqdm
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

.venv/installed: .venv/torch pyproject.toml
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
