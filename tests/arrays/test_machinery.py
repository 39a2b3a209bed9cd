from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmax_jax._arrays import hashing, lanes, wide

seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)
add, find_or_add = jax.jit(wide.add), jax.jit(hashing.find_or_add)


@pytest.mark.slow
@seeded
@given(st.lists(st.sampled_from([1e9, -1e9, 1, -1, 0.25, 3, 1e4]), max_size=30))
def test_wide_sums_of_penalties_and_costs_are_exact(terms):
    total = wide.widen(0)
    for term in terms:
        total = add(total, wide.widen(term))
    exact = sum(map(Fraction, terms))
    assert Fraction(float(total.high)) + Fraction(float(total.low)) == exact
    assert total.high == np.float32(exact)


@seeded
@given(st.lists(st.lists(st.integers(0, 40), min_size=6, max_size=6, unique=True), max_size=8))
def test_the_hash_index_numbers_keys_as_a_dict_does(batches):
    index, expected = hashing.empty(16, jnp.zeros(2, jnp.uint32)), {}
    for batch in batches:
        mask = np.array(batch) % 5 > 0
        index, rows = find_or_add(index, np.array([divmod(k, 7) for k in batch], np.uint32), mask)
        for key in np.array(batch)[mask]:
            if len(expected) < 16:
                expected.setdefault(key, len(expected))
        assert rows.tolist() == [expected.get(key, hashing.ABSENT) for key in batch]


def test_map_where_computes_only_the_wanted_items_of_all_lanes():
    seen = []

    def lane(offset, scale, items, mask):
        def function(scale, item):
            jax.debug.callback(lambda value: seen.append(int(value)), item)
            return item * scale + offset

        return lanes.map_where(function, scale, items, mask)

    items = np.arange(24).reshape(2, 3, 4)
    mask, offsets, scales = items % 5 == 0, np.array([100, 200]), np.array([1, 2, 3])
    results = jax.jit(jax.vmap(jax.vmap(lane, (None, 0, 0, 0)), (0, None, 0, 0)))(
        offsets, scales, items, mask
    )
    np.testing.assert_array_equal(
        results, mask * (items * scales[:, None] + offsets[:, None, None])
    )
    jax.effects_barrier()
    assert sorted(seen) == [0, 5, 10, 15, 20]
