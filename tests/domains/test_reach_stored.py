"""What release e159ed5 stored for `reach`."""

import lzma
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy

import cmax_jax as cx
from cmax_domains import reach

OLD = Path(__file__).parents[1] / "fixtures" / "tuned-reach-e159ed5"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the file gives the arm no shape")
@pytest.mark.parametrize("name", ["pr2", "arm", "bare"])
def test_a_memory_loads_with_its_bumps_even_if_the_arm_has_more_spheres_now(name, tmp_path):
    """Each was written after the actions 1, 1, 2, 3 and 4, of which the second and last bumped."""
    domain = reach.domain() if name == "pr2" else reach.domain(OLD / f"{name}.urdf", "tool")
    (path := tmp_path / "m").write_bytes(
        lzma.decompress((OLD / f"{name}.safetensors.xz").read_bytes())
    )
    _, arm, collider = domain.recipe().args
    agent = domain.recipe()()
    blank = jax.eval_shape(lambda: agent.init(*domain.make_trial(0)[:4]))
    memory, stored = cx.load_memory(path, agent, blank), safetensors.numpy.load_file(path)
    assert jax.tree.map(np.shape, memory) == jax.tree.map(np.shape, blank)
    belief, bumped = memory.learnt.belief, arm.step(memory.start, 1)
    assert (stored["memory/learnt/belief/trail"].shape != belief.trail.shape) == (name == "bare")
    assert np.flatnonzero(agent.is_wrong(memory, bumped)).tolist() == [1, 4]
    assert (belief.bumps, belief.joints[:2].tolist()) == (2, [0, 2])
    np.testing.assert_array_equal(belief.barriers, stored["memory/learnt/belief/barriers"])
    aimed = collider.spheres(jnp.stack([bumped, arm.step(bumped, 4)], axis=1))[: collider.moving]
    np.testing.assert_allclose(belief.refused[1], np.moveaxis(aimed, -1, 0), atol=1e-5)


@pytest.mark.slow
def test_a_run_continues(tmp_path, cmax_command):
    shutil.copytree(OLD / "run", out := tmp_path / "run")
    flags = "--robot", OLD / "arm.urdf", "--tip", "tool", "--seeds", 3, "--out", out
    code, text, err = cmax_command("run", "reach", *flags)
    assert (code, "2 trials finished earlier" in text) == (0, True), err
    *earlier, last = (out / "trials.csv").read_text().splitlines()
    assert earlier == (OLD / "run" / "trials.csv").read_text().splitlines()
    assert last.startswith("2,goal,")
