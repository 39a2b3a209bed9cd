PYTHON ?= python3
VENV ?= .venv
# Further requirements, such as a release of JAX.
PINS ?=
# Folders or files of slow tests, in place of all.
ONLY ?=
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

.PHONY: install demo test test-slow test-all examples lint bench gpu-check fetch robots hardware viewer peers outside-worlds

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]' $(PINS)
	touch $@

demo: $(INSTALLED)
	rm -rf runs/demo
	$(BIN)/cmax run pushing --out runs/demo
	@echo "Open runs/demo/trial.png"

test: $(INSTALLED)
	$(PYTEST) -m 'not slow'

test-slow: $(INSTALLED)
	$(PYTEST) -m slow $(ONLY)

test-all: test test-slow examples gpu-check robots hardware viewer
	CMAX_TEST_CASES=2000 $(PYTEST) tests/arrays/test_random_models.py
	CMAX_TEST_KILLS=50 $(PYTEST) tests/robot/test_real_time.py -k killed

# The worlds of the examples are no dependencies of the library, so they get an environment apart.
.venv-examples/.installed: pyproject.toml examples/requirements.txt
	$(PYTHON) -m venv .venv-examples
	.venv-examples/bin/python -m pip install --quiet --editable . -r examples/requirements.txt
	touch $@

examples: .venv-examples/.installed
	set -e; for example in examples/*.py; do echo $$example; .venv-examples/bin/python $$example; done

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.docs-installed: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --editable '.[docs]' $(PINS)
	touch $@

# Any warning, such as a link to a missing page or heading, fails the build.
.PHONY: docs
docs: $(VENV)/.docs-installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

bench: $(INSTALLED)
	if nvidia-smi >/dev/null 2>&1; then $(BIN)/python -m pip install --quiet --editable '.[cuda12]'; fi
	$(BIN)/python scripts/bench/bench.py

# XLA's GPU compiler runs without a GPU. Its plugin must be of the same release as JAX.
.venv-gpu/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable . \
		jax==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12
	touch $@

gpu-check: .venv-gpu/.installed
	.venv-gpu/bin/python scripts/gpu_check.py

# gymnasium-robotics 1.4.2 fails on MuJoCo 4, so the Fetch robot has an environment of its own.
fetch:
	$(PYTHON) -m venv .venv-fetch
	.venv-fetch/bin/python -m pip install --quiet gymnasium-robotics==1.4.2 mujoco==3.3.7

# Real robots' files: read beside Pinocchio, then run, and replayed in MuJoCo.
.venv-robots/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-robots
	.venv-robots/bin/python -m pip install --quiet --editable . example-robot-data pin pytest
	touch $@

robots: .venv-robots/.installed
	.venv-robots/bin/python -m pytest tests/domains/test_real_robots.py
	.venv-robots/bin/python scripts/real_arms.py --out runs/real-arms

.venv-hardware/.installed: pyproject.toml tests/hardware/requirements.txt
	$(PYTHON) -m venv .venv-hardware
	.venv-hardware/bin/python -m pip install --quiet '.[franka]' -r tests/hardware/requirements.txt
	touch $@

# From a wheel. ROS 2 broadcasts, and the Franka's simulator listens, so they get a network apart.
hardware: .venv-hardware/.installed
	.venv-hardware/bin/python -m pip install --quiet --no-deps --force-reinstall .
	unshare --user --map-root-user --net sh -c 'ip link set lo up && \
		.venv-hardware/bin/pytest --noconftest -rP tests/hardware'

# Needs Chromium on PATH. It and the viewer's server get a network apart.
viewer: $(INSTALLED)
	$(BIN)/python -m pip install --quiet playwright
	unshare --user --map-root-user --net sh -c 'ip link set lo up && \
		$(BIN)/python -m pytest --noconftest tests/viewer/test_browser.py'

# Each peer has an environment of its own. MAPS is a folder of Moving AI's files, and ROBOTS is
# the folder `robots` of example-robot-data. PROBLEMS is one robot's folder of MotionBenchMaker.
PEER_mppi := torch==2.13.0 pytorch-mppi==0.9.1
PEER_ompl := ompl==2.0.1
PEER_rrt_connect := ompl==2.0.1
PEER_dstar := roboticstoolbox-python==1.5.0
FLAGS_ompl = --robot $(ROBOTS)/panda_description/urdf/panda.urdf --tip panda_hand_tcp
FLAGS_rrt_connect = $(PROBLEMS)
FLAGS_dstar = --data $(MAPS)

.PRECIOUS: .venv-peer-%/.installed
.venv-peer-%/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . $(PEER_$*)
	touch $@

peer-%: .venv-peer-%/.installed
	OPENBLAS_NUM_THREADS=1 $(<D)/bin/python scripts/peers/with_$*.py $(FLAGS_$*)

peers: peer-mppi peer-ompl peer-dstar

# These worlds need an older MuJoCo than the library asks for. `cx.continuous` does not use it.
.venv-worlds/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable .
	$(@D)/bin/python -m pip install --quiet --no-warn-conflicts \
		gymnasium-robotics==1.4.2 ogbench==1.2.2 dm_control==1.0.34 mujoco==3.3.7
	touch $@

outside-worlds: .venv-worlds/.installed
	$(<D)/bin/python scripts/peers/outside_worlds.py
