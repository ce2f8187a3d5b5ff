PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-cholmod test-lowest lint docs picture sweep agreement compare coverage bench wheel-demo

demo: .venv/.base
	$(BIN)/sojourn price examples/barriers.toml

test: .venv/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 -m "not slow"

test-slow: .venv/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 -m slow

# Needs SuiteSparse's headers. Here the CHOLMOD tests fail, and do not skip, if it is missing.
test-cholmod: .venv/.test .venv/.cholmod
	SOJOURN_TEST_CHOLMOD=1 $(BIN)/pytest tests/solvers/test_backends.py

# The tests on the lowest versions that pyproject.toml admits, in an environment of their own.
test-lowest:
	$(PYTHON) -m venv .venv/lowest
	.venv/lowest/bin/python .ci/lowest.py > .venv/lowest/constraints.txt
	.venv/lowest/bin/pip install --quiet --constraint .venv/lowest/constraints.txt --editable '.[test]'
	OPENBLAS_NUM_THREADS=1 .venv/lowest/bin/pytest --numprocesses 2

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, as build/site/index.html. A broken link, anchor or formula fails it.
docs: .venv/.docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site

# The README's picture.
picture: .venv/.test
	$(BIN)/python examples/overview.py docs/overview.png

# Honesty of `error` on thousands of random trades. Takes some minutes.
sweep: .venv/.bench
	$(BIN)/python -m benchmarks.sweep

# Every pair of model and contract against Monte Carlo, and the honesty of its intervals.
agreement: .venv/.base
	$(BIN)/python -m benchmarks.agreement
	$(BIN)/python -m benchmarks.intervals

# Values, convergence and times against another commit: make compare REV=<commit>
compare: .venv/.base
	$(BIN)/python -m benchmarks.compare $(REV)

# The tables of models against contracts in docs/coverage.md.
coverage: .venv/.bench
	$(BIN)/python -m benchmarks.coverage

bench: .venv/.bench
	$(BIN)/python -m benchmarks

# The README's commands from a built wheel, in a fresh environment outside the checkout.
wheel-demo: .venv/.lint
	set -e; place=$$(mktemp -d); trap 'rm -rf "$$place"' EXIT; \
	$(BIN)/python -m build --outdir "$$place" . > "$$place/log" 2>&1 || { cat "$$place/log"; exit 1; }; \
	cp -r examples "$$place"; \
	$(BIN)/python -m venv "$$place/venv"; \
	cd "$$place"; \
	venv/bin/pip install --quiet ./*.whl; \
	venv/bin/sojourn price examples/barriers.toml; \
	grep '^sojourn ' "$(CURDIR)/README.md" > commands; \
	PATH="$$place/venv/bin:$$PATH" sh -ex commands; \
	test -s risk.html

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# Debian 12's SuiteSparse is too old for scikit-sparse 0.5.
.venv/.cholmod: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[cholmod]' || \
	$(BIN)/pip install --quiet --editable '.[cholmod]' 'scikit-sparse<0.5'
	touch $@

.venv/.test .venv/.lint .venv/.docs .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
