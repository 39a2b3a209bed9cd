"""Tables that are generated from the seed, with native MuJoCo as the world."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cmax_jax as cx
from cmax_domains.pushing import physics

Family = Literal["mixed", "wall", "slanted", "gap", "posts", "noise", "disc"]
FAMILIES = "wall", "slanted", "gap", "posts", "noise", "disc"
SENSOR_NOISE = 0.004
_POSTS, _HALF_THICKNESS, _TRIES = 5, 0.02, 64
_CUBE_CORNER, _SWEPT = 0.036, 0.038  # the second is half a stride, the gripper, and a little
_ABSENT = np.array([9.0, 9.0, 0.01, 0.01, 0.0])


class Layout(NamedTuple):
    """What is on a table."""

    boxes: jax.Array  # [_POSTS, 5]: x, y, two half-sizes and an angle
    disc: jax.Array  # whether the pushed body is a disc


class Table(NamedTuple):
    """The world."""

    layout: Layout
    qpos: jax.Array
    qvel: jax.Array
    noise: jax.Array
    key: jax.Array


def make_trial(family: Family, known: bool, seed: jax.Array) -> cx.Trial:
    """The cube about 0.4 m from its goal, with the obstacles between them."""
    instance_key, agent_key = jax.random.split(jax.random.key(seed))
    kind = jnp.asarray(seed) % len(FAMILIES) if family == "mixed" else FAMILIES.index(family)
    *keys, noise_key = jax.random.split(instance_key, _TRIES + 1)
    boxes, points, free = jax.vmap(functools.partial(_draw, kind))(jnp.stack(keys))
    boxes, (gripper, cube, goal) = boxes[free.argmax()], points[free.argmax()]
    start = jnp.concatenate([gripper, cube, jnp.zeros(1)])
    layout = Layout(boxes, jnp.asarray(kind == FAMILIES.index("disc")))
    noise = jnp.where(kind == FAMILIES.index("noise"), SENSOR_NOISE, 0).astype(float)
    world = Table(layout, start, jnp.zeros(5), noise, jax.random.key_data(noise_key))
    return cx.Trial(agent_key, start, goal, layout if known else None, world)


def _draw(kind: jax.Array | int, key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Boxes; the gripper, the cube and the goal; and whether those three are free."""
    shares = jax.random.uniform(key, (16 + 3 * _POSTS,), jnp.float32).astype(float)
    draws = iter(shares[:16])

    def between(low: float, high: float) -> jax.Array:
        return low + (high - low) * next(draws)

    x, y, half = between(-0.04, 0.04), between(-0.05, 0.05), between(0.1, 0.2)
    slant = between(math.pi / 12, math.pi / 4) * jnp.sign(between(-1, 1))
    slant = jnp.where(kind == FAMILIES.index("slanted"), slant, 0)
    gap, opening = between(-0.22, 0.22), between(0.07, 0.09)
    wall = jnp.array([[x, y, _HALF_THICKNESS, half, slant], *[_ABSENT] * (_POSTS - 1)])
    sides = [[x, gap + side * (opening + 0.4), _HALF_THICKNESS, 0.4, 0] for side in (-1, 1)]
    across, along, size = shares[16:].reshape(3, _POSTS)
    size = 0.015 + 0.01 * size
    posts = jnp.column_stack([0.24 * along - 0.12, 0.4 * across - 0.2, size, size, 0 * size])
    boxes = jnp.where(kind == FAMILIES.index("posts"), posts, wall)
    boxes = jnp.where(
        kind == FAMILIES.index("gap"), jnp.array([*sides, *[_ABSENT] * (_POSTS - 2)]), boxes
    )
    points = jnp.array(
        [
            [between(-0.3, -0.05), between(-0.25, 0.25)],
            [between(-0.22, -0.18), between(-0.075, 0.075)],
            [between(0.18, 0.22), between(-0.075, 0.075)],
        ]
    )
    offsets = points[:, None] - boxes[None, :, :2]
    local = _turned(offsets, -boxes[None, :, 4])
    outside = jnp.maximum(jnp.abs(local) - boxes[None, :, 2:4], 0)
    gaps = jnp.linalg.norm(outside, axis=-1).min(axis=1)
    free = (gaps > jnp.array([0.02, 0.07, 0.04])).all() & (
        jnp.linalg.norm(points[0] - points[1]) > 0.06
    )
    heading = math.pi / 2 * jnp.floor(between(0, 4))
    boxes = boxes.at[:, :2].set(_turned(boxes[:, :2], heading)).at[:, 4].add(heading)
    return boxes, _turned(points, heading), free


