"""`cx.continuous` beside a tuned MPPI, with the same wrong model, in worlds from other packages."""

import ast
import functools
import random
import sys
from collections.abc import Callable, Generator, Iterable
from typing import Any, Literal

import harness
import jax
import jax.numpy as jnp
import numpy as np
import tyro
from outside_models import WORLDS, World

import cmax_jax as cx

Controller = Callable[[int, np.ndarray, np.ndarray], Generator[np.ndarray, np.ndarray, None]]
"""Given a seed, a start and a goal, it yields controls and is sent the state that each led to."""
Planner = Literal["ours", "no-learning", "mppi"]

_SAMPLES = 256
_CHOICES: dict[str, tuple[Any, ...]] = {
    "horizon": (4, 8, 16, 32, 64, 128),
    "noise": (0.1, 0.2, 0.3, 0.5, 1.0, 3.0, 10.0, 30.0),
    "temperature": (0.0001, 0.001, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 1.0, 3.0, 10.0),
    "running": (0.0, 0.5, 1.0),
    "hold": (1, 4, 16, 64),
}
_TUNED = {
    "u-maze": (8, 0.3, 0.3, 0.0, 16),
    "medium-maze": (8, 0.5, 0.2, 0.5, 16),
    "ogbench-medium": (8, 1.0, 0.01, 1.0, 16),
    "ogbench-large": (16, 1.0, 0.1, 0.5, 4),
    "car-wrong": (64, 30.0, 0.001, 0.5, 1),
    "car-right": (64, 1.0, 0.01, 0.0, 16),
}
"""Where `--tune` ended, in the order of the choices."""


def ours(system: cx.System, verbose: bool, **settings: Any) -> Controller:
    """One decision at a time, as on a robot, with a fresh memory for each trial."""
    agent = cx.continuous(system, **settings)

    @functools.partial(jax.jit, donate_argnums=0)
    def tick(memory: cx.Memory, before: Any, control: Any, state: Any, moved: Any) -> Any:
        memory, _ = agent.observe(memory, before, control, state, active=moved)
        return agent.act(memory, state)[:2]

    def drive(seed: int, state: np.ndarray, goal: np.ndarray) -> Generator[Any, Any, None]:
        memory = agent.init(jax.random.key(seed), state, goal)
        if verbose:
            print(jax.tree.map(np.asarray, memory.learnt.scales), file=sys.stderr)
        before, control, moved = state, np.zeros_like(system.controls.low, np.float32), False
        while True:
            control, memory = tick(memory, before, control, state, moved)
            control = np.array(control)
            before, state, moved = state, (yield control), True

    return drive


