import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmax_jax as cx


def conveyor(seen, key, speed=3):
    """Where a move ends depends on the lane, which is y, and not on x."""

    def simulate(state, action):
        seen.append(1)
        return {"x": state["x"] + speed * state["y"] + action, "y": (state["y"] + action) % 5}

    table = cx.tabulate(
        simulate,
        num_classes=10,
        classify=lambda state, action: 2 * state["y"] + action,
        example=lambda number: ({"x": 0, "y": number // 2}, number % 2),
        transfer=lambda state, action, before, after: after | {"x": state["x"] + after["x"]},
        key=key,
    )
    return simulate, table


STATES = {"x": jnp.arange(40) * 7, "y": jnp.arange(40) % 5}, jnp.arange(40) // 5 % 2


def test_a_table_is_built_once_kept_on_disk_and_rebuilt_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))

    compilations, compile = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda x: compilations.append(1) or compile(x)
    )

    def builds(*settings):
        seen = []
        simulate, table = conveyor(seen, *settings)
        assert not seen
        compilations.clear()
        found = jax.jit(jax.vmap(table))(*STATES), jax.vmap(table)(*STATES)
        assert len(seen) == 1
        jax.tree.map(np.testing.assert_array_equal, found, (jax.vmap(simulate)(*STATES),) * 2)
        return len(compilations)

    assert [builds(None), builds(None)] == [1, 1]
    assert not list(tmp_path.iterdir())
    assert [builds("a"), builds("a")] == [1, 0]
    (path,) = tmp_path.glob("tables/*")
    whole = path.read_bytes()
    for damaged in (whole[:-1], whole[:-40] + b"\1" + whole[-39:], b""):
        path.write_bytes(damaged)
        assert [builds("a"), builds("a")] == [1, 0]
    assert builds("a", 4) == 1
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(path))  # no folder, so nothing is kept
    assert builds("c") == 1


def test_a_table_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="num_classes must be at most"):
        cx.tabulate(abs, num_classes=10**9, classify=abs, example=abs, transfer=abs)
