# Each target sets up what it needs in .venv, and rebuilds what has changed.

PYTHON ?= python3
VENV := .venv
BIN := $(abspath $(VENV))/bin
PIP := "$(BIN)/python" -m pip --quiet --disable-pip-version-check
CORE := pyproject.toml setup.py $(shell find _ext -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi' -o -name '*.h')
# Folders are listed too, so that a deleted file counts as a change.
SOURCES := $(CORE) MANIFEST.in $(shell find zoomsvd_stream consumers _ext -name __pycache__ -prune -o -print)

# Read from pyproject.toml, because `pip install -e ".[dev]"` would compile the core a second time.
EXTRAS := import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*(r for extra in project["optional-dependencies"].values() for r in extra if project["name"] not in r), sep="\n")
# The core is compiled against .venv's own headers, as the wheel is, so that ccache can serve the one from the other.
BUILD_REQUIRES := import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["build-system"]["requires"])
WEB_EXTRA := import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["web"])
ARM_CC := aarch64-linux-gnu-gcc -static -O3 -fopenmp-simd -fno-math-errno -DZOOMSVD_CHECKED=1 -I_ext/kernels/c -I_ext/columns

.PHONY: demo demo-web test sanitize arm fuzz-api soak bench lint dist clean
.NOTPARALLEL:

demo: $(VENV)/.built
	@"$(BIN)/zoomsvd" demo $(if $(FILE),"$(FILE)")

demo-web: $(VENV)/.built
	@$(PIP) install $$("$(BIN)/python" -c '$(WEB_EXTRA)')
	@"$(BIN)/zoomsvd" demo --web $(if $(FILE),"$(FILE)")

# Four at a time, since many tests only wait for Kafka. They start hundreds of processes, which need cached bytecode.
test: $(VENV)/.built $(VENV)/.tools
	OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= "$(BIN)/python" -m pytest -n 4 --dist loadfile --no-loadscope-reorder $(ARGS)

# ARGS: the seconds of fuzzing, and optionally its first seed.
sanitize: $(VENV)/.built $(VENV)/.tools
	PYTHON="$(BIN)/python" tests/fuzz/sanitized.sh $(or $(ARGS),60)

# The C kernels' own tests on an emulated Arm processor. It needs Debian's gcc-aarch64-linux-gnu and qemu-user.
arm:
	@mkdir -p build
	$(ARM_CC) tests/ext/vector_kernels.c -lm -o build/arm_kernels && qemu-aarch64 build/arm_kernels 1500
	$(ARM_CC) tests/columns/fuzz_columns.c -lm -o build/arm_columns && qemu-aarch64 build/arm_columns 2000

# ARGS: the requests for each route.
fuzz-api: $(VENV)/.built $(VENV)/.tools
	ZOOMSVD_API_EXAMPLES=$(or $(ARGS),500) "$(BIN)/python" -m pytest --timeout 0 tests/web/test_openapi.py

soak: $(VENV)/.built $(VENV)/.tools
	OPENBLAS_NUM_THREADS=1 "$(BIN)/python" -m tests.replicated.soak $(ARGS)

bench: $(VENV)/.built $(VENV)/.tools
	"$(BIN)/python" -m benchmarks $(ARGS)

# _ext/ and consumers/ lie inside the package only once it is installed, so mypy and import-linter read the wheel.
lint: dist
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	tests/browser/lint/run.sh
	site=$$(mktemp -d) && trap 'rm -rf "$$site"' EXIT && $(PIP) install --no-deps --target "$$site" dist/*.whl && \
	cd "$$site" && "$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" -p zoomsvd_stream && \
	"$(BIN)/lint-imports" --no-cache --no-logo "$(CURDIR)/pyproject.toml"

dist: build/.dist

clean:
	rm -rf $(VENV) build dist *.egg-info _ext/*.so _ext/*/*.so

# The wheel is built from the sdist, which proves the sdist complete.
build/.dist: $(SOURCES) $(VENV)/.tools
	rm -rf dist
	"$(BIN)/python" -m build --quiet --no-isolation
	@mkdir -p build && touch $@

$(VENV)/.built: $(CORE) | $(VENV)/.created
	@echo "Installing the dependencies and compiling the core; this takes a minute or two."
	$(PIP) install $$("$(BIN)/python" -c '$(BUILD_REQUIRES)')
	$(PIP) install --no-build-isolation --editable .
	@touch $@

$(VENV)/.tools: pyproject.toml | $(VENV)/.built
	"$(BIN)/python" -c '$(EXTRAS)' > $(VENV)/tools.txt
	$(PIP) install --requirement $(VENV)/tools.txt
	@touch $@

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	@touch $@
