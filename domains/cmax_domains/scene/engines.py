"""One move of a scene, in native MuJoCo or in MJX."""

import os
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains.scene import loads
from cmax_domains.scene.servos import Servos

Engine = Literal["mjx", "mujoco"]
_AT_ONCE = 256
_FIRST_TRIAL_SECONDS = 1.0  # a move's own time is not known yet, and most servos settle in this
_READ = "actuator_length", "qfrc_bias", "qfrc_passive", "qfrc_gravcomp"


class Moving(NamedTuple):
    """All that one move hands to the next."""

    qpos: Any
    qvel: Any
    trims: Any  # [servos]: see `loads`


Move = Callable[[Moving, jax.Array], Moving]
"""`(moving, shifts[servos]) -> moving`."""


class Native:
    """Steps many copies of one scene at once, on all the cores."""

    def __init__(self, servos: Servos) -> None:
        from mujoco.batch import Batch

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
        self._servos, self._batch = servos, Batch(servos.scene, _AT_ONCE, cores)
        self._controller = servos.feedback.controller(servos.scene) if servos.feedback else None
        for name in _READ:
            self._batch.bind(name)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process gets its own threads."""
        return Native, (self._servos,)

    def begin(self, now: Moving, shifts: np.ndarray) -> np.ndarray:
        """Sets up to `_AT_ONCE` copies going, and returns their servos' positions."""
        batch, servos, scene, count = self._batch, self._servos, self._servos.scene, len(shifts)
        self._used = np.arange(count)
        batch.reset(self._used, 0 if scene.nkey else -1, mujoco.mjtStage.mjSTAGE_NONE)
        batch.qpos[:count], batch.qvel[:count] = now.qpos, now.qvel
        batch.forward(self._used, mujoco.mjtStage.mjSTAGE_VEL)
        data = self._data()
        batch.ctrl[:count] = servos.controls(data, now.trims + shifts)
        if scene.na or scene.nhistory:
            holding = servos.controls(data, now.trims + 0 * shifts)
            self._set_earlier_controls(holding - self._fill_integrals(holding, data))
        self._aims = batch.ctrl[:count].copy()
        return servos.positions(data)

    def advance(self, seconds: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their `qpos`, their `qvel` and their servos' positions, so much later."""
        batch, count = self._batch, len(self._used)
        steps = substeps(self._servos.scene, seconds)
        if self._controller is None:
            batch.step(self._used, steps)
        else:
            ctrl, qpos, qvel = batch.ctrl[:count], batch.qpos[:count], batch.qvel[:count]
            for _ in range(steps):
                ctrl[:] = self._controller(self._aims, qpos, qvel)
                batch.step(self._used)
        positions = self._servos.positions(self._data())
        return batch.qpos[:count].copy(), batch.qvel[:count].copy(), positions

    def move(self, now: Moving, shifts: np.ndarray, seconds: float, checks: int = 0) -> Moving:
        """Any number of whole moves, each after so many checks of its trims."""
        results = []
        for first in range(0, len(shifts), _AT_ONCE):
            qpos, qvel, trims, own = (array[first : first + _AT_ONCE] for array in (*now, shifts))
            for _ in range(checks):
                trims = self._checked(qpos, trims, seconds)
            self.begin(Moving(qpos, qvel, trims), own)
            results.append((*self.advance(seconds)[:2], trims))
        return Moving(*map(np.concatenate, zip(*results, strict=True)))

    def first_trims(self, qpos: np.ndarray) -> np.ndarray:
        """The trims that hold one pose."""
        return loads.first_trims(
            lambda trims: self._drifts(qpos[None], trims[None], _FIRST_TRIAL_SECONDS)[0],
            len(self._servos.numbers),
        )

    def _checked(self, qpos: np.ndarray, trims: np.ndarray, seconds: float) -> np.ndarray:
        # A search asks for all the moves from a state, and one check serves them.
        starts, rows = np.unique(np.hstack([qpos, trims]), axis=0, return_inverse=True)
        qpos, trims = np.hsplit(starts, [qpos.shape[1]])
        drifts = self._drifts(qpos, trims, seconds)
        if (np.abs(drifts) > loads.STILL).any():
            trims = loads.corrected(trims, drifts, self._drifts(qpos, trims - drifts, seconds))
        return trims[rows.ravel()]

    def _drifts(self, qpos: np.ndarray, trims: np.ndarray, seconds: float) -> np.ndarray:
        before = self.begin(Moving(qpos, 0, trims), np.zeros(trims.shape))
        return self.advance(seconds)[2] - before

    def _data(self) -> SimpleNamespace:
        count = len(self._used)
        return SimpleNamespace(**{name: self._batch.bind(name)[:count] for name in _READ})

    def _fill_integrals(self, holding: np.ndarray, data: SimpleNamespace) -> np.ndarray:
        """Has each `<pid>`'s integral bear its load, and returns what that takes off the controls.

        The integral would otherwise carry the servo all the way to a target that was raised.
        """
        batch, scene, taken = self._batch, self._servos.scene, np.zeros_like(holding)
        for number in self._servos.integrating():
            control, output = scene.actuator_ctrladr[number], scene.actuator_outadr[number]
            ki_over_kp = scene.actuator_gainprm[number, 0] / -scene.actuator_biasprm[number, 1]
            most = scene.actuator_dynprm[number, 0] or np.inf
            raised = holding[:, control] - data.actuator_length[:, output]
            integrals = np.clip(raised / ki_over_kp, -most, most)
            last = scene.actuator_actadr[number] + scene.actuator_actnum[number] - 1
            batch.act[: len(holding), last], taken[:, control] = integrals, integrals * ki_over_kp
        batch.ctrl[: len(holding)] -= taken
        return taken

    def _set_earlier_controls(self, controls: np.ndarray) -> None:
        """Makes the actuators that filter or delay their controls remember these."""
        batch, scene, count = self._batch, self._servos.scene, len(controls)
        states, sources = self._servos.lagging_targets()
        batch.act[:count, states] = controls[:, sources]
        for number in self._servos.delayed():
            own = controls[:, scene.actuator_ctrladr[number] :][:, : scene.actuator_ctrlnum[number]]
            samples = scene.actuator_history[number, 0]
            first = scene.actuator_historyadr[number] + 2 + samples  # past a header and the times
            batch.history[:count, first : first + samples * own.shape[1]] = np.tile(own, samples)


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


def mover(engine: Engine, servos: Servos, seconds: float, checks: int, remember: int = 0) -> Move:
    """A move of so many seconds, after so many checks of the trims, as a JAX function."""
    if engine == "mjx":
        return _mjx_mover(servos, seconds, checks)
    native = Native(servos)
    return cx.on_host(
        lambda now, shifts: native.move(now, shifts, seconds, checks), remember=remember
    )


def _mjx_mover(servos: Servos, seconds: float, checks: int) -> Move:
    from cmax_domains._physics import Motion, mjx, simulator

    model, data = mjx.put_model(servos.scene), mjx.make_data(servos.scene)
    feedback = servos.feedback.controller(servos.scene) if servos.feedback else None
    simulate = simulator(servos.scene, substeps(servos.scene, seconds), feedback)

    def read(qpos: jax.Array, qvel: jax.Array) -> Any:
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
        return now

    controls = cx.fuse(lambda qpos, qvel, shifts: servos.controls(read(qpos, qvel), shifts))
    positions = cx.fuse(lambda qpos: servos.positions(read(qpos, data.qvel)))

    def plain(now: Moving, shifts: jax.Array) -> Moving:
        motion = Motion(now.qpos, now.qvel, jnp.zeros_like(now.qvel))
        after = simulate(motion, controls(now.qpos, now.qvel, now.trims + shifts))
        return Moving(after.qpos, after.qvel, now.trims)

    def checked(now: Moving, shifts: jax.Array) -> Moving:
        """Two trials for each check, and then the move, in one loop so that MJX compiles once."""
        before = positions(now.qpos)

        def run(number: jax.Array, last: tuple[Moving, jax.Array]) -> tuple[Moving, jax.Array]:
            trims, drifts = last[0].trims, last[1]
            is_move, is_nudged = number == 2 * checks, number % 2 == 1
            after = plain(
                Moving(now.qpos, jnp.where(is_move, now.qvel, 0), trims),
                jnp.where(is_move, shifts, jnp.where(is_nudged, -drifts, 0)),
            )
            found = positions(after.qpos) - before
            trims = jnp.where(is_nudged, loads.corrected(trims, drifts, found, jnp), trims)
            return after._replace(trims=trims), found

        return jax.lax.fori_loop(0, 2 * checks + 1, run, (now, jnp.zeros_like(before)))[0]

    return checked if checks else plain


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
