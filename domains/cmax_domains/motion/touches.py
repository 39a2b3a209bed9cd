"""Learning by touch: each bump leaves a ball where something probably stands.

A ball lies just behind the place that was touched. It is as large as it can be without meeting any
pose that the arm has been in, and it shrinks towards that place when the arm later passes through.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains._loops import only_if
from cmax_domains.motion.arm import Arm
from cmax_domains.motion.body import SKIN_POINTS, Body
from cmax_domains.motion.kinematics import by_piece, dot, motions_of
from cmax_domains.motion.shapes import Obstacles

BALLS, _POSES = 64, 256
"""How many of the latest bumps and poses are kept."""
_CANDIDATES, _MOMENTS = 16, 8
"""How many places are weighed for a ball, and how many poses along the move for the touch."""
_ROOM = 2e-3
"""In metres: how far a ball stays from the poses that are known to be free."""
_VANISHING = 0.01
"""In metres: about how much a ball loses, besides its share, once it is no longer trusted."""
_NOISE, _BLUR = 0.01, 0.005
"""In metres: the usual error of a reported point, and the least gap that tells surfaces apart."""
_LEAN = 0.3
"""How far a ball leans from the surface's normal into the motion, to block a graze too."""
_DEPTHS, _LEANS = (0, 0.008, 0.016, 0.03), (0, 0.5, 1, 2)
"""If a ball at the reported point is small, it is tried so much deeper, and leaning more."""
_FURTHER_OUT = 0.3
"""Joint torques may miss the last links, so those beyond a named one get this much blame."""


@cx.saved_as("link", "point", "has_point", "state", "has_state")
class Contact(NamedTuple):
    """What a robot said of a touch. Each of the three may be missing."""

    link: Any  # the number of its body, or -1
    point: Any  # [3], in the base's frame
    has_point: Any
    state: Any  # [joints]
    has_state: Any

    @staticmethod
    def none(joints: int) -> "Contact":
        """The robot said nothing."""
        return Contact(
            np.int32(-1),
            np.zeros(3, np.float32),
            np.False_,
            np.zeros(joints, np.float32),
            np.False_,
        )