def _turned(points: jax.Array, angle: jax.Array) -> jax.Array:
    x, y, cos, sin = points[..., 0], points[..., 1], jnp.cos(angle), jnp.sin(angle)
    return jnp.stack([cos * x - sin * y, sin * x + cos * y], axis=-1)


def world_step() -> Callable[[Table, jax.Array, jax.Array], tuple[Table, jax.Array]]:
    """A push, and a reading with the table's noise on the four positions."""
    push = cx.on_host(_push)

    def step(table: Table, state: jax.Array, action: jax.Array) -> tuple[Table, jax.Array]:
        qpos, qvel = push((table.qpos, table.qvel), action, table.layout)
        key, own = jax.random.split(jax.random.wrap_key_data(table.key))
        errors = table.noise * jax.random.normal(own, (4,), jnp.float32).astype(float)
        reading = qpos.at[:4].add(errors)
        return table._replace(qpos=qpos, qvel=qvel, key=jax.random.key_data(key)), reading

    return step


def true_step() -> Callable[[Layout, jax.Array, jax.Array], jax.Array]:
    """The step of a model whose params are the layout."""
    push = cx.on_host(_push_from_rest, remember=2**18)
    return lambda layout, state, action: physics.snap(push(physics.snap(state), action, layout))


def _push_from_rest(states: np.ndarray, actions: np.ndarray, layouts: Layout) -> np.ndarray:
    """Most moves touch nothing, and need no simulating."""
    ends, boxes = states.copy(), np.asarray(layouts.boxes)
    ends[:, :2] += physics.MOVES[actions]
    middles = (states[:, :2] + ends[:, :2]) / 2
    offsets = middles[:, None] - boxes[..., :2]
    local = (offsets[..., 0] + 1j * offsets[..., 1]) * np.exp(-1j * boxes[..., 4])
    outside = np.maximum(np.abs([local.real, local.imag]) - np.moveaxis(boxes[..., 2:4], -1, 0), 0)
    to_cube = np.linalg.norm(middles - states[:, 2:4], axis=1) - _CUBE_CORNER
    near = (np.minimum(np.hypot(*outside).min(axis=1), to_cube) < _SWEPT) | (
        np.abs(ends[:, :2]) > 0.43
    ).any(axis=1)
    nearby = Layout(*(column[near] for column in layouts))
    ends[near] = _push((states[near], 0 * states[near]), actions[near], nearby)[0]
    return ends


def _push(
    motions: tuple[np.ndarray, np.ndarray], actions: np.ndarray, layouts: Layout
) -> tuple[np.ndarray, ...]:
    results = np.empty((2, *motions[0].shape))
    for row, (qpos, qvel, action, boxes, disc) in enumerate(
        zip(*motions, actions, *layouts, strict=True)
    ):
        scene, data = _scene(tuple(boxes.ravel().tolist()), bool(disc), threading.get_ident())
        data.qpos, data.qvel, data.qacc_warmstart = qpos, qvel, 0
        data.ctrl = qpos[:2] + physics.MOVES[action]
        mujoco.mj_step(scene, data, physics.SUBSTEPS)
        results[:, row] = data.qpos, data.qvel
    return tuple(results)


@functools.lru_cache(maxsize=256)
def _scene(
    boxes: tuple[float, ...], disc: bool, thread: int
) -> tuple[mujoco.MjModel, mujoco.MjData]:
    spec = mujoco.MjSpec.from_string(physics.SCENE)
    spec.memory = 2**16
    for geom, (x, y, *halves, angle) in zip(
        spec.worldbody.geoms, np.reshape(boxes, (-1, 5)), strict=True
    ):
        geom.pos, geom.size[:2] = [x, y, 0], halves
        geom.quat = [math.cos(angle / 2), 0, 0, math.sin(angle / 2)]
    if disc:
        spec.body("cube").geoms[0].type = mujoco.mjtGeom.mjGEOM_CYLINDER
    scene = spec.compile()
    return scene, mujoco.MjData(scene)
