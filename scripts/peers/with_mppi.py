"""MPPI of `pytorch-mppi` on the generated tables, with our table of pushes as its model."""

import functools
from collections.abc import Generator
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
import torch
import tyro
from pytorch_mppi import MPPI

import cmax_jax as cx
from cmax_domains import pushing
from cmax_domains.pushing.guide import round_barriers

_DOMAIN = pushing.domain(tables="mixed")
_MODEL = _DOMAIN.recipe("rtaa", "paper")().model
_TABLED = _DOMAIN.recipe()().model
_BARRIERS, _BLOCKED = 64, 0.022


def _action(control: Any) -> Any:
    """A control is a direction, and the move is the one nearest to it."""
    x, y = control[..., 0], control[..., 1]
    return (abs(x) >= abs(y)) * (x < 0) + (abs(x) < abs(y)) * (2 + (y < 0))


@jax.jit
def _field(goal: jax.Array, barriers: jax.Array, radius: float, detour: float) -> jax.Array:
    now = cx.Situation(jax.random.key(0), None, goal, None, barriers, None)
    return round_barriers(1.0, radius, detour).prepare(now)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None))
def _advance(state: jax.Array, control: jax.Array, known: tuple[jax.Array, ...]) -> jax.Array:
    """The next state, followed by the step's cost and by the heuristic."""
    state, (goal, barriers, field, (radius, surcharge, running)) = state[:5], known
    done = _MODEL.is_goal(goal, state)
    after = jnp.where(done, state, _TABLED.step(None, state, _action(control)))

    def depth(at: jax.Array) -> jax.Array:
        gaps = jnp.linalg.norm(at[:4].reshape(2, 2, 1)[::-1] - barriers, axis=1)
        return jnp.maximum(0, 1 - gaps / jnp.array([[radius], [0.055]])).sum(axis=1)

    entered = jnp.where(depth(after) > depth(state) + 1e-3, depth(after), 0).sum()
    to_go = round_barriers(1.0, 0.0, 0.0).heuristic(field, goal, after)
    costs = jnp.stack([running * to_go + surcharge * entered, (1 - running) * to_go])
    return jnp.append(after, jnp.where(done, 0, costs))


def mppi(
    trial: cx.Trial,
    horizon: int,
    samples: int,
    temperature: float,
    noise: float,
    running: float,
    surcharge: float = 0.0,
    detour: float = 0.0,
    radius: float = 0.12,
) -> Generator[int, Any, None]:
    """With a `surcharge`, a body that missed its prediction leaves a barrier, as it does for us.

    A share `running` of the heuristic is paid at every step, and the rest at the horizon.
    """
    barriers, counts = np.full((2, 2, _BARRIERS), np.inf, np.float32), [0, 0]  # the cube's first
    weights = np.array([radius, surcharge, running], np.float32)

    def knowledge() -> tuple[jax.Array, ...]:
        field = _field(trial.goal, barriers, radius, detour)
        return jax.device_put((trial.goal, barriers.copy(), field, weights))

    def dynamics(states: torch.Tensor, controls: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(np.array(_advance(states.numpy(), controls.numpy(), known)))

    known = knowledge()
    torch.manual_seed(int(jax.random.key_data(trial.key)[-1]))
    bound = torch.ones(2)
    planner = MPPI(
        dynamics,
        lambda states, controls: states[:, 5],
        7,
        noise**2 * torch.eye(2),
        samples,
        horizon,
        terminal_state_cost=lambda states, controls: horizon * states[..., -1, 6],
        lambda_=temperature,
        u_min=-bound,
        u_max=bound,
    )
    state = np.pad(trial.start, (0, 2))
    while True:
        control = planner.command(torch.from_numpy(state))
        aims = dynamics(torch.from_numpy(state[None]), control[None])[0, :4].numpy()
        state = np.pad((yield int(_action(control.numpy()))), (0, 2))
        aims, places = aims.reshape(2, 2)[::-1], state[:4].reshape(2, 2)[::-1]
        missed = np.flatnonzero(np.linalg.norm(aims - places, axis=1) > _BLOCKED)
        for body in missed[:1] if surcharge else ():
            barriers[body, :, counts[body] % _BARRIERS] = aims[body]
            counts[body] += 1
            known = knowledge()


def main(seeds: int = 60, tuning_seeds: int = 24) -> None:
    """Tunes MPPI on seeds from 0, and prints the table for seeds from 1,000."""
    harness.use_one_core()
    torch.set_num_threads(1)

    def score(**settings: Any) -> float:
        results = harness.run(
            _DOMAIN, functools.partial(mppi, **settings), range(tuning_seeds), 150
        )
        return harness.mean_moves(results, 150)

    with_barriers: dict[str, list[Any]] = {
        "temperature": [3.0, 1.0, 10.0, 30.0],
        "running": [1.0, 0.5, 0.0],
        "horizon": [12, 6, 20],
        "noise": [1.0, 0.5, 2.0],
        "surcharge": [40.0, 12.0, 150.0],
        "detour": [8.0, 0.0, 20.0],
        "radius": [0.12, 0.08],
        "samples": [256, 1024],
    }
    plain: dict[str, list[Any]] = {
        "temperature": [30.0, 10.0, 100.0],
        "running": [0.0, 1.0],
        "horizon": [12, 6],
        "noise": [1.0, 2.0],
        "samples": [256, 64],
    }
    chosen = [harness.tune(score, each, tuning_seeds) for each in (with_barriers, plain)]
    if not seeds:
        return
    print(harness.HEADER)
    fresh = range(harness.FIRST_SEED, harness.FIRST_SEED + seeds)
    harness.report("CMAX", _DOMAIN, harness.ours(_DOMAIN), fresh, 400)
    for settings in chosen:
        harness.report(
            f"MPPI, {settings}", _DOMAIN, functools.partial(mppi, **settings), fresh, 400
        )


if __name__ == "__main__":
    tyro.cli(main)
