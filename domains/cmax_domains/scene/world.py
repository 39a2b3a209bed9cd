"""The world of a scene: where a trial starts, what a move really does, and what is reported."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains._robots.description import FREE, HINGE, SLIDE
from cmax_domains.scene import loads
from cmax_domains.scene.engines import Move, Moving, Native
from cmax_domains.scene.problem import Problem
from cmax_domains.scene.servos import Servos
from cmax_domains.scene.sizes import Sizes


class World(NamedTuple):
    """The true motion, the key of the sensors' noise, and the servos' trims."""

    qpos: jax.Array
    qvel: jax.Array
    key: jax.Array
    trims: jax.Array
    stance: jax.Array  # [legs]: where each was left by its last move


@dataclasses.dataclass(frozen=True, eq=False)
class Truth:
    """Gives the domain its `make_trial` and its `world_step`."""

    problem: Problem
    scene: mujoco.MjModel
    move: Move
    start: Moving
    jitter: np.ndarray
    goal: np.ndarray
    noise: float
    legs: np.ndarray  # their numbers among the servos
    leg_addresses: np.ndarray  # in `qpos`

    @staticmethod
    def of(
        problem: Problem,
        servos: Servos,
        move: Move,
        qpos: np.ndarray,
        goal: np.ndarray,
        noise: float,
    ) -> "Truth":
        """The world of these servos, whose trials start near `qpos`."""
        scene = servos.scene
        qvel = scene.key_qvel[0] if scene.nkey else np.zeros(scene.nv)
        start = Moving(qpos, qvel, Native(servos).first_trims(qpos))
        jitter, legs = _jitter(scene, qpos, problem.sizes), loads.legs(servos, qpos)
        addresses = scene.jnt_qposadr[servos.joints[legs]]
        return Truth(problem, scene, move, start, jitter, goal, noise, legs, addresses)

    def make_trial(self, seed: jax.Array) -> cx.Trial:
        """A start within half a move of the file's."""
        start_key, noise_key, agent_key = jax.random.split(jax.random.key(seed), 3)
        shares = jax.random.uniform(start_key, (self.scene.nq,), jnp.float32, -1, 1).astype(float)
        qpos = _within_limits(self.scene, self.start.qpos + self.jitter * shares)
        qvel, trims = jnp.asarray(self.start.qvel, float), jnp.asarray(self.start.trims, float)
        world = World(qpos, qvel, jax.random.key_data(noise_key), trims, qpos[self.leg_addresses])
        return cx.Trial(agent_key, qpos, jnp.asarray(self.goal, float), world=world)

    def step(self, now: World, state: jax.Array, action: jax.Array) -> tuple[World, jax.Array]:
        """Makes a move, and reads the sensors."""
        sizes, shifts = self.problem.sizes, self.problem.shifts[action]
        # A foot can chatter on the floor, and a leg aimed from wherever it is would then wander.
        idle = shifts[self.legs] == 0
        back = jnp.where(idle, now.stance - now.qpos[self.leg_addresses], 0)
        qpos, qvel, trims = self.move(
            Moving(now.qpos, now.qvel, now.trims), shifts.at[self.legs].add(back)
        )
        stance = jnp.where(idle, now.stance, qpos[self.leg_addresses])
        # Chatter also misleads a check of the loads, so a leg's is good for one move only.
        trims = trims.at[self.legs].set(now.trims[self.legs])
        if not self.noise:
            return World(qpos, qvel, now.key, trims, stance), qpos
        key, own = jax.random.split(jax.random.wrap_key_data(now.key))
        reading = qpos + jax.random.normal(own, qpos.shape) * (
            self.noise / sizes.travel * _level(self.scene) * sizes.units
        )
        # A trial ends on a reading, so noise alone must not put the body at the goal.
        arrived = partial(self.problem.is_within, jnp.asarray(self.goal, float))
        flattering = arrived(reading) & ~arrived(qpos)
        world = World(qpos, qvel, jax.random.key_data(key), trims, stance)
        return world, jnp.where(flattering, qpos, reading)


def _level(scene: mujoco.MjModel) -> np.ndarray:
    """Which of `qpos` can change without lifting or tilting a loose body."""
    by_kind = {FREE: [1, 1, 0, 0, 0, 0, 0], SLIDE: [1], HINGE: [1]}
    return np.concatenate([by_kind.get(kind, [0] * 4) for kind in scene.jnt_type])


def _within_limits(scene: mujoco.MjModel, qpos: jax.Array) -> jax.Array:
    limited = np.flatnonzero(
        scene.jnt_limited.astype(bool) & np.isin(scene.jnt_type, (HINGE, SLIDE))
    )
    bounds = np.tile([[-np.inf], [np.inf]], scene.nq)
    bounds[:, scene.jnt_qposadr[limited]] = scene.jnt_range[limited].T
    return jnp.clip(qpos, *bounds)


def _jitter(scene: mujoco.MjModel, start: np.ndarray, sizes: Sizes) -> np.ndarray:
    """How far a start may be from the file's: half a move, unless that enters something."""
    data, random = mujoco.MjData(scene), np.random.default_rng(0)

    def depth(offset: np.ndarray) -> float:
        data.qpos = start + offset
        mujoco.mj_fwdPosition(scene, data)
        equalities = data.efc_pos[: data.ne]
        return float(max(-data.contact.dist.min(initial=0), np.abs(equalities).max(initial=0)))

    jitter = _level(scene) * sizes.units / 2
    allowed = depth(0 * jitter) + 0.01 * sizes.travel
    alone = [max(depth(offset), depth(-offset)) <= allowed for offset in np.diag(jitter)]
    jitter = jitter * alone
    while any(depth(jitter * random.choice([-1, 1], scene.nq)) > allowed for _ in range(64)):
        jitter = jitter / 2
    return jitter
