"""Trials: a free start, a goal that some free pose reaches, and hidden boxes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains.reach.arm import QUANTUM, Arm
from cmax_domains.reach.explanations import worst_pairs
from cmax_domains.reach.survey import Survey

MAX_HIDDEN = 32
_SIDES, _PILLAR, _SCATTER, _APART = (0.08, 0.2), 0.6, 0.4, 0.5
"""In metres, for an arm of scale 1."""
_AT_ONCE, _ROUNDS = 64, 256
_CRAMPED = 0.15
"""With a smaller share of free poses, two that are drawn blindly are too seldom both free."""
_RIGID = 0.05
"""With a smaller share, an arm can bend so little that a box in its way cannot be got round."""
_BATCHES, _BATCH = 64, 1024


def usual_boxes(arm: Arm, survey: Survey) -> int:
    """How many boxes the world has unless the user says: none for an arm that cannot dodge."""
    return 3 * (arm.joints >= 4 and _free_share(arm, survey) >= _RIGID)


def trial_maker(
    arm: Arm, survey: Survey, hidden: int, dead: int | None, known: bool
) -> Callable[[jax.Array], cx.Trial]:
    """`make_trial`. The world is the boxes, `[hidden, 2, 3]`: centres and half-sizes."""
    low, high = (jnp.asarray(ends[:, None], float) for ends in arm.chain.one_turn.T)
    strides, collider = jnp.asarray(arm.strides[:, None], float), survey.collider
    examples = _free_examples(arm, survey)

    def draw_poses(key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Starts and last poses, their tips, and how far apart those are if both are free."""
        shares = jax.random.uniform(key, (2, arm.joints, _AT_ONCE), jnp.float32).astype(float)
        poses = low + shares * (high - low)
        if examples is not None:
            picks = jax.random.randint(jax.random.fold_in(key, 1), (2, _AT_ONCE), 0, len(examples))
            near = jnp.asarray(examples, float)[picks].swapaxes(1, 2) + (shares - 0.5) * strides
            poses = jnp.clip(near, low, high)
        start, wanted = jnp.round(poses / QUANTUM) * QUANTUM
        moves = jnp.trunc((wanted - start) / strides)
        last = start + strides * (moves if dead is None else moves.at[dead].set(0))
        both = jnp.hstack([start, last])
        tips, free = jnp.split(arm.linkage.tips(both), 2, axis=1), ~collider.overlaps(both)
        apart = jnp.linalg.norm(tips[0] - tips[1], axis=0)
        return (
            jnp.stack([start, last]),
            jnp.stack(tips),
            jnp.where(free.reshape(2, -1).all(axis=0), apart, -1),
        )

    def draw_boxes(key: jax.Array, tips: jax.Array) -> jax.Array:
        shares = jax.random.uniform(key, (2, hidden, 3), jnp.float32).astype(float)
        sides = (_SIDES[0] + shares[0] * (_SIDES[1] - _SIDES[0])).at[0, 2].set(_PILLAR)
        offsets = (_SCATTER * (2 * shares[1] - 1)).at[0].set(0)
        return jnp.stack(
            [tips.mean(axis=0)[None] + arm.scale * offsets, arm.scale * sides / 2], axis=1
        )

    def attempt(key: jax.Array, least: jax.Array) -> tuple[jax.Array, ...]:
        """The best of a round, with a score that is 2 if it is all that it should be."""
        keys = jax.random.split(key, _AT_ONCE + 1)
        poses, tips, apart = draw_poses(keys[0])
        poses, tips = jnp.moveaxis(poses, -1, 0), jnp.moveaxis(tips, -1, 0)
        boxes, clear = jnp.zeros((_AT_ONCE, 0, 2, 3)), apart >= 0
        if hidden:
            boxes = jax.vmap(draw_boxes)(keys[1:], tips)
            clear &= ~jax.vmap(lambda both, own: collider.touches(both.T, own).any())(poses, boxes)
        scores = jnp.where(clear, 1 + jnp.minimum(apart / least, 1), 0)
        best = scores.argmax()
        return scores[best], poses[best, 0], tips[best, 1], boxes[best]

    # An arm that cannot move its tip so far gets the distance that a third of its pairs have.
    sampled = jax.jit(lambda keys: jax.lax.map(lambda key: draw_poses(key)[2], keys))
    distances = np.array(sampled(jax.random.split(jax.random.key(0), 32))).ravel()
    if not (distances > arm.tolerance).any():
        raise ValueError(
            "the arm has next to no free poses whose tips are further apart than the tolerance, "
            f"{arm.tolerance:g} m. {worst_pairs(survey)}"
        )
    least = min(_APART * arm.scale, float(np.quantile(distances[distances > arm.tolerance], 2 / 3)))

    @jax.jit
    def make_trial(seed: jax.Array) -> cx.Trial:
        instance_key, agent_key = jax.random.split(jax.random.key(seed))

        def improve(loop: Any) -> Any:
            found = attempt(jax.random.fold_in(instance_key, loop[0]), jnp.asarray(least))
            better = found[0] > loop[1][0]
            return loop[0] + 1, jax.tree.map(lambda a, b: jnp.where(better, a, b), found, loop[1])

        # With no free instance at all, the start stays NaN and the trial ends as `non_finite`.
        none = (
            jnp.zeros(()),
            jnp.full(arm.joints, jnp.nan, float),
            jnp.zeros(3),
            jnp.zeros((hidden, 2, 3)),
        )
        _, (_, start, goal, boxes) = jax.lax.while_loop(
            lambda loop: (loop[0] < _ROUNDS) & (loop[1][0] < 2), improve, (jnp.int32(0), none)
        )
        return cx.Trial(agent_key, start, goal, boxes if known and hidden else None, boxes)

    return make_trial


def _free_examples(arm: Arm, survey: Survey) -> np.ndarray | None:
    """`[n, joints]`: free poses near which trials are drawn, if the arm has few."""
    if _free_share(arm, survey) > _CRAMPED:
        return None
    free = _free_poses(arm, survey, _BATCHES)
    if not len(free):
        raise ValueError(
            f"the arm has no free poses: all of {_BATCHES * _BATCH} random ones collide. "
            + worst_pairs(survey)
        )
    return free


def _free_share(arm: Arm, survey: Survey) -> float:
    return len(_free_poses(arm, survey, 1)) / _BATCH


def _free_poses(arm: Arm, survey: Survey, batches: int) -> np.ndarray:
    low, high = arm.chain.one_turn.T
    poses = np.random.default_rng(0).uniform(low, high, (batches, _BATCH, arm.joints))
    overlaps = jax.jit(survey.collider.overlaps)
    return np.vstack([batch[~np.array(overlaps(batch.T))] for batch in poses])
