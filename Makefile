PYTHON ?= python3
AGAINST ?= HEAD
BIN := .venv/bin

.PHONY: demo test lint docs bench compare soak trees cvxpy-suite integration qiskit bench-packages notebooks paper package

demo: .venv/core
	$(BIN)/python examples/demo.py

test: .venv/dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev
	$(BIN)/mkdocs build --strict

notebooks: .venv/dev
	$(BIN)/jupyter execute --inplace examples/*.ipynb

bench: .venv/dev
	$(BIN)/python -m benchmarks.run $(PARTS)

compare: .venv/dev
	$(BIN)/python -m benchmarks.compare $(AGAINST) $(CASES)

soak: .venv/dev
	$(BIN)/python -m benchmarks.soak $(COUNT) $(OPTIONS)

trees: .venv/dev
	$(BIN)/python -m benchmarks.trees $(COUNT) $(OPTIONS)

cvxpy-suite: .venv/dev
	$(BIN)/python -m benchmarks.cvxpy_suite

integration: qiskit .venv/packages/ready
	.venv/packages/bin/python -m pytest integration/test_packages.py

# It has an environment of its own, since toqito pins older versions of CVXPY and SCS.
qiskit:
	$(PYTHON) -m venv .venv/qiskit
	.venv/qiskit/bin/python -m pip install --quiet --editable . pytest qiskit-aer qiskit-experiments
	.venv/qiskit/bin/python -m pytest integration/test_qiskit.py

bench-packages: .venv/packages/ready
	.venv/packages/bin/python -m benchmarks.packages

paper: .venv/dev
	$(BIN)/python -m benchmarks.paper

package: .venv/dev
	bash .ci/check-package $(BIN)/python

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/dev: .venv/core
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

.venv/packages/ready: pyproject.toml integration/requirements.txt
	$(PYTHON) -m venv .venv/packages
	.venv/packages/bin/python -m pip install --quiet --editable . -r integration/requirements.txt
	touch $@
