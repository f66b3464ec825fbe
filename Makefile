# A thin front for CMake. `make run` and `make test` install what is missing.
JOBS ?= $(shell getconf _NPROCESSORS_ONLN)
PREFIX ?= /usr/local
PYTHON ?= $(firstword $(wildcard .venv/bin/python) python3)
export JOBS

.PHONY: all emulated run test test-quick lint format docs wheel fuzz bench gpu-trial install clean

all:
	@scripts/setup.sh build
	@cmake -S . -B build --log-level=WARNING
	@cmake --build build --parallel $(JOBS) -- $(if $(wildcard build/build.ninja),,-s)

emulated:
	@scripts/setup.sh build emulated
	@cmake -S . -B build-emulated --log-level=WARNING -DDCP_EMULATED=ON
	@cmake --build build-emulated --parallel $(JOBS) -- $(if $(wildcard build-emulated/build.ninja),,-s)

run: all
	@echo; echo "Two batches of examples/lengths.txt, on a cluster of 2 nodes with 2 devices each:"; echo
	build/dcp run examples/lengths.txt --batch-tokens 16384 --batches 2 --nodes 2 --devices-per-node 2 --strategy auto,zigzag,usp

test:
	@scripts/setup.sh build test
	@scripts/test.sh

test-quick:
	@scripts/setup.sh build test
	@scripts/test.sh quick

lint:
	@scripts/setup.sh build test
	@scripts/test.sh lint

format:
	@scripts/setup.sh build test
	clang-format -i $$(git ls-files '*.c' '*.h' '*.cu' '*.cuh')
	.venv/bin/ruff format -q .

docs:
	@scripts/setup.sh build test
	.venv/bin/python scripts/api_reference.py
	.venv/bin/python scripts/generate_binding.py

# A wheel in dist/ that needs no compiler and no system package. It gets there only if it passes the check.
wheel:
	@scripts/setup.sh build test
	rm -rf build-wheel
	.venv/bin/python -m build --wheel --outdir build-wheel
	PATH="$(CURDIR)/.venv/bin:$$PATH" auditwheel repair --wheel-dir build-wheel/repaired build-wheel/*.whl
	.venv/bin/python scripts/check_wheel.py build-wheel/repaired/*.whl
	mkdir -p dist && cp build-wheel/repaired/*.whl dist

fuzz:
	@scripts/setup.sh build test
	@scripts/test.sh fuzz

# docs/benchmarks.md says what DATA and AUTHORS name.
bench:
	@scripts/setup.sh build test package frameworks bench
	@scripts/test.sh builds
	.venv/bin/python bench/evaluation.py $(if $(DATA),--data $(DATA)) $(if $(AUTHORS),--authors $(AUTHORS))
	for name in planner walkthrough partitioner limits cpu_kernels attention_kernels attention_overhead gpu_code precision cluster loader hybrids pretrained real_peers trainers verl_engine model_costs loss estimate steps scale whole_steps whole_layers; do \
	  .venv/bin/python bench/$$name.py $(if $(DATA),--data $(DATA)) || exit; \
	done
	.venv/bin/torchrun --standalone --nproc-per-node 2 bench/attention_ranks.py $(if $(DATA),--data $(DATA))

# It installs nothing. docs/gpu.md says what it needs.
gpu-trial:
	@$(PYTHON) scripts/gpu_trial.py $(if $(OUT),--output "$(OUT)/results.md")

install: all
	cmake --install build --prefix $(PREFIX)

clean:
	rm -rf build build-*
