"""Random models of everyday operations, on which kernels are compared with plain XLA.

An operation takes a seeded generator, a vector and an action, and returns anything. Vectors hold
small whole numbers, so results are exact unless an operation is listed as inexact.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

DTYPES = ["float32"] * 4 + ["int32"] * 3 + "int8 uint8 int16 uint32 bool float16 bfloat16".split()
MODES = [None, "clip", "drop", "fill", "promise_in_bounds"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def matrix(x, rows=None, columns=None):
    rows = rows or math.isqrt(len(x))
    return jnp.resize(x, (rows, columns or rows))


def places(rng, x, action, size, mode):
    """Indices that depend on the data. They go out of range wherever the mode defines that."""
    shape = pick(rng, [(), (1,), (3,), (2, 2), (min(size, 70),)])
    raw = rng.integers(-size - 2, size + 3, shape) + action + x[0].astype(jnp.int32)
    if mode == "promise_in_bounds":
        return raw % size
    dtype = pick(rng, ["int32"] * 4 + ["uint32"] + ["int8", "uint8"] * (size < 100))
    return raw.astype(dtype)


def with_specials(rng, x):
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    special = rng.choice([np.nan, -np.nan, np.inf, -np.inf, -0.0, 0.0], x.shape)
    return jnp.where(rng.random(x.shape) < 0.3, special.astype(x.dtype), x)


def arithmetic(rng, x, action):
    binary = [jnp.add, jnp.multiply, jnp.maximum, jnp.minimum, jnp.less, jnp.equal, jnp.logical_xor]
    if x.dtype != bool:
        binary += [jnp.subtract, jnp.floor_divide, jnp.remainder, lambda a, b: jnp.sign(a) * b**2]
    if jnp.issubdtype(x.dtype, jnp.integer):
        binary += [jnp.left_shift, jnp.right_shift, jnp.bitwise_and, lambda a, b: ~a | b]
    return pick(rng, binary)(x, jnp.roll(x, action + 1))


def reduce(rng, x, action):
    names = "sum max min argmax argmin any all cumsum count_nonzero".split()
    function = getattr(jnp, pick(rng, names))
    x = x.astype(jnp.float32) if x.dtype.itemsize == 2 else x
    return function(x) if rng.random() < 0.6 else function(matrix(x), axis=pick(rng, [0, 1]))


def reduce_specials(rng, x, action):
    name = pick(rng, "max min argmax argmin nanmax isnan".split())
    # From 4,096 elements over all lanes, plain XLA's own max and min lose NaN: it is no oracle.
    return getattr(jnp, name)(with_specials(rng, x[:31] if name in ("max", "min") else x))


def accumulate(rng, x, action):
    return pick(
        rng,
        [
            lambda: lax.cummax(x.astype(jnp.int32)),
            lambda: jnp.prod(jnp.where(x > 3, -1.0, 1.0)),
            lambda: lax.associative_scan(jnp.maximum, x[:40]),
            lambda: jnp.convolve(x.astype(jnp.float32), jnp.ones(2)),
            lambda: lax.cumsum(x.astype(jnp.float32), reverse=True),
        ],
    )()


def rearrange(rng, x, action):
    return pick(
        rng,
        [
            lambda: jnp.concatenate([x[::-1], x[::2]]),
            lambda: jnp.pad(x, (2, 1), mode=pick(rng, ["constant", "edge", "wrap"])),
            lambda: jnp.tile(matrix(x).T, (2, 1)),
            lambda: jnp.stack(jnp.split(jnp.tile(x, 2), 2), axis=1),
            lambda: jnp.tril(matrix(x)),
            lambda: jax.nn.one_hot(action, len(x), dtype=x.dtype) * x,
            lambda: lax.dynamic_slice(x, [5 * action - 3], [(len(x) + 1) // 2]),
            lambda: lax.dynamic_update_slice(x, x[:2][::-1], [3 * action - 1]),
            lambda: jnp.concatenate([x[:0], jnp.where(x > 2, x, x[-1])]),
            lambda: lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint8),
        ],
    )()


def gather(rng, x, action):
    mode, table = pick(rng, MODES), matrix(x)
    rows = places(rng, x, action, len(table), mode)
    return pick(
        rng,
        [
            lambda: x.at[places(rng, x, action, len(x), mode)].get(mode=mode),
            lambda: table.at[rows].get(mode=mode),
            lambda: table.at[:, rows].get(mode=mode),
            lambda: table.at[rows, rows.T].get(mode=mode),
            lambda: jnp.take_along_axis(table, table.astype(jnp.int32) - 2, pick(rng, [0, 1])),
            lambda: jax.vmap(lambda row: row.at[rows].get(mode=mode))(table),
            lambda: jnp.asarray(rng.integers(0, 9, (5, 3)))[action, x.astype(jnp.int32) % 3],
        ],
    )()


def scatter(rng, x, action):
    mode = pick(rng, MODES)
    table = pick(rng, [x, x, matrix(x)])
    rows = places(rng, x, action, len(table), mode)
    where = pick(
        rng, [rows, rows] if table.ndim == 1 else [rows, (slice(None), rows), (rows, rows)]
    )
    name = pick(rng, ["set", "set", "add", "multiply", "min", "max", "apply", "subtract"])
    if name == "apply":
        return table.at[where].apply(pick(rng, [lambda v: v + v, jnp.ones_like]), mode=mode)
    if name == "set":  # which of several writes to one place wins is left open, so all are equal
        return table.at[where].set(x[-1], mode=mode)
    name = pick(rng, ["min", "max"]) if x.dtype == bool else name
    values = jnp.resize(x > 2, table.at[where].get().shape).astype(x.dtype)
    return getattr(table.at[where], name)(values, mode=mode)


def windows(rng, x, action):
    """A window may hang over the edge."""
    numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
    table, starts = jnp.tile(x, 3), (jnp.array([[-1], [3 * len(x) - 4], [1]]) + action)
    mode = pick(rng, ["clip", "drop"])
    return lax.scatter_add(table.astype(int), starts, jnp.ones((3, 3), int), numbers, mode=mode)


def count(rng, x, action):
    whole = x.astype(jnp.int32)
    return pick(
        rng,
        [
            lambda: jnp.bincount(whole, length=5),
            lambda: jnp.nonzero(whole > action, size=3)[0],
            lambda: jax.ops.segment_sum(whole, whole - action, 4),
            lambda: jnp.searchsorted(jnp.arange(5), whole),
            lambda: jnp.unique(whole, size=3),
        ],
    )()


def order(rng, x, action):
    x = with_specials(rng, x)
    return pick(
        rng,
        [
            lambda: jnp.sort(x),
            lambda: jnp.argsort(x, descending=rng.random() < 0.5),
            lambda: jnp.argsort(x, stable=False),
            lambda: jnp.argsort(matrix(x), axis=0),
            lambda: jnp.lexsort((x, x[::-1])),
            lambda: lax.top_k(x, min(3, len(x))),
            lambda: lax.top_k(matrix(x), 1),
        ],
    )()


def product(rng, x, action):
    side = pick(rng, [2, 5, 15, 16, 17])
    x = x.astype(jnp.float32) if x.dtype.itemsize == 2 else x
    a = matrix(x, side)
    return pick(
        rng,
        [
            lambda: a @ a.T,
            lambda: x @ x,
            lambda: with_specials(rng, a) @ a[0],
            lambda: jnp.einsum("ij,ik->ijk", a[:3], a[-3:][: len(a[:3])]),
            lambda: jnp.einsum("ij,ij->i", a, a.T, precision="highest"),
            lambda: jnp.dot(a, a, preferred_element_type=jnp.float32),
            lambda: a[:, :0] @ a[:0],
            lambda: (a * 1j @ a).imag,
        ],
    )()


def control(rng, x, action):
    def inner(x):
        return settle(pick(rng, [arithmetic, gather, scatter, reduce])(rng, x, action), x)

    return pick(
        rng,
        [
            lambda: lax.cond(x[0] > 2, inner, jnp.flip, x),
            lambda: lax.switch(action, [inner, inner, lambda x: x], x),
            lambda: lax.scan(lambda x, _: (inner(x), x[0]), x, length=3, reverse=True),
            lambda: lax.fori_loop(0, action, lambda _, x: inner(x), x),
            lambda: jax.checkpoint(inner)(x),
            lambda: jax.nn.relu(jax.jit(inner)(x).astype(jnp.float32) - 3),
            lambda: lax.map(inner, jnp.stack([x, x[::-1]])),
        ],
    )()


def draw(rng, x, action):
    with jax.threefry_partitionable(rng.random() < 0.5):
        key = jax.random.key(x[0].astype(jnp.int32), impl=pick(rng, [None] * 4 + ["rbg"]))
        key = jax.random.split(jax.random.fold_in(key, action))[1]
        return pick(
            rng,
            [
                lambda: jax.random.randint(key, x.shape, 0, 7),
                lambda: jax.random.bernoulli(key, 0.25, x.shape),
                lambda: jax.random.bits(key, (3,), jnp.uint8),
            ],
        )()


def constant(rng, x, action):
    """The compiler finds its inputs unused."""
    return pick(rng, [jnp.zeros_like(x), x.astype(jnp.int32) * 0, jnp.int32(3)])


def smooth(rng, x, action):
    names = "sin cos tan tanh exp expm1 log log1p sqrt arcsin arccos arctan mean std cbrt".split()
    extra = [jax.nn.sigmoid, jax.nn.softmax, lax.rsqrt, jnp.linalg.norm, lambda x: 2.5**x]
    extra += [lambda x: jnp.arctan2(x, x[::-1]), jnp.round, jnp.ceil, lambda x: jnp.fft.fft(x[:4])]
    function = pick(rng, [getattr(jnp, name) for name in names] + extra)
    return function((x.astype(jnp.float32) - 2) / 4)


def factor(rng, x, action):
    side = pick(rng, [1, 3, 6])
    a = matrix(x.astype(jnp.float32), side) / 8
    # Far from singular either way, so that rounding does not decide.
    signs = jnp.where(jnp.arange(side) == pick(rng, [-1, -1, 0, side - 1]), -1, 1)
    steep = a + a.T + jnp.diag(12.0 * signs)
    if rng.random() < 0.4:
        return jnp.linalg.cholesky(pick(rng, [steep, jnp.stack([steep, abs(steep)])]))
    flags = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
    scale = pick(rng, [1, 1, 1, 1 + 1j])
    options = {name: bool(rng.random() < 0.5) for name in flags}
    return lax.linalg.triangular_solve(steep * scale, a * scale, **options)


EXACT = [arithmetic, reduce, reduce, reduce_specials, accumulate, rearrange, gather, gather]
EXACT += [scatter, scatter, scatter, windows, count, order, product, control, draw, constant]
INEXACT = [smooth, factor]


def settle(result, like):
    """Any result as small whole numbers, of the shape and dtype of a state."""
    leaves = [jnp.nan_to_num(leaf, posinf=1, neginf=2).ravel() for leaf in jax.tree.leaves(result)]
    numbers = jnp.concatenate([leaf.astype(jnp.int32) for leaf in leaves])
    padded = jnp.pad(numbers, (0, max(0, len(like) - len(numbers))))[: len(like)]
    return ((padded + numbers[-1] + like[::-1].astype(jnp.int32)) % 7).astype(like.dtype)


class Case(NamedTuple):
    seed: int
    states: np.ndarray  # [batch, size]
    operations: list

    @staticmethod
    def of(seed, largest=4200, inexact=True):
        rng = np.random.default_rng([seed, 0])
        batch = int(pick(rng, [rng.integers(1, 131), pick(rng, [1, 2, 16, 31, 32, 33, 64, 128])]))
        # The limits: 4,096 floats in a reduction, over all lanes or in one, and 128² pairs.
        limit = pick(rng, [4096 // batch, 4096 // batch, 4096, 128, 64, rng.integers(2, 40), 3])
        size = int(np.clip(limit + rng.integers(-1, 2), 1, largest))
        states = rng.integers(0, 7, (batch, size)).astype(jnp.dtype(pick(rng, DTYPES)))
        options = EXACT + INEXACT * inexact
        return Case(seed, states, [pick(rng, options) for _ in range(rng.integers(1, 4))])

    def step(self, state, action):
        """The next state, and the raw result of each operation."""
        results = []
        for number, operation in enumerate(self.operations):
            results.append(operation(np.random.default_rng([self.seed, 1, number]), state, action))
            state = state if operation in INEXACT else settle(results[-1], state)
        return state, results

    def __str__(self):
        names = ", ".join(operation.__name__ for operation in self.operations)
        return f"seed {self.seed}: {names} on {self.states.dtype}{list(self.states.shape)}"
