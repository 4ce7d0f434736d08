#!/bin/sh
# Builds a copy of the checkout with gcc's AddressSanitizer and UndefinedBehaviorSanitizer and with bounds checks.
# Runs the tests of the compiled core on it, and then fuzzes the decoders of messages, of other formats and of blocks.
# `make sanitize` calls this.
#   tests/fuzz/sanitized.sh FUZZING_CPU_SECONDS [FIRST_SEED]
set -eu
cd "$(dirname "$0")/../.."
python=${PYTHON:-$PWD/.venv/bin/python}
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
git ls-files -z | xargs -0 cp --parents -t "$copy"
cd "$copy"

export ZOOMSVD_CHECKED=1 OPENBLAS_NUM_THREADS=1
sanitizers="-fsanitize=address,undefined -fno-sanitize-recover=all"
# Without AVX, as on Arm: `make test` runs the core with it, and the C kernels are built for each instruction set below.
CFLAGS="$sanitizers -DZS_ONE_TARGET" LDFLAGS="$sanitizers" "$python" setup.py -q build --build-lib built
rm -r zoomsvd_stream # so that only the built package can be imported

# Python's own allocator would hide an overrun of a small object. Leaks are not sought: Python keeps much until exit.
export PYTHONPATH="$copy/built" PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0
preload="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
sanitized() { LD_PRELOAD=$preload "$python" "$@"; }
sanitized -c "from zoomsvd_stream._ext.decode import decoder; assert decoder.__file__.startswith('$copy/built/')"

# The C kernels are built on their own, and conftest.py would load the sanitized package without its runtime.
"$python" -m pytest -q --noconftest tests/ext/test_vector_kernels.py tests/columns/test_columns_sanitized.py
# A sanitizer ends the process, and its report would be lost if pytest captured the file descriptors.
sanitized -m pytest -q --capture=sys --ignore tests/ext/test_vector_kernels.py tests/ext tests/factors \
    tests/columns/test_column_*.py tests/analysis/test_baselines.py \
    tests/storage/test_grid*.py tests/ingest/test_other_writers.py \
    -k "not mb_to_spare" # AddressSanitizer cannot run under that memory limit
sanitized -m tests.fuzz.fuzzer "$@"
sanitized -m tests.ext.mapping_fuzzer "$@"
sanitized -m tests.fuzz.foreign "$@"
sanitized -m tests.fuzz.blocks "$@"
