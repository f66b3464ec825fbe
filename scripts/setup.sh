#!/bin/sh
# Installs what is missing: system packages with apt, and Python ones into .venv.
# usage: setup.sh build [emulated] [test] [package] [frameworks] [bench]
set -eu
cd "$(dirname "$0")/.."

packages=""
requirements=""
for purpose; do
  case $purpose in
  build)
    command -v cc >/dev/null || packages="$packages gcc libc6-dev"
    command -v cmake >/dev/null || packages="$packages cmake"
    pkg-config --exists jansson 2>/dev/null || packages="$packages pkg-config libjansson-dev"
    [ -f /usr/include/csv.h ] || packages="$packages libcsv-dev"
    ;;
  emulated) command -v c++ >/dev/null || packages="$packages g++" ;;
  test)
    packages="$packages g++ git libcmocka-dev libopenmpi-dev openmpi-bin iproute2 libsimde-dev python3-venv"
    packages="$packages clang clang-format clang-tidy libclang-rt-dev redis-server python3-dev time"
    packages="$packages fonts-dejavu-core"
    command -v chromium >/dev/null || packages="$packages chromium"
    [ "$(uname -m)" = aarch64 ] || packages="$packages qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross"
    requirements="$requirements scripts/requirements-test.txt"
    ;;
  bench) requirements="$requirements scripts/requirements-bench.txt" ;;
  esac
done

missing=""
for package in $packages; do
  dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
done
if [ -n "$missing" ] && ! command -v apt-get >/dev/null; then
  echo "There is no apt here. If a step fails, install your system's form of:$missing" >&2
elif [ -n "$missing" ]; then
  echo "Installing$missing"
  [ "$(id -u)" = 0 ] && as_root="" || as_root=sudo
  $as_root apt-get update -qq
  # shellcheck disable=SC2086 # a list of words
  $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing >/dev/null
fi

for file in $requirements; do
  [ -x .venv/bin/pip ] || python3 -m venv .venv
  installed=.venv/$(basename "$file")
  cmp -s "$file" "$installed" && continue
  echo "Installing $file into .venv"
  .venv/bin/pip install -q --disable-pip-version-check -r "$file"
  cp "$file" "$installed"
done

# DCP itself, editable. This compiles only what has changed.
case " $* " in *" package "*) .venv/bin/pip install -q --disable-pip-version-check --no-deps --no-build-isolation -e . ;; esac

# Apart from the other packages, since transformers and Megatron would take it for one that can run.
case " $* " in *" test "*)
  if ! cmp -s scripts/requirements-flash-attn-4.txt .venv/flash-attn-4/requirements.txt; then
    echo "Installing scripts/requirements-flash-attn-4.txt into .venv/flash-attn-4"
    .venv/bin/pip install -q --disable-pip-version-check --no-deps --upgrade --target .venv/flash-attn-4 \
      -r scripts/requirements-flash-attn-4.txt
    cp scripts/requirements-flash-attn-4.txt .venv/flash-attn-4/requirements.txt
  fi
  ;;
esac

# Each in a folder of its own, since each pins its own transformers. All use the PyTorch of .venv.
# Axolotl declares Python 3.12, but what the tests use of it also runs on the 3.11 of Debian 12.
case " $* " in *" frameworks "*)
  for file in scripts/frameworks/*.txt; do
    folder=.venv/frameworks/$(basename "$file" .txt)
    cmp -s "$file" "$folder/requirements.txt" && continue
    echo "Installing $file into $folder"
    rm -rf "$folder"
    DS_ACCELERATOR=cpu .venv/bin/pip install -q --disable-pip-version-check --no-deps --no-compile \
      --ignore-requires-python --target "$folder" -r "$file"
    cp "$file" "$folder/requirements.txt"
  done
  ;;
esac

# Apart from .venv, since trainers behave differently where they find DeepSpeed.
case " $* " in *" bench "*)
  cmp -s scripts/requirements-peers.txt build-peers/requirements.txt && exit
  echo "Installing scripts/requirements-peers.txt into build-peers"
  DS_ACCELERATOR=cpu .venv/bin/pip install -q --disable-pip-version-check --no-deps --no-build-isolation --upgrade \
    --target build-peers -r scripts/requirements-peers.txt
  cp scripts/requirements-peers.txt build-peers/requirements.txt
  ;;
esac
