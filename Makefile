# Every target sets up what it needs in .venv, and does so again when pyproject.toml changes.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
PROBLEMS ?= 120

# rpy2 is compiled against R, so the tests get it only where there is one.
HAS_R := $(shell command -v R)

.PHONY: demo test lint rcheck compat bench vignettes docs
.NOTPARALLEL:

demo: $(VENV)/.package
	$(BIN)/funcreg demo --permutations 999 --out demo --overwrite

test: $(VENV)/.extra-test $(if $(HAS_R),$(VENV)/.try-r)
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# An empty repository keeps R CMD check off the network. It succeeds in spite of a warning, so its log decides.
rcheck: $(VENV)/.package
	rm -rf build/r && mkdir -p build/r/src/contrib && touch build/r/src/contrib/PACKAGES
	echo 'options(repos = c(CRAN = paste0("file://", getwd())))' > build/r/.Rprofile
	cd build/r && R CMD build ../../compat/funcreg
	cd build/r && $(ONE_THREAD) FUNCREG_PYTHON="$(abspath $(BIN))/python" _R_CHECK_TESTS_NLINES_=0 R CMD check --no-manual --install-args=--no-byte-compile funcreg_*.tar.gz
	grep -Eq '^Status: (OK|[0-9]+ NOTEs?)$$' build/r/funcreg.Rcheck/00check.log

compat: $(VENV)/.extra-r
	$(ONE_THREAD) $(BIN)/python -m compat.live --problems $(PROBLEMS)

bench: $(VENV)/.extra-bench
	$(INSTALL) --no-deps adelie
	$(BIN)/python -m benchmarks.speed

vignettes: $(VENV)/.extra-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/build_vignettes.py

docs: vignettes
	$(BIN)/mkdocs build --strict

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "funcreg needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.package: pyproject.toml $(VENV)/.created
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.extra-%: pyproject.toml $(VENV)/.created
	$(INSTALL) --editable '.[$*]'
	@touch $@ $(VENV)/.package

# An R without its headers must not stop the other tests. Under CI=true the live R tests then fail.
$(VENV)/.try-r: pyproject.toml $(VENV)/.created
	@$(MAKE) --no-print-directory $(VENV)/.extra-r && touch $@ || echo "rpy2 could not be built, so the live R tests will not run."
