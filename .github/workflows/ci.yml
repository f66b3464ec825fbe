name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

# Neither job has nvcc, so the CUDA sources are tested on the emulator only, and the wheel has no CUDA kernels.
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 75
    container:
      image: debian:12
      options: --privileged --shm-size 2g # one test makes network namespaces
    steps:
      - run: apt-get update -qq && apt-get install -qq --no-install-recommends ca-certificates git make
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory '*'
      - run: .ci/run

  wheel:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container: debian:12
    steps:
      - run: apt-get update -qq && apt-get install -qq --no-install-recommends ca-certificates git make
      - uses: actions/checkout@v4
      - run: make wheel
      - uses: actions/upload-artifact@v4
        with:
          name: wheel
          path: dist/*.whl
