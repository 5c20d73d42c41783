PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
C_SOURCES := $(wildcard common/*/c/*.h common/*/c/*/*.[ch])

.PHONY: setup demo test test-floors test-arm test-sanitizers fuzz-readers fuzz-reconciliation
.PHONY: simulate noise fuzz soak lint proto check-proto settings-page lock clean

setup: $(VENV)/built

$(VENV)/installed: requirements-dev.lock
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --requirement requirements-dev.lock
	touch $@

$(VENV)/built: $(VENV)/installed pyproject.toml setup.py $(C_SOURCES)
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

demo: setup
	$(BIN)/qkdpost demo

test: setup
	$(BIN)/python -m compileall -q alice bob common qkdpost
	$(BIN)/python -m pytest --numprocesses 3 --dist loadfile

# The floors are old, and have wheels for Python 3.11 and 3.12 only.
FLOORS := build/floors

test-floors:
	$(PYTHON) -m venv --clear $(FLOORS)
	$(PYTHON) tests/floors/pins.py > $(FLOORS)/pins.txt
	$(FLOORS)/bin/python -m pip install --quiet --only-binary :all: --requirement $(FLOORS)/pins.txt \
		hypothesis pytest pytest-asyncio pytest-timeout
	$(FLOORS)/bin/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	$(FLOORS)/bin/python -m pytest tests/floors/check_floors.py tests/released

ARM_CC ?= aarch64-linux-gnu-gcc
ARM_SOURCES := tests/kernels/arm/driver.c $(filter-out %/module.c,$(wildcard common/kernels/c/*/*.c))

test-arm: setup
	@for tool in $(ARM_CC) qemu-aarch64; do command -v $$tool >/dev/null || { echo "$$tool is missing." \
		"On Debian or Ubuntu: apt install gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user" >&2; exit 1; }; done
	mkdir -p build/arm
	$(ARM_CC) -O3 -std=c11 -Wall -Wextra -Werror -static -pthread -Icommon/kernels/c $(ARM_SOURCES) -o build/arm/driver
	$(BIN)/python -m pytest tests/kernels/arm/check_arm.py

# Python itself is not built with the sanitizers: so their library is preloaded, its own allocator (which would hide
# overruns) is off, and leaks are not sought. -fno-wrapv undoes a flag of Python's that would hide signed overflow.
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -fno-wrapv
ASAN_LIBRARY = $(shell gcc -print-file-name=libasan.so)

test-sanitizers: setup
	@test -f "$(ASAN_LIBRARY)" || { echo "gcc or its libasan is missing. On Debian or Ubuntu: apt install gcc" >&2; exit 1; }
	rm -rf build/sanitized
	CC=gcc CFLAGS="-g $(SANITIZE)" $(BIN)/python -W ignore setup.py --quiet build --build-base build/sanitized \
		--build-lib build/sanitized/lib
	LD_PRELOAD=$(ASAN_LIBRARY) ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=print_stacktrace=1 PYTHONMALLOC=malloc \
		$(BIN)/python -P -m pytest --override-ini pythonpath="build/sanitized/lib ." --capture=sys \
		tests/kernels/check_sanitized.py $(wildcard tests/kernels/test_*.py) tests/reconcile \
		tests/pairing/timetags/test_tag_events.py tests/records/test_patterns.py \
		tests/formats/test_tables.py tests/formats/test_fuzz.py

fuzz-readers: setup
	$(BIN)/python -m tests.formats.fuzz 0 100000

fuzz-reconciliation:
	QKDPOST_FUZZ_ROUNDS=3000 $(MAKE) test-sanitizers

simulate: setup
	$(BIN)/python -m tests.protocol.long_runs faults 100000

noise: setup
	$(BIN)/python -m tests.protocol.noise

fuzz: setup
	$(BIN)/python -m tests.protocol.long_runs fuzz 4000

.PHONY: model model-deep
model:
	$(PYTHON) tests/model/check.py

model-deep:
	$(PYTHON) tests/model/check.py --deep

.PHONY: attacks
attacks: setup
	$(BIN)/python -m tests.attacks

soak: setup
	$(BIN)/python -m pytest --soak --timeout 3600 --capture no tests/reliability

.PHONY: soak-delivery
soak-delivery: setup
	QKDPOST_SOAK_KILLS=30 $(BIN)/python -m pytest tests/services/test_crashes.py

.PHONY: soak-store
soak-store: setup
	$(BIN)/python -m pytest --soak tests/pool
	$(BIN)/python -m tests.pool.flips 2200
	$(BIN)/python -m tests.pool.flips 440 1400

# Runs the image, the compose file and the systemd unit in a qemu guest. CHECKS=compose, mounted or unit runs a part.
GUEST ?= build/guest

.PHONY: test-deploy
test-deploy: $(VENV)/installed
	tests/deploy/guest/run.sh $(BIN)/python $(GUEST) "$(CHECKS)"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

GENERATOR := build/generator

$(GENERATOR)/installed: proto/requirements.txt
	$(PYTHON) -m venv --clear $(GENERATOR)
	$(GENERATOR)/bin/python -m pip install --quiet --no-deps --only-binary :all: --requirement $<
	touch $@

# The generated modules are imported from qkdpost.common.wire, so the .proto files are compiled under that name.
generate = PATH="$(abspath $(GENERATOR))/bin:$$PATH" python -m grpc_tools.protoc -Iqkdpost/common/wire=proto \
	--python_out=$(1) --grpc_python_out=$(1) --mypy_out=quiet:$(1) --mypy_grpc_out=quiet:$(1) proto/*.proto

proto: $(GENERATOR)/installed
	$(call generate,.)

check-proto: $(GENERATOR)/installed
	rm -rf build/proto && mkdir -p build/proto
	$(call generate,build/proto)
	diff --recursive --exclude=__init__.py --exclude=__pycache__ build/proto/qkdpost/common/wire common/wire

settings-page: setup
	$(BIN)/python -m tests.support.settings_page > docs/settings.md

# Needs uv.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate --all-extras --group dev \
		pyproject.toml --output-file requirements-dev.lock

clean:
	rm -rf .venv build dist *.egg-info
	find common -name '*.so' -delete
