# Every target installs what it lacks: system packages with apt, Python packages from PyPI.
PYTHON ?= python3
QGIS_PYTHON ?= /usr/bin/python3
DATA ?= ../shared/data
BIN := .venv/bin

.PHONY: setup qgis test lint demo package install installs benchmark clean

setup: .venv/ready

.venv/ready: pyproject.toml requirements.txt
	sh scripts/system-packages.sh python "$(PYTHON)"
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python -m terrafold.backend.selftest
	touch $@

qgis: .venv-qgis/ready

# QGIS's bindings belong to the system's Python, so its tests get an environment of their own.
.venv-qgis/ready:
	sh scripts/system-packages.sh qgis "$(QGIS_PYTHON)"
	$(QGIS_PYTHON) -m venv --system-site-packages .venv-qgis
	.venv-qgis/bin/python -m pip install --quiet pytest pytest-qgis pytest-qt
	touch $@

test: setup qgis
	$(BIN)/pytest -q tests/backend
	QT_QPA_PLATFORM=offscreen .venv-qgis/bin/pytest -q tests/qgis

# mypy names a package after its folder, so it is shown this one through a link.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/bandit --quiet --recursive *.py backend plugin processing_provider
	links=$$(mktemp -d) && ln -s "$(CURDIR)" "$$links/terrafold" && cd "$$links" && \
	  "$(CURDIR)/$(BIN)/mypy" --config-file terrafold/pyproject.toml --cache-dir "$(CURDIR)/.mypy_cache" \
	  terrafold/__init__.py terrafold/__main__.py terrafold/preamble.py terrafold/backend terrafold/plugin terrafold/processing_provider \
	  terrafold/scripts terrafold/benchmarks; status=$$?; rm -r "$$links"; exit $$status

demo: setup qgis package
	$(BIN)/python scripts/demo.py

package:
	sh scripts/system-packages.sh python "$(PYTHON)"
	$(PYTHON) scripts/package.py

install: setup qgis package
	QT_QPA_PLATFORM=offscreen $(QGIS_PYTHON) scripts/install.py $(PROFILE)

installs: qgis package
	sh scripts/check-installs.sh "$(PYTHON)"

benchmark: setup qgis
	QGIS_PYTHON="$(QGIS_PYTHON)" $(BIN)/python benchmarks/run.py "$(DATA)" $(ONLY)

clean:
	rm -rf build dist .venv .venv-qgis
