import jax
import jax.numpy as jnp
import pytest

import cmax_jax as cx
from tests.robot.corridor import MODEL
from tests.robot.test_saving import AGENTS


@pytest.mark.parametrize("name", AGENTS)
def test_every_part_traces_under_x64_with_strict_promotion(name):
    def run(key):
        trial = cx.Trial(key, jnp.zeros(2), jnp.ones(2))
        return cx.rollout(
            AGENTS[name], lambda w, s, a: (w, MODEL.step(w, s, a)), trial, record=True, repeats=2
        )

    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        outcome = jax.eval_shape(run, jax.random.key(0))
    assert (outcome.steps.dtype, outcome.cost.dtype) == (jnp.int32, jnp.float64)