@cx.saved_as("anchors", "inwards", "radii", "bumps", "poses", "moves")
class Guesses(NamedTuple):
    """Rings of balls and of poses. A ball's centre is its anchor plus its radius inwards."""

    anchors: jax.Array  # [3, BALLS]
    inwards: jax.Array  # [3, BALLS]
    radii: jax.Array  # negative if there is none
    bumps: jax.Array
    poses: jax.Array  # [joints, _POSES]
    moves: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Touches(cx.Rule):
    """Keeps the balls, which routes then go round.

    Attributes:
        radius: In metres: that of the largest ball.
    """

    _arm: Arm
    radius: float
    name = "touches"
    masked = True

    def init(self, context: cx.Context, start: jax.Array) -> Guesses:
        """No balls."""
        none, zero = jnp.zeros((3, BALLS)), jnp.int32(0)
        return Guesses(none, none, none[0] - 1, zero, jnp.tile(start[:, None], _POSES), zero)

    def learn(self, store: Guesses, context: cx.Context, lesson: cx.Lesson) -> tuple[Guesses, bool]:
        """Notes where the arm has been, and adds a ball after a bump."""
        body, moved = context.params.body, context.active & (lesson.action > 0)
        passed = jnp.stack([(lesson.state + lesson.next_state) / 2, lesson.next_state], axis=1)
        rows = jnp.where(moved, (2 * store.moves + jnp.arange(2)) % _POSES, _POSES)
        poses = jnp.where(moved & (store.moves == 0), lesson.state[:, None], store.poses)
        store = store._replace(
            poses=poses.at[:, rows].set(passed, mode="drop"), moves=store.moves + jnp.int32(moved)
        )

        def shrunk(radii: jax.Array) -> jax.Array:
            return jnp.minimum(
                radii, _largest(self._arm, body, passed, store.anchors, store.inwards)
            )

        store = store._replace(radii=only_if(moved & (store.bumps > 0), shrunk, store.radii))
        bumped = moved & lesson.wrong
        return only_if(bumped, lambda old: self._bumped(old, context, lesson), store), False

    def findings(self, store: Guesses) -> dict[str, Guesses]:
        """The store, as `touches`."""
        return {"touches": store}

    def _bumped(self, store: Guesses, context: cx.Context, lesson: cx.Lesson) -> Guesses:
        arm, body, contact = self._arm, context.params.body, lesson.contact
        goal, key = context.goal.goal, jax.random.fold_in(context.key, store.bumps)
        heading, made = lesson.predicted - lesson.state, lesson.next_state - lesson.state
        # A robot may have backed off further than to where the move began, or to one side.
        share = jnp.clip((made * heading).sum() / jnp.square(heading).sum(), 0, 1)
        on_way = arm.length(made - share * heading) < 1e-3
        first = jnp.where(on_way, lesson.next_state, lesson.state + share * heading)
        first = jnp.where(contact.has_state, contact.state, first)
        ahead = jnp.where(
            contact.has_state, 0.02 * heading / arm.length(heading), lesson.predicted - first
        )
        poses = first[:, None] + ahead[:, None] * jnp.linspace(0, 1, _MOMENTS + 1)[None]
        motions = by_piece(motions_of(arm.linkage, body.screws, poses), body.frames)
        suspects = _suspects(body, contact)
        anchors, inwards, scores = jax.tree.map(
            lambda a, b: jnp.where(contact.has_point, a, b),
            _at_point(body, motions, suspects == 1, contact.point),
            _on_skin(body, motions, suspects, key),
        )
        end = jnp.where(goal.is_place, lesson.next_state, goal.joints)
        radii = _largest(arm, body, jnp.hstack([store.poses, end[:, None]]), anchors, inwards)
        radii = jnp.minimum(radii, self.radius)
        best = (scores + jnp.where(radii >= 0, jnp.log(radii / self.radius + 0.1), -1e3)).argmax()
        row = store.bumps % BALLS
        return store._replace(
            anchors=store.anchors.at[:, row].set(anchors[:, best]),
            inwards=store.inwards.at[:, row].set(inwards[:, best]),
            radii=store.radii.at[row].set(radii[best]),
            bumps=store.bumps + 1,
        )


def with_guesses(
    arm: Arm, body: Body, known: Obstacles, store: Guesses, free: jax.Array, trust: jax.Array
) -> Obstacles:
    """The known obstacles and the balls, which are kept out of the poses `free[joints, n]`.

    As `trust` falls from 1 they shrink, and the smallest vanish, so they never wall the arm in.
    """
    radii = jnp.minimum(store.radii, _largest(arm, body, free, store.anchors, store.inwards))
    radii = jnp.where(radii >= 0, radii * trust - _VANISHING * (1 - trust), -1)
    order = jnp.argsort(radii < 0, stable=True)
    centres = (store.anchors + store.inwards * radii[None]).T[order]
    balls = Obstacles(
        jnp.broadcast_to(centres[..., None], (BALLS, *known.vertices.shape[1:])),
        radii[order],
        centres,
        jnp.tile(jnp.eye(3), (BALLS, 1, 1)),
        jnp.zeros((BALLS, 3)),
        (radii[order] >= 0)[:, None] & (body.radii > 0)[None],
        jnp.zeros(BALLS, bool),
        (radii >= 0).sum(dtype=jnp.int32),
    )
    columns = [
        jax.lax.dynamic_update_slice_in_dim(
            jnp.concatenate([a, jnp.zeros_like(b, a.dtype)]), b.astype(a.dtype), known.count, 0
        )
        for a, b in zip(known[:-1], balls[:-1], strict=True)
    ]
    return Obstacles._make([*columns, known.count + balls.count])


