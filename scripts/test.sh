#!/bin/bash
# Runs the checks, all by default, and goes on after a failure.
# usage: test.sh [builds] [unit] [command] [emulated] [trial] [portable] [sanitizers] [python] [oldest] [frameworks] [lint], or quick, or fuzz
set -uo pipefail
cd "$(dirname "$0")/.." || exit
jobs=${JOBS:-2}
failed=()
unset PYTHONDONTWRITEBYTECODE # or every rank would compile the frameworks again

step() {
  echo "== $1 (at $SECONDS s)"
  "${@:2}" || failed+=("$1")
}

build() {
  cmake -S . -B "$1" --log-level=WARNING -DDCP_TESTS=ON -DDCP_WERROR=ON "${@:2}" >/dev/null &&
    cmake --build "$1" --parallel "$jobs" >"$1/build.log" 2>&1 && return
  tail -n 40 "$1/build.log"
  return 1
}

# Prints each test's result.
unit_tests() { ctest --test-dir "$1" --parallel "$jobs" --verbose "${@:2}" | grep -E '^[0-9]+: |Test +#|tests passed' | grep -vE 'RUN |: Test (command|timeout)|: Working Dir'; }

# Every instruction set must be right, and every build must make the same plans.
portable() {
  local arm=(qemu-aarch64 -L /usr/aarch64-linux-gnu build-aarch64/portable_check)
  [ "$(uname -m)" = aarch64 ] && arm=(build-aarch64/portable_check)
  build/portable_check >build/portable.txt || return
  build-simde/portable_check >build-simde/portable.txt
  local simde=$?
  "${arm[@]}" >build-aarch64/portable.txt
  local neon=$?
  grep -v '^hash' build{,-simde,-aarch64}/portable.txt
  for other in build-simde build-aarch64; do
    diff <(grep '^hash' build/portable.txt) <(grep '^hash' $other/portable.txt) || return
    echo "$other: the same $(grep -c '^hash' $other/portable.txt) plans"
  done
  grep -q 'isa avx512bf16' build-simde/portable.txt && grep -q 'isa neon' build-aarch64/portable.txt && ((simde + neon == 0))
}

builds() {
  local library=(-DDCP_COMMAND=OFF -DDCP_MPI=OFF -DDCP_CUDA=OFF)
  step "build" build build
  step "build with emulated GPUs" build build-emulated -DDCP_EMULATED=ON
  step "build with clang and SIMDe" build build-simde -DCMAKE_C_COMPILER=clang -DDCP_SIMDE=ON "${library[@]}"
  step "build for aarch64" build build-aarch64 -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
    -DCMAKE_C_COMPILER=aarch64-linux-gnu-gcc "${library[@]}"
}

with_clang=(-DCMAKE_C_COMPILER=clang -DCMAKE_CXX_COMPILER=clang++ -DCMAKE_BUILD_TYPE=None -DCMAKE_C_FLAGS=-O1
  -DCMAKE_CXX_FLAGS=-O1 -DDCP_MPI=OFF -DDCP_CUDA=OFF)

sanitizers() {
  step "build with ASan and UBSan" build build-asan "${with_clang[@]}" -DDCP_SANITIZE=address,undefined -DDCP_EMULATED=ON
  step "C tests under ASan and UBSan" unit_tests build-asan
  step "command under ASan and UBSan" env DCP_BUILD="$PWD/build-asan" .venv/bin/pytest -q tests/cli/test_{inputs,plan}.py
  step "fuzzers, briefly" .venv/bin/python tests/fuzz/run.py build-asan 0
  step "build with TSan" build build-tsan "${with_clang[@]}" -DDCP_SANITIZE=thread -DDCP_COMMAND=OFF -DDCP_EMULATED=ON
  step "C tests under TSan" unit_tests build-tsan --label-regex threads
}

fuzz() {
  step "build for fuzzing" build build-fuzz "${with_clang[@]}" -DDCP_SANITIZE=address,undefined,fuzzer-no-link
  step "fuzzers" .venv/bin/python tests/fuzz/run.py build-fuzz "${FUZZ_SECONDS:-600}"
}

# The emulated build has every source in a form that clang can read, the kernels too. The analyser's budget for one
# function is a fifth of its default, which it spends in full on every long loop.
tidy() {
  local budget=(--extra-arg={-Xclang,-analyzer-config,-Xclang,max-nodes=45000})
  .venv/bin/python -c 'import json; print(*(c["file"] for c in json.load(open("build-emulated/compile_commands.json"))), sep="\n")' |
    sort -u | xargs -d '\n' -P "$jobs" -n 4 clang-tidy -p build-emulated --quiet "${budget[@]}" 2>&1 | { grep -v 'warnings\? generated' || true; } &&
    clang-tidy --quiet examples/c/attend.c -- -Iinclude 2>/dev/null
}

