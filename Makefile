# Every target installs what it lacks: system packages with apt, Python packages from PyPI.
PYTHON ?= python3
QGIS_PYTHON ?= /usr/bin/python3
DATA ?= ../shared/data
SCENE ?= build/demo/landsat_multiband.tif
BIN := .venv/bin
MARKS ?= not slow

# Our own checks never contact PyTorch's index.
test test-slow test-backend test-qgis lint platforms qgis-stable installs benchmark: export TERRAFOLD_TORCH_INDEXES =

# Packages are installed uncompiled. Without saved bytecode, each process of a test would compile PyTorch and numba anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: core setup qgis test test-slow test-backend test-qgis qgis-stable platforms lint docs reference demo package install installs benchmark clean

# The command without PyTorch.
core: .venv/core

.venv/core: pyproject.toml requirements-core.txt
	sh scripts/system-packages.sh python "$(PYTHON)"
	"$$($(PYTHON) -c 'import os, sys; print(os.path.realpath(sys.executable))')" -m venv .venv
	$(BIN)/python -m pip install --quiet --only-binary :all: --no-compile --requirement requirements-core.txt
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	$(BIN)/python -m terrafold.backend.selftest core
	touch $@

setup: .venv/ready

.venv/ready: .venv/core requirements-learning.txt requirements-remote.txt
	$(BIN)/python scripts/install_torch.py
	@# s3fs pins botocore. Left to find the boto3 that suits it, for moto, pip searches for many minutes.
	$(BIN)/python -m pip install --quiet --no-compile --requirement requirements-learning.txt --requirement requirements-remote.txt
	$(BIN)/python -m pip install --quiet --no-compile "boto3<=$$($(BIN)/python -c 'import botocore; print(botocore.__version__)')"
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@

qgis: .venv-qgis/ready

# QGIS's bindings belong to the system's Python, so its tests get an environment of their own.
.venv-qgis/ready:
	sh scripts/system-packages.sh qgis "$(QGIS_PYTHON)"
	$(QGIS_PYTHON) -m venv --system-site-packages .venv-qgis
	.venv-qgis/bin/python -m pip install --quiet pytest pytest-qgis pytest-qt
	touch $@

test: setup qgis
	$(MAKE) --jobs 2 --no-print-directory test-backend test-qgis

test-slow:
	$(MAKE) --no-print-directory test MARKS=slow

# In the files' own order: xdist's would leave the slow files, which have few tests, to one worker at the end.
test-backend: setup
	$(BIN)/pytest -q -m "$(MARKS)" --numprocesses 2 --dist loadfile --no-loadscope-reorder tests/backend

test-qgis: setup qgis
	QT_QPA_PLATFORM=offscreen .venv-qgis/bin/pytest -q -m "$(MARKS)" tests/qgis

# These two need root, on Debian or Ubuntu: see docs/contributing/development.md.
qgis-stable: setup
	sh scripts/platforms/qgis.sh trixie

platforms: qgis-stable demo
	sh scripts/platforms/qgis.sh forky
	sh scripts/tour.sh $(SCENE)
	sh scripts/platforms/qgis.sh trixie $(SCENE)
	sh scripts/platforms/qgis.sh forky $(SCENE)
	sh scripts/platforms/arm.sh
	$(BIN)/python scripts/platforms/wheels.py

# mypy and import-linter name a package after its folder, so they are shown this one through a link.
lint: setup docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/bandit --quiet --recursive *.py backend definitions installation plugin processing_provider reference
	links=$$(mktemp -d) && ln -s "$(CURDIR)" "$$links/terrafold" && cd "$$links" && \
	  "$(CURDIR)/$(BIN)/lint-imports" terrafold/pyproject.toml --no-cache --no-logo && \
	  "$(CURDIR)/$(BIN)/mypy" --config-file terrafold/pyproject.toml --cache-dir "$(CURDIR)/.mypy_cache" \
	  terrafold/__init__.py terrafold/__main__.py terrafold/preamble.py terrafold/backend terrafold/definitions terrafold/installation terrafold/plugin terrafold/processing_provider \
	  terrafold/reference terrafold/recipes terrafold/scripts terrafold/benchmarks; status=$$?; rm -r "$$links"; exit $$status

docs: setup
	$(BIN)/mkdocs build --strict

reference: setup
	$(BIN)/python scripts/reference.py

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
