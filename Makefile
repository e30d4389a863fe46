PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: install demo lab test test-pandas2 lint validate bench pinned generated wheels docs tutorials gallery

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/metabkit demo --out reports

lab: install
	$(BIN)/metabkit lab

test: install
	$(BIN)/python -m pytest -n 2 --dist loadgroup

# The oldest supported pandas, which the anndata extra brings on Python 3.11, beside the usual one.
test-pandas2: install
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $(VENV)/pandas2 "pandas<3" pytz tzdata
	PYTHONPATH=$(abspath $(VENV)/pandas2) $(BIN)/python -m pytest -n 2 --dist loadgroup \
		tests/pinned tests/io tests/preprocessing tests/core/test_saved_formats.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: install
	$(BIN)/python -m pytest -m validation -n 2 -rP

bench: install
	$(BIN)/python -m benchmarks

pinned: install
	METABKIT_ACCEPT=1 $(BIN)/python -m pytest tests/pinned

generated: install
	$(BIN)/python scripts/generate.py

wheels: install
	$(BIN)/python scripts/wheels.py

# From scratch each time, since Sphinx does not repeat the warnings of pages that it has cached.
docs: install
	rm -rf site build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning -c docs -d build/docs/doctrees . build/docs/html
	mv build/docs/html site

tutorials: install
	$(BIN)/python scripts/tutorials.py

gallery: demo
	$(BIN)/python scripts/gallery.py reports