@functools.partial(jax.jit, static_argnums=(0, 1))
def _improve(
    system: cx.System, hold: int, key: Any, plan: Any, state: Any, goal: Any, settings: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One round of MPPI. Gives the next key, the control, and the rest of the plan."""
    (noise, temperature, running), box = settings, system.controls
    key, draw = jax.random.split(key)
    knots = jax.random.normal(draw, (-(-len(plan) // hold), _SAMPLES, *plan.shape[1:]))
    tried = plan[:, None] + noise * jnp.repeat(knots, hold, axis=0)[: len(plan)]
    tried = jnp.clip(tried.at[:, 0].set(plan), box.low[None, None], box.high[None, None])

    def advance(now: tuple[jax.Array, jax.Array], control: jax.Array) -> tuple[Any, jax.Array]:
        state = system.step(None, now[0], control)
        arrived = now[1] | system.is_goal(goal, state)
        return (state, arrived), jnp.where(arrived, 0, system.heuristic(goal, state))

    def cost(controls: jax.Array) -> jax.Array:
        to_go = jax.lax.scan(advance, (state, jnp.bool_(False)), controls)[1]
        return running * to_go.mean() + (1 - running) * to_go[-1]

    weights = jax.nn.softmax(-jax.vmap(cost, in_axes=1)(tried) / temperature)
    plan = jnp.einsum("k,tkc->tc", weights, tried)
    return key, plan[0], jnp.concatenate([plan[1:], plan[-1:]])


def mppi(
    system: cx.System, horizon: int, noise: float, temperature: float, running: float, hold: int
) -> Controller:
    """Its cost is the heuristic until the goal is reached: a share `running` of the mean along the
    way, and the rest of the last value. Each draw of noise is kept for `hold` steps."""
    settings = jnp.array([noise, temperature, running], float)

    def drive(seed: int, state: np.ndarray, goal: np.ndarray) -> Generator[Any, Any, None]:
        key, plan = jax.random.PRNGKey(seed), jnp.zeros((horizon, *system.controls.low.shape))
        while True:
            key, control, plan = _improve(system, hold, key, plan, state, goal, settings)
            state = yield np.array(control)

    return drive


def run(
    world: World, controller: Controller, seeds: Iterable[int], limit: int, verbose: bool = False
) -> list[harness.Result]:
    """A trial ends at its first success."""
    results = []
    for seed in seeds:
        start, goal = world.reset(seed)
        controls, path, solved = controller(seed, start, goal), [start], False
        while not solved and len(path) <= limit:
            state, solved = world.step(controls.send(path[-1]) if path[1:] else next(controls))
            path.append(state)
        results.append(harness.Result(solved, [], len(path) - 1))
        if verbose:
            way = np.array(path)[np.linspace(0, len(path) - 1, 13).astype(int), :2]
            print(
                f"Seed {seed} {'reached' if solved else 'missed'} {goal.astype(float).round(2)} in",
                f"{len(path) - 1} steps, by {' '.join(f'{x:.1f},{y:.1f}' for x, y in way)}",
                file=sys.stderr,
            )
    return results


def tuned(name: str, draws: int, nearby: bool, seeds: int, limit: int) -> dict[str, Any]:
    """MPPI's settings. Random ones race the stored ones, and the best third go on to twice as many
    seeds. Changing one setting at a time would stall, since most of them fail alike."""
    world, chance = WORLDS[name], random.Random(draws)
    choices = list(_CHOICES.values())
    if nearby:
        places = map(tuple.index, choices, _TUNED[name])
        choices = [each[max(at - 1, 0) : at + 2] for each, at in zip(choices, places, strict=True)]
    field = [_TUNED[name], *(tuple(map(chance.choice, choices)) for _ in range(draws))]

    @functools.cache
    def trial(settings: tuple[Any, ...], seed: int) -> harness.Result:
        return run(world, mppi(world.system, *settings), [seed], limit)[0]

    while field[1:]:
        scores = {
            each: harness.mean_moves([trial(each, seed) for seed in range(seeds)], limit)
            for each in field
        }
        field = sorted(scores, key=scores.__getitem__)[: -(-len(scores) // 3)]
        print(f"On {seeds} seeds:", {each: round(scores[each]) for each in field}, file=sys.stderr)
        seeds = min(2 * seeds, harness.FIRST_SEED)
    return dict(zip(_CHOICES, field[0], strict=True))


def main(
    worlds: tuple[str, ...] = tuple(WORLDS),
    planners: tuple[Planner, ...] = ("ours", "no-learning", "mppi"),
    trials: int | None = None,
    first_seed: int = harness.FIRST_SEED,
    max_steps: int | None = None,
    set: tuple[str, ...] = (),
    tune: int = 0,
    nearby: bool = False,
    tuning_seeds: int = 8,
    verbose: bool = False,
) -> None:
    """Prints how many trials arrive, and the mean steps of those with its standard error.

    Args:
        worlds: Their names.
        planners: With `no-learning`, our agent judges no move wrong, and learns only cost-to-go.
        trials: In place of each world's usual number.
        first_seed: Those below 1,000 are for tuning.
        max_steps: In place of each world's own limit.
        set: Keywords of `cx.continuous`, each as name=value.
        tune: How many random settings of MPPI to race against the stored ones.
        nearby: Draws them only from the values next to the stored ones.
        tuning_seeds: Those of the race's first round.
        verbose: Also prints each trial's path, and what our agent measured.
    """
    if unknown := [name for name in worlds if name not in WORLDS]:
        sys.exit(f"No world is called {unknown[0]}. Choose from {', '.join(WORLDS)}.")
    if not all("=" in each for each in set):
        sys.exit(f"--set takes name=value, got {' '.join(set)}")
    given = {key: ast.literal_eval(value) for key, value in (each.split("=", 1) for each in set)}
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # each control is needed at once
    print("| World | Limit | Planner | Arrived | Steps |\n" + "| --- " * 5 + "|")
    for name in worlds:
        world = WORLDS[name]
        seeds = range(first_seed, first_seed + (trials or world.trials))
        limit = max_steps or world.env.spec.max_episode_steps
        for planner in planners:
            if planner == "mppi":
                controller = mppi(world.system, **tuned(name, tune, nearby, tuning_seeds, limit))
            else:
                off = {"threshold": 1e9} if planner == "no-learning" else {}
                controller = ours(world.system, verbose, **given | off)
            steps = [r.moves for r in run(world, controller, seeds, limit, verbose) if r.solved]
            mean = "–"
            if steps[1:]:
                mean = f"{np.mean(steps):.0f} ± {np.std(steps, ddof=1) / len(steps) ** 0.5:.0f}"
            print(
                f"| {name} | {limit} | {planner} | {len(steps)} of {len(seeds)} | {mean} |",
                flush=True,
            )


if __name__ == "__main__":
    tyro.cli(main)
