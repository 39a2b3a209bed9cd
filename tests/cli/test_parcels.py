"""A domain can be sent to a worker, and run from Python."""

import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import cmax_jax as cx
from cmax_domains import arm, door, motion, pushing, scene
from cmax_jax._experiments import parcels
from tests.cli.test_one_program import CORRIDOR

SCENES = Path(__file__).parents[2] / "examples" / "scenes"


@pytest.mark.parametrize(
    "make",
    [
        door.domain,
        pytest.param(arm.domain, marks=pytest.mark.slow),
        pytest.param(motion.domain, marks=pytest.mark.slow),
        pytest.param(lambda: pushing.domain(tables="mixed"), marks=pytest.mark.slow),
        pytest.param(
            lambda: scene.domain(SCENES / "can.xml", "can", (0.25, 0, 0.025), engine="mujoco"),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_domain_survives_the_journey(make):
    def traced(domain):
        trial = domain.make_trial(jnp.int32(1))
        move = jax.make_jaxpr(domain.model.step)(trial.params, trial.start, 0)
        return [equation.primitive for equation in move.eqns], trial.start.tolist()

    domain = make()
    assert traced(parcels.unpacked(parcels.packed(domain))) == traced(domain)


def test_what_cannot_travel_is_named():
    lock = threading.Lock()
    with pytest.raises(ValueError, match=r"cannot be sent to the workers.*lock"):
        parcels.packed(lambda: lock)


@pytest.mark.slow
def test_run_trials_gives_a_row_for_each_seed_and_continues_a_folder(tmp_path):
    first = cx.run_trials(CORRIDOR, 1, max_steps=7, out=tmp_path)
    both = cx.run_trials(CORRIDOR, 2, max_steps=7, out=tmp_path)
    assert first[["seed", "steps"]].tolist() == [(0, 0)]
    assert both["status"].tolist() == [cx.Status.GOAL, cx.Status.STEP_LIMIT]
    assert len((tmp_path / "trials.csv").read_text().splitlines()) == 3
    with pytest.raises(TypeError, match=r"client must be a distributed\.Client"):
        cx.run_trials(CORRIDOR, client="127.0.0.1:8786")