def _largest(
    arm: Arm, body: Body, poses: jax.Array, anchors: jax.Array, inwards: jax.Array
) -> jax.Array:
    """The radius up to which each ball is behind one plane of every piece, in all the poses."""
    motions = by_piece(motions_of(arm.linkage, body.screws, poses), body.frames)[..., None]
    points = dot(motions[:, :3], (anchors[:, None, None] - motions[:, 3])[:, None])
    directions = dot(motions[:, :3], inwards[:, None, None, None])
    planes = jnp.moveaxis(body.planes, 1, 0)[:, :, None, None]
    heights = dot(planes, points[..., None]) - planes[3] - _ROOM
    radii = heights / jnp.maximum(1 - dot(planes, directions[..., None]), 1e-3)
    # In whole micrometres, since a CPU compares integers much faster.
    radii = jnp.int32(radii.clip(-1, 1) * 1e6).max(axis=-1)
    return (
        jnp.where(body.radii[:, None, None] > 0, radii, 10**6).min(axis=(0, 1)).astype(float) / 1e6
    )


def _suspects(body: Body, contact: Contact) -> jax.Array:
    """How much each piece is to blame, from 0 to 1."""
    named = body.links == contact.link
    beyond = body.frames >= jnp.where(named, body.frames, 0).max()
    return jnp.where(body.radii > 0, jnp.where(named | ~named.any(), 1, _FURTHER_OUT * beyond), 0)


def _unit(vectors: jax.Array) -> jax.Array:
    return vectors * jax.lax.rsqrt(dot(vectors, vectors) + 1e-18)[None]


def _at_point(
    body: Body, motions: jax.Array, suspects: jax.Array, point: jax.Array
) -> tuple[jax.Array, ...]:
    """Anchors at and behind a reported point, their inward directions, and how likely each is."""
    local = dot(motions[:, :3], (point[:, None, None] - motions[:, 3])[:, None])
    planes = jnp.moveaxis(body.planes, 1, 0)
    heights = dot(planes[:, :, None], local[..., None]) - planes[3, :, None]
    # The touch was when a piece first came to the point, or as near to it as any does.
    gaps = jnp.where(suspects[:, None], heights.max(axis=2), jnp.inf)[:, :-1]
    moment = jnp.argmax(gaps.min(axis=0) <= jnp.maximum(gaps.min(), 0) + _BLUR)
    piece = gaps[:, moment].argmin()
    now, then = motions[:, :, piece, moment], motions[:, :, piece, moment + 1]
    shares = jax.nn.softmax(heights[piece, moment] / _BLUR)
    normal = _unit(dot(now.T, (planes[:3, piece] * shares[None]).sum(axis=1)[:, None]))
    heading = _unit(dot((then - now).T, local[:, piece, moment, None]) + (then - now)[:, 3])
    on_surface = point - normal * jnp.maximum(gaps[piece, moment], 0)
    depths, blends = np.array(np.meshgrid(_DEPTHS, _LEANS), np.float32).reshape(2, 1, -1)
    inwards = _unit(normal[:, None] + (_LEAN + blends) * heading[:, None])
    return (
        on_surface[:, None] + depths * inwards,
        inwards,
        -0.5 * (depths[0] / _NOISE) ** 2 - blends[0],
    )


def _on_skin(
    body: Body, motions: jax.Array, suspects: jax.Array, key: jax.Array
) -> tuple[jax.Array, ...]:
    """Anchors drawn from the surfaces that led the move."""
    turns = motions.swapaxes(0, 1)[..., None]
    points = dot(turns, jnp.moveaxis(body.skin, 2, 0)[:, None, :, None]) + turns[3]
    outwards = jnp.moveaxis(body.planes[..., :SKIN_POINTS], 1, 0)
    normals = dot(turns, outwards[:, None, :, None])[:, :, 1:]
    points, steps = points[:, :, 1:], points[:, :, 1:] - points[:, :, :-1]
    # How much space a patch of the surface sweeps.
    area = body.radii * (body.radii + jnp.sqrt(dot(body.spines.T, body.spines.T)))
    chances = ((suspects * area)[:, None, None] * jnp.maximum(dot(normals, steps), 0)).ravel()
    drawn = jax.random.choice(key, len(chances), (_CANDIDATES,), p=chances + 1e-20)
    points, normals, steps = (each.reshape(3, -1)[:, drawn] for each in (points, normals, steps))
    return points, _unit(normals + _LEAN * _unit(steps)), jnp.zeros(_CANDIDATES)
