#!/bin/sh
# Fuzzes a copy of the checkout, built by gcc with bounds checks, AddressSanitizer and UndefinedBehaviorSanitizer.
#   tests/fuzz/sanitized.sh CPU_SECONDS [FIRST_SEED]
set -eu
cd "$(dirname "$0")/../.."
python=${PYTHON:-$PWD/.venv/bin/python}
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
git ls-files -z | xargs -0 cp --parents -t "$copy"
cd "$copy"
find _ext -name "*.pyx" ! -name decode.pyx ! -name records.pyx -delete # the rest would only take time

sanitizers="-fsanitize=address,undefined -fno-sanitize-recover=all"
ZOOMSVD_CHECKED=1 CFLAGS="$sanitizers" LDFLAGS="$sanitizers" "$python" setup.py -q build --build-lib built

# Python's own allocator would hide an overrun of a small object. Leaks are not sought: Python keeps much until exit.
export PYTHONPATH="$copy/built:$copy" PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
export LD_PRELOAD
"$python" -P -c "from zoomsvd_stream._ext import decode; assert decode.__file__.startswith('$copy/built/')"
"$python" -P -m tests.fuzz.fuzzer "$@"
