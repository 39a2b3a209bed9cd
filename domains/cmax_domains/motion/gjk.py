"""Whether convex shapes are apart, by the algorithm of Gilbert, Johnson and Keerthi.

The pairs lie along the last axis. It looks for a plane between two shapes, and takes them to be
apart only once it has found one, so stopping early errs on the safe side.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cmax_domains.motion.kinematics import dot
from cmax_domains.motion.shapes import VERTICES

_MOST_ITERATIONS = 16
_TINY = 1e-20
_BITS_OF_64 = 0x42800000
"""From 64 to 128, floats are evenly spaced, by 8 micrometres, and ordered as their bits."""
_ROUNDING = 3e-5
"""In metres: the most by which that can make a gap seem wider, at a scale of 1."""
_HIGHEST = 30.0
"""In metres. Heights are offset to lie from 64 to 128, so greater ones are scaled down first."""

Support = Callable[[jax.Array], jax.Array]
"""Given unit vectors, the point of each difference of two shapes that is least along its own.

Any numbers after a point's third are carried along.
"""


class _Search(NamedTuple):
    triangle: jax.Array  # [3, D, pairs]: points of the shapes' difference
    nearest: jax.Array  # [D, pairs]: to the origin, among them
    least: jax.Array  # the distance is no less than this
    most: jax.Array  # and its square no more than this
    iteration: jax.Array


def scale_for(distances: jax.Array) -> jax.Array:
    """What `lowest` needs for vertices that are at most so far from the origin."""
    return jnp.maximum(1, distances / _HIGHEST)


def error_at(scale: jax.Array) -> jax.Array:
    """In metres: the most by which `lowest` can make the gap between two shapes seem wider."""
    return _ROUNDING * scale


def lowest(vertices: jax.Array, direction: jax.Array, scale: jax.Array) -> jax.Array:
    """`[pairs, 3, VERTICES], [3, pairs] -> [3, pairs]`: the vertex that is least along it."""
    direction = direction / scale[None]

    def keys(first: int, last: int) -> jax.Array:
        """A CPU finds the least of some integers much sooner than the place of the least float."""
        heights = sum(vertices[:, k, first:last] * direction[k, :, None] for k in range(3))
        bits = jax.lax.bitcast_convert_type(jnp.float32(heights + 96), jnp.int32)
        steps = jnp.clip(bits, _BITS_OF_64, _BITS_OF_64 + 2**23) - _BITS_OF_64
        return steps * VERTICES + jnp.arange(first, last, dtype=jnp.int32)[None]

    # In parts, since XLA fuses a reduction only if it is over at most 32.
    parts = (keys(first, first + 32) for first in range(0, VERTICES, 32))
    chosen = functools.reduce(jnp.minimum, parts).min(axis=1) & (VERTICES - 1)
    return jnp.take_along_axis(vertices, chosen[:, None, None], 2, mode="clip")[..., 0].T


def are_apart(support: Support, guess: jax.Array, gaps: jax.Array, wanted: jax.Array) -> jax.Array:
    """Which of the `wanted` pairs are over `gaps` apart, if `support` were exact.

    So `gaps` must include its error. `guess` is a direction.
    """

    def undecided(search: _Search) -> jax.Array:
        open_still = (search.least <= gaps) & (search.most > gaps**2)
        return (wanted & open_still).any() & (search.iteration < _MOST_ITERATIONS)

    improve, start = functools.partial(_improved, support), _begun(support, guess)
    if jax.default_backend() != "cpu":  # asking whether to go on would take longer than going on
        return jax.lax.fori_loop(0, _MOST_ITERATIONS, lambda _, s: improve(s), start).least > gaps
    return jax.lax.while_loop(undecided, improve, start).least > gaps


def nearest(support: Support, guess: jax.Array) -> jax.Array:
    """The point of each difference that is nearest to the origin."""
    start = _begun(support, guess)
    return jax.lax.fori_loop(0, _MOST_ITERATIONS, lambda _, s: _improved(support, s), start).nearest


def _begun(support: Support, guess: jax.Array) -> _Search:
    first = support(direction := _unit(guess))
    bounds = dot(direction, first), dot(first, first)
    return _Search(jnp.stack([first] * 3), first, *bounds, jnp.int32(0))


def _improved(support: Support, search: _Search) -> _Search:
    point = support(direction := _unit(search.nearest))
    least = jnp.fmax(search.least, dot(direction, point))
    triangle, nearest, enclosed = _nearest_with(search.triangle, point)
    most = jnp.where(enclosed & (least < 0), 0, jnp.minimum(search.most, dot(nearest, nearest)))
    return _Search(triangle, nearest, least, most, search.iteration + 1)


def _unit(vector: jax.Array) -> jax.Array:
    return vector[:3] * jax.lax.rsqrt(dot(vector, vector) + _TINY)


def _cross(a: jax.Array, b: jax.Array) -> list[jax.Array]:
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def _nearest_with(triangle: jax.Array, point: jax.Array) -> tuple[jax.Array, ...]:
    """Of the three triangles that have the new point, the nearest to the origin, and that place.

    Also says whether they enclose the origin, so that the shapes overlap.
    """
    corners = triangle.swapaxes(0, 1), jnp.roll(triangle, 1, axis=0).swapaxes(0, 1)
    new = point[:, None]
    a, b = (corner - new for corner in corners)
    normal = _cross(a[:3], b[:3])
    area = dot(normal, normal) + _TINY
    u, v = dot(normal, _cross(b[:3], new[:3])) / area, dot(normal, _cross(new[:3], a[:3])) / area
    inside = (u > 0) & (v > 0) & (u + v < 1)
    on_edge = new + jnp.clip(-dot(new, a) / (dot(a, a) + _TINY), 0, 1) * a
    # The normal keeps its direction in float32, where a sum of long edges would lose it.
    on_face = jnp.concatenate(
        [jnp.stack(normal) * (dot(normal, new) / area), (new + u * a + v * b)[3:]]
    )
    sides = dot(normal, new)
    last = dot(_cross(triangle[1] - triangle[0], triangle[2] - triangle[0]), triangle[0])
    enclosed = (sides[0] * last > 0) & (sides[1] * last > 0) & (sides[2] * last > 0)
    places = jnp.where(inside, on_face, on_edge)
    far = dot(places, places)

    def best(options: jax.Array) -> jax.Array:
        later = jnp.where(far[1] <= far[2], options[:, 1], options[:, 2])
        return jnp.where((far[0] <= far[1]) & (far[0] <= far[2]), options[:, 0], later)

    return jnp.stack([point, *map(best, corners)]), best(places), enclosed
