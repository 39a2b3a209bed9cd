"""One move of a scene, in native MuJoCo or in MJX. A motion is `(qpos, qvel)`."""

import os
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains.scene.servos import Servos

Engine = Literal["mjx", "mujoco"]
Move = Callable[[tuple[jax.Array, jax.Array], jax.Array], tuple[jax.Array, jax.Array]]
"""`(motion, shifts[servos]) -> motion`."""
_AT_ONCE = 256


class Native:
    """Steps many motions of one scene at once, on all the cores."""

    def __init__(self, servos: Servos) -> None:
        from mujoco.batch import Batch

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
        self._servos, self._batch = servos, Batch(servos.scene, _AT_ONCE, cores)
        for name in ("actuator_length", "qfrc_bias", "qfrc_passive"):
            self._batch.bind(name)

    def begin(self, qpos: np.ndarray, qvel: np.ndarray, shifts: np.ndarray) -> None:
        """Sets up to `_AT_ONCE` scenes going."""
        batch, scene, count = self._batch, self._servos.scene, len(qpos)
        self._used = np.arange(count)
        batch.reset(self._used, 0 if scene.nkey else -1, mujoco.mjtStage.mjSTAGE_NONE)
        batch.qpos[:count], batch.qvel[:count] = qpos, qvel
        batch.forward(self._used, mujoco.mjtStage.mjSTAGE_VEL)
        lengths = batch.actuator_length[:count]
        loads = (batch.qfrc_bias - batch.qfrc_passive)[:count]
        batch.ctrl[:count] = self._servos.controls(lengths, loads, shifts)
        filtered = self._servos.numbers[scene.actuator_actadr[self._servos.numbers] >= 0]
        if len(filtered):
            batch.act[:count, scene.actuator_actadr[filtered]] = self._servos.controls(
                lengths, loads, 0 * shifts
            )[:, filtered]

    def advance(self, seconds: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their `qpos`, their `qvel` and their servos' positions, so much later."""
        batch, count = self._batch, len(self._used)
        batch.step(self._used, substeps(self._servos.scene, seconds))
        positions = batch.actuator_length[:count, self._servos.numbers] / self._servos.gears
        return batch.qpos[:count].copy(), batch.qvel[:count].copy(), positions

    def move(
        self, motions: tuple[np.ndarray, np.ndarray], shifts: np.ndarray, seconds: float
    ) -> tuple[np.ndarray, ...]:
        """Any number of whole moves."""
        results = []
        for first in range(0, len(shifts), _AT_ONCE):
            self.begin(*(array[first : first + _AT_ONCE] for array in (*motions, shifts)))
            results.append(self.advance(seconds)[:2])
        return tuple(map(np.concatenate, zip(*results, strict=True)))


def substeps(scene: mujoco.MjModel, seconds: float) -> int:
    """How many of the scene's own steps that is."""
    return max(1, round(seconds / scene.opt.timestep))


def choose(engine: Engine | None, *scenes: mujoco.MjModel) -> Engine:
    """MJX pays only on an accelerator, and only for the scenes that it can step."""
    if engine not in (None, "mjx", "mujoco"):
        raise ValueError(f"engine must be mjx or mujoco, got {engine!r}")
    if engine == "mujoco" or (engine is None and jax.default_backend() == "cpu"):
        return "mujoco"
    obstacle = next(filter(None, map(_lacking_in_mjx, scenes)), None)
    if obstacle and engine:
        raise ValueError(f"engine mjx cannot step this scene ({obstacle}): use --engine mujoco")
    return "mujoco" if obstacle else "mjx"


def mover(engine: Engine, servos: Servos, seconds: float, remember: int = 0) -> Move:
    """A move of so many seconds, as a JAX function."""
    if engine == "mujoco":
        native = Native(servos)
        return cx.on_host(
            lambda motions, shifts: native.move(motions, shifts, seconds), remember=remember
        )
    from cmax_domains._physics import Motion, mjx, simulator

    model, data = mjx.put_model(servos.scene), mjx.make_data(servos.scene)
    simulate = simulator(servos.scene, substeps(servos.scene, seconds))

    @cx.fuse
    def controls(qpos: jax.Array, qvel: jax.Array, shifts: jax.Array) -> Any:
        now = data.replace(qpos=qpos, qvel=qvel)
        with jax.default_matmul_precision("highest"):
            for stage in (
                mjx.kinematics,
                mjx.com_pos,
                mjx.tendon,
                mjx.transmission,
                mjx.fwd_velocity,
            ):
                now = stage(model, now)
        return servos.controls(now.actuator_length, now.qfrc_bias - now.qfrc_passive, shifts)

    def move(motion: tuple[jax.Array, jax.Array], shifts: jax.Array) -> tuple[jax.Array, jax.Array]:
        after = simulate(Motion(*motion, jnp.zeros_like(motion[1])), controls(*motion, shifts))
        return after.qpos, after.qvel

    return move


def _lacking_in_mjx(scene: mujoco.MjModel) -> str | None:
    from cmax_domains._physics import mjx

    if scene.na:
        return "an actuator has a state of its own"
    try:
        mjx.put_model(scene)
        mjx.make_data(scene)
    except (NotImplementedError, ValueError) as error:
        return " ".join(str(error).split()).rstrip(".")
    return None
