"""Runs a tuned preset with one part taken out at a time, with and without lost commands.

A part is taken out by giving its settings the values at which it does nothing. Those are traced,
so each domain is compiled once.
"""

import argparse
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains import arm, door, icy_grid, maps, pick_place, pushing, reach, scene

DOMAINS: dict[str, Callable[..., cx.Domain]] = {
    "icy-grid": icy_grid.domain,
    "map": maps.domain,
    "door": door.domain,
    "pick-place": pick_place.domain,
    "arm": arm.domain,
    "pushing": pushing.domain,
    "reach": reach.domain,
    "scene": scene.domain,
}
NEVER = 1e9
WITHOUT: dict[str, dict[str, float]] = {
    "nothing": {},
    "retrying": {"doubt": NEVER},
    "the penalty": {"penalty": 1 / NEVER},
    "spheres": {"radius": 0},
    "barriers": {"surcharge": 0, "detour": 0},
    "the barriers' surcharge": {"surcharge": 0},
    "the guide's detours": {"detour": 0},
    "the repeat charge": {"repeat_charge": 0},
    "noise": {"noise_ceiling": 0},
    "dead joints": {"dead_joint": 0},
    "caution": {"caution": 0},
    "the weight": {"weight": 1},
}


def losing_commands(domain: cx.Domain) -> Callable[..., Any]:
    """The domain's world, but a share of the moves never reach it."""

    def step(world: Any, state: Any, action: jax.Array) -> tuple[Any, Any]:
        key, share, before = world
        key, draw = jax.random.split(key)
        after = domain.world_step(before, state, action)[:2]
        lost = jax.random.uniform(draw) < share
        inner, state = jax.tree.map(lambda a, b: jnp.where(lost, a, b), (before, state), after)
        return (key, share, inner), state

    return step


def runner(domain: cx.Domain, recipe: Any, seeds: range, max_steps: int) -> Callable[..., Any]:
    """`(settings, share of commands lost) -> (arrived, moves)` for each seed."""
    instances = np.array(seeds, np.int32) % (domain.num_instances or seeds.stop)
    trials = jax.lax.map(domain.make_trial, instances)
    keys = jax.vmap(jax.random.PRNGKey)(np.array(seeds))
    world_step = losing_commands(domain)

    @jax.jit
    def run(trials: cx.Trial, settings: dict[str, float], share: float) -> Any:
        faulty = trials._replace(world=(keys, jnp.full(len(seeds), share), trials.world))
        ends = cx.rollout_batch(recipe(**settings), world_step, faulty, max_steps)
        return ends.status == cx.Status.GOAL, ends.steps

    return lambda settings, share: map(np.array, run(trials, settings, share))


def cell(arrived: np.ndarray, moves: np.ndarray) -> str:
    """Successes, and their moves as mean and standard error."""
    won = moves[arrived]
    spread = f"{won.mean():.1f} ± {won.std(ddof=1) / len(won) ** 0.5:.1f}" if len(won) > 1 else "–"
    return f"{len(won)}, {spread}"


def main() -> None:
    """Prints a row for the preset, and one for each part that it has."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("domain", choices=DOMAINS)
    parser.add_argument("--options", type=json.loads, default={}, help="its arguments, as JSON")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--lost", type=float, nargs="+", default=[0, 0.125], help="shares")
    parser.add_argument("--only", nargs="+", choices=WITHOUT, default=WITHOUT, metavar="PART")
    options = parser.parse_args()
    domain = DOMAINS[options.domain](**options.options)
    recipe, seeds = domain.recipe(), range(options.first_seed, options.first_seed + options.seeds)
    rows = {
        part: {name: value for name, value in changes.items() if name in recipe.keywords}
        for part, changes in WITHOUT.items()
        if part in options.only and all(map(recipe.keywords.get, [*changes][:1]))
    }
    usual = {name: recipe.keywords[name] for changes in rows.values() for name in changes}
    run = runner(domain, recipe, seeds, domain.max_steps)
    print(f"| Without | {' | '.join(f'{share:.1%} lost' for share in options.lost)} |")
    for number, (part, changes) in enumerate(rows.items()):
        if changes not in [*rows.values()][:number]:
            settings = {name: float(value) for name, value in (usual | changes).items()}
            cells = (cell(*run(settings, float(share))) for share in options.lost)
            print(f"| {part} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
