PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Stubs from this release import with the oldest grpcio and protobuf that pyproject.toml allows.
PROTOC := grpcio-tools==1.71.0
STUBS ?= proto
APT := $(if $(filter 0,$(shell id -u)),,sudo) apt-get

.PHONY: setup test demo lint proto check-proto bench peers clean

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

test: setup
	$(BIN)/pytest -n auto --dist worksteal

demo: setup
	$(BIN)/fecstream demo $(if $(FILE),"$(FILE)")

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/protoc/installed: Makefile
	$(PYTHON) -m venv $(VENV)/protoc
	$(VENV)/protoc/bin/pip install --quiet $(PROTOC)
	touch $@

proto: $(VENV)/protoc/installed
	$(VENV)/protoc/bin/python -m grpc_tools.protoc -Ifecstream_proto=proto/fecstream/v1 \
		--python_out=$(STUBS) --pyi_out=$(STUBS) --grpc_python_out=$(STUBS) \
		proto/fecstream/v1/*.proto

check-proto:
	rm -rf build/stubs && mkdir -p build/stubs
	$(MAKE) proto STUBS=build/stubs
	diff -r -x __init__.py -x bulk.py -x py.typed -x __pycache__ build/stubs/fecstream_proto proto/fecstream_proto

# The C libraries that tests and benchmarks compare against, on Debian or Ubuntu.
PEERS := libfec-dev libisal-dev
peers:
	dpkg -s $(PEERS) >/dev/null 2>&1 || { $(APT) update -qq && $(APT) install -y -qq $(PEERS); }

bench: setup peers
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf $(VENV) build dist
