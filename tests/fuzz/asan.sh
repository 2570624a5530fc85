#!/bin/sh
# Build the compiled loops with AddressSanitizer in a temporary copy, and run the fuzz tests on it.
# Needs Linux and GCC. PYTHON names the interpreter; arguments go to pytest.
set -eu

root=$(cd "$(dirname "$0")/../.." && pwd)
python=${PYTHON:-$root/.venv/bin/python}
case $python in /*) ;; */*) python=$PWD/$python ;; esac
runtime=$(gcc -print-file-name=libasan.so)
if [ ! -e "$runtime" ]; then
    echo "asan.sh: GCC's AddressSanitizer library (libasan) is not installed" >&2
    exit 1
fi

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
trap 'exit 130' INT TERM
cd "$root"
cp -R replnode tests pyproject.toml setup.py README.md LICENSE "$copy"
cd "$copy"
rm -f replnode/native/*.so replnode/native/_loops.c
sanitize="-fsanitize=address,undefined -fno-sanitize-recover=all"
CC=gcc CFLAGS="$sanitize -fwrapv -fno-omit-frame-pointer" LDFLAGS="$sanitize" \
    "$python" setup.py -q build_ext --inplace

# Python's own allocator would hide overruns of small objects. It also frees little at exit.
export PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0
export PYTHONPATH="$copy" REPLNODE_NATIVE=1
export REPLNODE_RDB_FIXTURES="${REPLNODE_RDB_FIXTURES:-$root/../shared/fixtures/rdb}"

# The build is optional, so a failed one would otherwise test the Python fallback and pass.
LD_PRELOAD=$runtime "$python" -c '
import sys, replnode.native._loops as loops
sys.exit(0 if loops.__file__.startswith(sys.argv[1]) else f"not the copy: {loops.__file__}")
' "$copy"
LD_PRELOAD=$runtime "$python" -m pytest -q --capture=sys --timeout=0 -p no:cacheprovider \
    tests/resp/test_numbers.py tests/fuzz tests/rdb/test_round_trip.py tests/rdb/test_damage.py tests/server/test_rounds.py \
    tests/server/test_protocol.py::test_a_long_pipeline_on_a_large_keyspace "$@"
