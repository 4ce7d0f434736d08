"""The column codec under AddressSanitizer and UndefinedBehaviorSanitizer, on awkward columns and damaged bytes."""

import os
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
CORE = HERE.parents[1] / "_ext"
TABLES_CHECKSUM = "894c95c6"  # the rANS tables are part of the format
# `make sanitize` takes the time to optimise as the real build does, and to try more seeds.
OPTIMISE, SEEDS = ("-O3", 50_000) if os.environ.get("ZOOMSVD_CHECKED") == "1" else ("-O0", 400)


def test_no_column_and_no_damage_leads_outside_an_array_or_to_undefined_behaviour(tmp_path):
    flags = f"{OPTIMISE} -g1 -fopenmp-simd -fno-math-errno -DZS_ONE_TARGET"
    sanitizers = "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
    headers, program = ["-I", CORE / "columns", "-I", CORE / "kernels/c"], tmp_path / "fuzz_columns"
    command = ["cc", *flags.split(), *sanitizers.split(), *headers, HERE / "fuzz_columns.c", "-lm"]
    subprocess.run([*command, "-o", program], check=True)
    done = subprocess.run([program, str(SEEDS)], env={"ASAN_OPTIONS": "detect_leaks=0"}, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    checksum, refused, decoded = done.stdout.split()
    assert checksum == TABLES_CHECKSUM
    assert int(refused) > int(decoded) > SEEDS  # some damage is read to the end
