"""Problems as arrays of one size, stacked along a first axis."""

from typing import Any, cast

import jax
import numpy as np

import cmax_jax as cx
from cmax_domains.motion.body import Body
from cmax_domains.motion.goals import Aim
from cmax_domains.motion.model import Told
from cmax_domains.motion.objects import MAX_SHAPES
from cmax_domains.motion.problems import Problem
from cmax_domains.motion.shapes import Obstacles
from cmax_domains.motion.world import World


def packed(problems: list[Problem], numb: bool) -> cx.Trial:
    """Without keys. An array that is the same in all the problems has a single row."""
    pieces = max(len(problem.assembly.pieces) for problem in problems)
    fixed = max(len(problem.assembly.fixed) for problem in problems)
    bodies: dict[Any, Body] = {}
    trials = []
    for problem in problems:
        assembly, own = problem.assembly, len(problem.assembly.pieces)
        content = [(p.shape.vertices.tobytes(), p.shape.ball, *p[1:]) for p in assembly.pieces]
        if (key := (problem.robot, *content, assembly.checked.tobytes())) not in bodies:
            bodies[key] = _with_pieces(problem.robot.body(assembly), pieces)
        # A fixed link that nothing is checked against would only cost time.
        needed = np.flatnonzero(assembly.checked[:, own:].any(axis=0))
        checked = np.vstack([assembly.checked[:, own + needed].T, problem.checked(problem.told)])
        widen = (0, 0), (0, pieces - own)
        room = MAX_SHAPES + fixed
        shapes = [assembly.fixed[n] for n in needed] + problem.told
        known = Obstacles.of(shapes, np.pad(checked, widen), room, padded=len(problem.told))
        hidden = Obstacles.of(
            problem.hidden, np.pad(problem.checked(problem.hidden), widen), MAX_SHAPES
        )
        body, no_key = bodies[key], cast(Any, None)
        world = World(body, hidden, np.bool_(numb), None)
        trials.append(
            cx.Trial(no_key, problem.start, Aim.of(problem.goal, body), Told(body, known), world)
        )
    return jax.tree.map(_stacked, *trials)


def _with_pieces(body: Body, count: int) -> Body:
    """Padded with pieces that have no radius, and that nothing is checked against."""
    more = count - len(body.frames)
    rows = [np.pad(a, [(0, more)] + [(0, 0)] * (a.ndim - 1)) for a in body[2:]]
    body = Body._make([*body[:2], *rows])
    return body._replace(checked=np.pad(body.checked, ((0, 0), (0, more))))


def _stacked(*rows: np.ndarray) -> np.ndarray:
    same = all(row is rows[0] or np.array_equal(row, rows[0]) for row in rows)
    return np.stack(rows[:1] if same else rows)