# clang-tidy is slow, so it takes the time that the tests leave idle.
start_tidy() {
  (
    renice -n 19 -p "$BASHPID" >/dev/null
    tidy >build-emulated/tidy.log 2>&1
  ) &
  tidy_job=$!
}

finish_tidy() {
  [ -n "${tidy_job:-}" ] || start_tidy
  wait "$tidy_job"
  local status=$?
  cat build-emulated/tidy.log
  return $status
}

formats() {
  step "clang-format" sh -c "find bench cli examples include src tests -name '*.[ch]' -o -name '*.cu' -o -name '*.cuh' | xargs clang-format --dry-run --Werror"
  step "ruff" sh -c ".venv/bin/ruff check . && .venv/bin/ruff format --check ."
  step "imports" env PYTHONPATH=python .venv/bin/lint-imports --no-cache
  step "API reference" .venv/bin/python scripts/api_reference.py --check
}

lint() {
  [ -f build-emulated/compile_commands.json ] || step "build with emulated GPUs" build build-emulated -DDCP_EMULATED=ON
  formats
  step "clang-tidy" finish_tidy
  step "mypy" .venv/bin/mypy
}

quick_python() { DCP_CUDA=OFF scripts/setup.sh package && .venv/bin/pytest -q -m quick -k "not 4ranks"; }

# One core takes the Python tests, and the other the rest.
quick() {
  mkdir -p build-quick
  quick_python >build-quick/python.log 2>&1 &
  local python_job=$! jobs=1
  step "build" build build-quick -DDCP_CUDA=OFF -DDCP_MPI=OFF -DCMAKE_BUILD_TYPE=None -DCMAKE_C_FLAGS=-O2
  step "C tests" unit_tests build-quick
  step "command" env DCP_BUILD="$PWD/build-quick" .venv/bin/pytest -q tests/cli/test_{inputs,plan,terminal}.py
  formats
  step "Python package" wait "$python_job"
  cat build-quick/python.log
}

python_tests() { .venv/bin/pytest -v -rs --durations 30 tests/python; }

# Most tests use one core, so the Python tests run beside the others.
start_python() {
  python_tests >build/python.log 2>&1 &
  python_job=$!
}

finish_python() {
  [ -n "${python_job:-}" ] || {
    python_tests
    return
  }
  wait "$python_job"
  local status=$?
  cat build/python.log
  return $status
}

# LLaMA-Factory's pins are the oldest versions that DCP claims. Files without the mark may need newer ones to import.
oldest_tests() {
  local pinned=$PWD/.venv/frameworks files
  mapfile -t files < <(grep -rl --include='test_*.py' 'mark\.oldest' tests/python)
  scripts/setup.sh frameworks &&
    DCP_OLDEST=1 USE_HUB_KERNELS=NO HF_HUB_OFFLINE=1 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 PYTHONPATH=$pinned/llama-factory:$pinned/common \
      .venv/bin/pytest -v -rs -m oldest -k "not 4ranks" "${files[@]}"
}

framework_tests() { scripts/setup.sh frameworks && .venv/bin/pytest -v -rs --durations 10 tests/frameworks; }

# The sanitizers' part runs the tests on emulated GPUs too.
(($#)) || set -- builds unit command trial portable sanitizers oldest frameworks python lint
[[ " $* " =~ \ (python|oldest|frameworks)\  ]] && step "install the package" scripts/setup.sh package
for part; do
  case $part in
  builds)
    builds
    [[ " $* " == *" python "* ]] && start_python
    [[ " $* " == *" lint "* ]] && start_tidy
    ;;
  unit) step "C tests" unit_tests build ;;
  command) step "command, MPI and installation" .venv/bin/pytest -v -rs --durations 15 tests/cli ;;
  python) step "Python package" finish_python ;;
  oldest) step "Python package, with the oldest libraries" oldest_tests ;;
  frameworks) step "verl, Axolotl, ms-swift, LLaMA-Factory, FSDP and ZeRO" framework_tests ;;
  emulated) step "C tests on emulated GPUs" unit_tests build-emulated --label-regex emulated ;;
  trial) step "the GPU trial, on whatever this machine has" make -s gpu-trial ;;
  portable) step "all instruction sets and compilers" portable ;;
  *) "$part" ;;
  esac
done

if ((${#failed[@]})); then
  printf 'FAILED: %s\n' "${failed[@]}"
  exit 1
fi
echo "All checks passed."
