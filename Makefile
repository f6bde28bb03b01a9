PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test slow peer lint docs site pictures references grids benchmark

demo: $(VENV)/.installed
	$(BIN)/jaxswing price examples/deal.toml

# By default, the files with fewest tests would run last, and they take longest.
test: $(VENV)/.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(TESTS)

slow: $(VENV)/.installed
	$(BIN)/python -m pytest -n 2 -m slow --ignore tests/test_storage_peer.py

# Checks the benchmarks' Monte Carlo peer for storage, which needs StOpt.
peer: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e ".[benchmark]"
	$(BIN)/python -c "import pystopt"
	$(BIN)/python -m pytest -m slow tests/test_storage_peer.py

# Runs every example, and every snippet of the README and the docs.
docs: $(VENV)/.installed
	$(BIN)/python -m pytest -n 2 tests/manual.py

# Builds the manual and the API reference in out/site. Any warning is an error.
site: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e ".[site]"
	$(BIN)/python -m mkdocs build --strict

# Runs the tutorial, and puts its pictures in docs.
pictures: $(VENV)/.installed
	$(BIN)/python -m tests.manual
	$(BIN)/python -m jaxswing price examples/winter.toml --plot docs/report.png

# Checks the premiums of tests/data with programs that share no code with the package.
references: $(VENV)/.installed
	$(BIN)/python -m tests.gaussian_oracle --derivatives
	$(BIN)/python -m tests.terms_oracle

# Optimises the grids that ship with the package again.
grids: $(VENV)/.installed
	$(BIN)/python -c "from jaxswing.methods.product import method, shipped; shipped.write(method.default_axis_sizes())"

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e ".[benchmark]"
	$(BIN)/python -m benchmarks

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e ".[test,lint]"
	touch $@
