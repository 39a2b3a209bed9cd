"""The distance to a goal over a grid, going round what is known and what was bumped into."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np

_FAR = 1e6


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """A grid of nodes over D axes."""

    origin: np.ndarray  # [D]
    spacing: float
    prices: np.ndarray  # with D axes: what a metre costs at each node, before any barrier

    @property
    def nodes(self) -> np.ndarray:
        """`[D, ...]`: where they are."""
        origin = self.origin.reshape(-1, *[1] * self.prices.ndim)
        return origin + self.spacing * np.indices(self.prices.shape)

    def distances(
        self, goal: jax.Array, barriers: jax.Array, radius: float, surcharge: float
    ) -> jax.Array:
        """The cheapest way from each node. A metre at the centre of one of `barriers[D, n]` costs
        `surcharge` more, which falls to nothing at `radius`."""

        def away_from(point: jax.Array) -> jax.Array:
            return jnp.sqrt(
                sum(jnp.square(axis - at) for axis, at in zip(self.nodes, point, strict=True))
            )

        def add(number: jax.Array, depths: jax.Array) -> jax.Array:
            return depths + jnp.maximum(0, 1 - away_from(barriers[:, number]) / radius)

        count = jnp.isfinite(barriers[0]).sum(dtype=jnp.int32)
        prices = self.prices + surcharge * jax.lax.fori_loop(
            0, count, add, jnp.zeros(self.prices.shape)
        )
        shape, direct = self.prices.shape, away_from(goal)

        def relax(_: jax.Array, known: jax.Array) -> jax.Array:
            padded = jnp.pad(known, 1, constant_values=_FAR)
            for offset in itertools.product((0, 1, 2), repeat=len(shape)):
                neighbours = jax.lax.slice(padded, offset, np.add(offset, shape).tolist())
                length = self.spacing * float(np.linalg.norm(np.subtract(offset, 1)))
                known = jnp.minimum(known, neighbours + length * prices)
            return known

        near = direct <= direct.min() + self.spacing
        return jax.lax.fori_loop(0, sum(shape), relax, jnp.where(near, direct, _FAR))

    def read(self, distances: jax.Array, point: jax.Array) -> jax.Array:
        """Interpolated, and beyond the grid continued by the straight line."""
        places = [(point[k] - float(low)) / self.spacing for k, low in enumerate(self.origin)]
        inside = [
            jnp.clip(x, 0, side - 1.001) for x, side in zip(places, self.prices.shape, strict=True)
        ]
        firsts = [jnp.floor(x) for x in inside]
        steps = np.cumprod([1, *self.prices.shape[:0:-1]])[::-1].tolist()
        base = sum(
            first.astype(jnp.int32) * step for first, step in zip(firsts, steps, strict=True)
        )
        corners = itertools.product(*([0, step] for step in steps))
        values = [distances.ravel().at[base + sum(corner)].get(mode="clip") for corner in corners]
        for x, first in zip(inside[::-1], firsts[::-1], strict=True):
            values = [
                a + (b - a) * (x - first) for a, b in zip(values[::2], values[1::2], strict=True)
            ]
        beyond = sum(jnp.abs(x - y) for x, y in zip(places, inside, strict=True))
        return values[0] + self.spacing * beyond
