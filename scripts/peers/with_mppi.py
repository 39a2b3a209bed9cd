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

_DOMAIN = pushing.domain(tables="mixed")
_MODEL = _DOMAIN.recipe("rtaa", "paper")().model
_TABLED = _DOMAIN.recipe()().model
_BARRIERS, _BLOCKED = 64, 0.022


def _action(control: Any) -> Any:
    """A control is a direction, and the move is the one nearest to it."""
    x, y = control[..., 0], control[..., 1]
    return (abs(x) >= abs(y)) * (x < 0) + (abs(x) < abs(y)) * (2 + (y < 0))


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None, None, None))
def _advance(
    state: jax.Array, control: jax.Array, goal: jax.Array, barriers: jax.Array, weights: jax.Array
) -> jax.Array:
    """The next state, with the step's cost as a sixth number."""
    state, (radius, surcharge, approach) = state[:5], weights
    done = _MODEL.is_goal(goal, state)
    after = jnp.where(done, state, _TABLED.step(None, state, _action(control)))

    def depth(at: jax.Array) -> jax.Array:
        gaps = jnp.linalg.norm(at[:4].reshape(2, 1, 2) - barriers, axis=-1)
        return jnp.maximum(0, 1 - gaps / jnp.array([[0.055], [radius]])).sum(axis=1)

    entered = jnp.where(depth(after) > depth(state) + 1e-3, depth(after), 0).sum()
    to_push = jnp.abs(after[2:4] - goal).sum() / 0.04
    cost = to_push + approach * (_MODEL.heuristic(goal, after) - to_push) + surcharge * entered
    return jnp.append(after, jnp.where(done, 0, cost))


def mppi(
    trial: cx.Trial,
    horizon: int,
    samples: int,
    temperature: float,
    noise: float,
    approach: float,
    surcharge: float,
    radius: float,
) -> Generator[int, Any, None]:
    """With a `surcharge`, a body that missed its prediction leaves a barrier, as it does for us."""
    barriers, counts = np.full((2, _BARRIERS, 2), 9.0, np.float32), [0, 0]
    weights = np.array([radius, surcharge, approach], np.float32)

    def dynamics(states: torch.Tensor, controls: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(
            np.array(_advance(states.numpy(), controls.numpy(), trial.goal, barriers, weights))
        )

    torch.manual_seed(int(jax.random.key_data(trial.key)[-1]))
    bound = torch.ones(2)
    planner = MPPI(
        dynamics,
        lambda states, controls: states[:, 5],
        6,
        noise**2 * torch.eye(2),
        samples,
        horizon,
        lambda_=temperature,
        u_min=-bound,
        u_max=bound,
    )
    state = np.append(trial.start, np.float32(0))
    while True:
        control = planner.command(torch.from_numpy(state))
        predicted = (
            dynamics(torch.from_numpy(state[None]), control[None])[0, :4].numpy().reshape(2, 2)
        )
        state = np.append((yield int(_action(control.numpy()))), np.float32(0))
        missed = np.flatnonzero(
            np.linalg.norm(predicted - state[:4].reshape(2, 2), axis=1) > _BLOCKED
        )
        for body in missed[-1:]:
            barriers[body, counts[body] % _BARRIERS] = predicted[body]
            counts[body] += 1


def main(seeds: int = 60, tuning_seeds: int = 18) -> None:
    """Tunes MPPI on seeds from 0, and prints the table for seeds from 1,000."""
    harness.use_one_core()
    torch.set_num_threads(1)

    def score(**settings: Any) -> float:
        return harness.mean_moves(
            harness.run(_DOMAIN, functools.partial(mppi, **settings), range(tuning_seeds), 150), 150
        )

    choices: dict[str, list[Any]] = {
        "temperature": [1.0, 0.1, 10.0],
        "horizon": [12, 8, 20],
        "noise": [1.0, 0.5],
        "approach": [1.0, 0.4],
        "surcharge": [40.0, 12.0, 150.0],
        "radius": [0.12, 0.08],
        "samples": [256, 1024],
    }
    best = harness.tune(score, choices)
    again = {name: [value] for name, value in best.items()} | {"surcharge": [0.0]}
    plain = harness.tune(
        score, again | {"temperature": [best["temperature"], 30.0], "horizon": [best["horizon"], 5]}
    )
    print(harness.HEADER)
    fresh = range(harness.FIRST_SEED, harness.FIRST_SEED + seeds)
    harness.report("CMAX", _DOMAIN, harness.ours(_DOMAIN), fresh, 400)
    for settings in (best, plain):
        harness.report(
            f"MPPI, {settings}", _DOMAIN, functools.partial(mppi, **settings), fresh, 400
        )


if __name__ == "__main__":
    tyro.cli(main)
