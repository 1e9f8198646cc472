# Every target sets up what it needs, in $(VENV). Only Python 3.11 or later must be there.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Added to pytest's and to the demo's command lines.
PYTEST_ARGS ?=
DEMO_ARGS ?=

STUDY := demo/study
SIMULATION := bids_examples/demo/code/simulation.json
ANALYSIS := --formula "group + age" $(DEMO_ARGS)

.PHONY: help demo test lint docs pictures bench paper image pins descriptor

help:
	@sed -n 's/^\([a-z]*\):.*## \(.*\)/make \1\t\2/p' Makefile | expand -t 18

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed. Name one: make PYTHON=python3.11" >&2; exit 2; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.tools: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.product

demo/.simulated: $(SIMULATION) | $(VENV)/.product
	$(BIN)/lica-simulate $(STUDY) --config-file $(SIMULATION)
	@touch $@

demo: $(VENV)/.product demo/.simulated ## simulate a study and analyse it, in demo/
	$(BIN)/lica-nipype $(STUDY) demo/lica group -w demo/work $(ANALYSIS)
	@echo "To compare with what was planted, see bids_examples/README.md."

test: $(VENV)/.tools ## run the tests; those that need root, SLURM, Chromium or Workbench skip without
	$(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/.tools ## check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.tools ## build the manual, in site/
	$(BIN)/mkdocs build --strict

pictures: demo $(VENV)/.tools ## draw the manual's pictures, from the demo
	$(BIN)/python -m benchmarks.pictures

bench: $(VENV)/.tools ## measure speed and memory
	$(BIN)/python -m benchmarks.speed whole

paper: $(VENV)/.tools ## repeat the paper's simulation studies
	$(BIN)/python -m benchmarks.paper

# User 1234 owns each run's outputs, and the caller may not be allowed to delete them.
image: demo/.simulated ## build the container image and run the demo in it
	container/try-image.sh $(STUDY) demo/container-$$(date +%Y%m%d-%H%M%S) $(ANALYSIS)

pins: $(VENV)/.tools ## pin the image's packages to the versions installed here
	$(BIN)/python container/pins.py > container/requirements.txt

descriptor: $(VENV)/.product ## write the Boutiques descriptor
	$(BIN)/python container/descriptor.py > container/boutiques.json
