PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST := $(BIN)/python -m pytest -q

.PHONY: help demo test test-page test-deploy test-image lint simulate soak bench docs constraints

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14

demo: .venv/.demo ## A simulated plant, a broker and the connector; ARGS="--sparkplug"
	@$(BIN)/plc-edge demo $(ARGS)

test: .venv/.dev ## Unit and end-to-end tests, against a real Mosquitto
	@$(BIN)/python scripts/tools.py mosquitto pysparkplug nats faketime mbpoll
	@$(BIN)/python -m compileall -q edge topics
	$(PYTEST) -n 8 $(ARGS)

test-page: .venv/.dev ## The status page in headless Chromium
	@$(BIN)/python scripts/tools.py mosquitto chromium
	$(PYTEST) tests/browser

test-deploy: .venv/.dev ## The Helm chart, the Dockerfile and the alert rules
	@$(BIN)/python scripts/tools.py mosquitto helm validators promtool
	$(PYTEST) -n 4 tests/deploy

test-image: .venv/.dev ## Build the image with buildah, as root, and run the pods in it; ARGS="--build-arg BASE_IMAGE=..."
	@$(BIN)/python scripts/tools.py mosquitto helm validators buildah
	buildah build --isolation chroot --format docker -t plc-edge:test $(ARGS) .
	name=$$(buildah from --pull-never plc-edge:test) && trap 'buildah rm $$name' EXIT \
	    && IMAGE_CONTAINER=$$name $(PYTEST) tests/deploy/test_pods.py

lint: .venv/.dev ## ruff on everything, and mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

simulate: .venv/.dev ## Delivery and links on a fake clock, 10,000 seeds each; ONLY=delivery or links; ARGS="0-999", or one seed
	$(if $(filter-out delivery links,$(ONLY)),$(error ONLY must be delivery or links))
	$(if $(filter links,$(ONLY)),,$(BIN)/python -m tests.deterministic $(ARGS))
	$(if $(filter delivery,$(ONLY)),,$(BIN)/python -m tests.deterministic.links $(ARGS))

soak: .venv/.dev ## A seeded storm of faults; ARGS="--seconds 600 --seed 2"
	@$(BIN)/python scripts/tools.py mosquitto
	$(BIN)/python -m benchmarks.soak $(ARGS)

bench: .venv/.dev ## CPU, memory and latency; ARGS="--thingsboard", or names of cases
	@$(BIN)/python scripts/tools.py mosquitto
	$(BIN)/python -m benchmarks.bench $(ARGS)

docs: .venv/.dev ## Rewrite the tables of keys in docs/configuration.md from the models
	$(BIN)/python scripts/reference.py

constraints: ## Pin every dependency at its newest version
	rm -rf .tools/pins && $(PYTHON) -m venv .tools/pins
	.tools/pins/bin/pip install --quiet '.[dev]'
	.tools/pins/bin/pip list --format=freeze --exclude plc-edge --exclude pip --exclude setuptools > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.demo .venv/.dev: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python $(PIP) -e '.[$*]'
	@touch $@
