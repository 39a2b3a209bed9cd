"""MJX, imported quietly, and the one way that the domains step it."""

import contextlib
import io
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mujoco

import cmax_jax as cx

with contextlib.redirect_stdout(io.StringIO()):  # MJX prints a notice when Warp is absent
    from mujoco import mjx

__all__ = ["Motion", "at_rest", "mjx", "simulator"]


class Motion(NamedTuple):
    """All that one physics step hands to the next. The rest of `mjx.Data` is recomputed."""

    qpos: jax.Array
    qvel: jax.Array
    warm_start: jax.Array


def at_rest(qpos: jax.Array) -> Motion:
    """A still scene of hinges and slides."""
    qpos = jnp.asarray(qpos, float)
    return Motion(qpos, jnp.zeros_like(qpos), jnp.zeros_like(qpos))


def simulator(
    scene: mujoco.MjModel, substeps: int, feedback: Callable[..., jax.Array] | None = None
) -> Callable[[Motion, jax.Array], Motion]:
    """`(motion, controls) -> motion` after `substeps` steps. Jitted, so MJX is traced once.

    `feedback(controls, qpos, qvel)` gives the controls of each step, if they are to vary.
    """
    model, data = mjx.put_model(scene), mjx.make_data(scene)

    @cx.fuse
    def simulate(motion: Motion, controls: jax.Array) -> Motion:
        def substep(now: Motion, _: None) -> tuple[Motion, None]:
            own = feedback(controls, now.qpos, now.qvel) if feedback else controls
            before = data.replace(
                qpos=now.qpos, qvel=now.qvel, qacc_warmstart=now.warm_start, ctrl=own
            )
            after = mjx.step(model, before)
            return Motion(after.qpos, after.qvel, after.qacc_warmstart), None

        # A GPU's default precision would change which lattice point a result rounds to.
        with jax.default_matmul_precision("highest"):
            return jax.lax.scan(substep, motion, length=substeps)[0]

    return simulate
