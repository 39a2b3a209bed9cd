PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint bench fetch

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: $(INSTALLED)
	rm -rf runs/demo
	$(BIN)/cmax run pushing --out runs/demo
	@echo "Open runs/demo/trial.png"

test: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(INSTALLED)
	$(BIN)/python scripts/bench/bench.py

# gymnasium-robotics 1.4.2 fails on MuJoCo 4, so the Fetch robot has an environment of its own.
fetch:
	$(PYTHON) -m venv .venv-fetch
	.venv-fetch/bin/python -m pip install --quiet gymnasium-robotics==1.4.2 mujoco==3.3.7
