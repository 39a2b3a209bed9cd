"""The `motion` domain: problems from files, as trials that one compiled program can run."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp

import cmax_jax as cx
from cmax_domains._numbers import check_positive
from cmax_domains._robots import fingerprints
from cmax_domains._robots.looks import Looks
from cmax_domains._robots.reader import Choices
from cmax_domains.motion import driving, picture, requests
from cmax_domains.motion.arm import Arm
from cmax_domains.motion.model import make_model, presets
from cmax_domains.motion.packing import packed
from cmax_domains.motion.problems import Problem
from cmax_domains.motion.reader import Reader, find_files
from cmax_domains.motion.robots import Robots
from cmax_domains.motion.view import view
from cmax_domains.motion.world import step

EXAMPLE = Path(__file__).parent / "example"


def domain(
    robot: Path | None = None,
    srdf: Path | None = None,
    scene: Path | None = None,
    request: Path | None = None,
    world: Path | None = None,
    hide: float | None = None,
    start: str | None = None,
    goal: str | None = None,
    tip: str | None = None,
    numb: bool = False,
    padding: float = 0.0,
    stride: float = 0.3,
    hold: tuple[str, ...] = (),
    limit: tuple[str, ...] = (),
    packages: tuple[Path, ...] = (),
    xacro: tuple[str, ...] = (),
    ignore: tuple[str, ...] = (),
) -> cx.Domain:
    """An arm moves through clutter, and finds by touch whatever its scene leaves out.

    Args:
        robot: A URDF, xacro or MJCF file. A bundled arm and its shelf if omitted.
        srdf: A MoveIt SRDF file, for its groups and for the pairs of links that are not checked.
        scene: What the robot is told: a MoveIt planning scene as YAML, or an MJCF file. Or a folder
            with many, named scene*, each of which is one seed.
        request: A MoveIt motion plan request as YAML. By default request1.yaml for scene1.yaml.
        world: A scene of what is really there, in simulation. By default the same.
        hide: The share of the scene's objects that the robot is not told of. 0.5 is every other.
        start: JSON: the joints' positions, as a list or by name, in place of the request's.
        goal: JSON: the same, or a "position" for the tool, with perhaps an "orientation" as x, y,
            z, w, a "tolerance" in metres and an "angle_tolerance" in radians.
        tip: The link or site that is the tool. By default the request's, or that of its group.
        numb: The simulated robot does not say where it was touched.
        padding: In metres: how far to stay from the objects that the robot is told of.
        stride: The length of the longest move, in radians.
        hold: NAME or NAME=POSITION: a joint that is to stay still.
        limit: NAME=LOW,HIGH: a joint's limits, in place of the file's.
        packages: A folder in which package:// and $(find) are looked up.
        xacro: NAME=VALUE: an argument of the template.
        ignore: NAME: a joint that is not planned, and that a real robot may report anywhere.
    """
    if robot is None:
        hide = 0.5 if hide is None and scene is None and world is None else hide
        robot, srdf, scene = (
            EXAMPLE / "arm.urdf",
            srdf or EXAMPLE / "arm.srdf",
            scene or EXAMPLE / "scene.yaml",
        )
    if scene is None:
        raise ValueError(
            "scene must be given with a robot: a MoveIt scene, an MJCF file or a folder"
        )
    check_positive("stride", stride)
    for name, value, most in (
        ("hide", hide or 0, 1),
        ("padding", padding, 1),
        ("stride", stride, 1),
    ):
        if not 0 <= value <= most:
            raise ValueError(f"{name} must be from 0 to {most}, got {value}")
    reader = Reader(
        Robots(Path(robot), Choices(hold, limit, packages, xacro, srdf), tip),
        None if start is None else requests.joints_from("start", start),
        None if goal is None else requests.goal_from(goal),
        hide or 0.0,
        padding,
    )
    files = find_files(Path(scene), request and Path(request), world and Path(world))
    problems = [reader.problem(each) for each in files]
    arm, invalid, in_folder = Arm.of(problems[0].robot.chain, stride), {}, Path(scene).is_dir()
    for seed, problem in enumerate(problems):
        if (
            problem.robot.chain.names != arm.chain.names
            or problem.robot.linkage.tip_frame != arm.linkage.tip_frame
        ):
            raise ValueError(
                f"{files[seed].scene} plans other joints than {files[0].scene}: run it by itself"
            )
        try:
            _check_ends(problem)
        except ValueError as error:
            invalid[seed] = f"{files[seed].scene}: {error}"
    if invalid and not in_folder:
        raise ValueError(invalid[0])
    trials = packed(problems, numb)
    model, first = make_model(arm), problems[0]
    agents, looks = presets(model, arm), Looks(Path(robot), reader.robots.choices)
    about = f"{', '.join(arm.chain.names)}; {len(first.assembly.pieces)} moving shapes; " + (
        f"{len(problems)} problems"
        if in_folder
        else f"{len(first.told)} shapes known, {len(first.hidden)} hidden"
    )
    return cx.Domain(
        model=model,
        world_step=partial(step, arm),
        make_trial=cx.Instances(_make_trial, trials),
        presets=agents,
        max_steps=600,
        num_instances=len(problems) if in_folder else None,
        draw=partial(picture.draw, arm),
        view=partial(view, arm, problems, looks, agents["tuned"]["cmax"]),
        about="\n".join([about, *arm.chain.notes]),
        files=[
            *dict.fromkeys([*arm.chain.described.files, *(f for p in problems for f in p.files)])
        ],
        invalid=invalid,
        fingerprint=fingerprints.of_robot(arm.chain),
        readings=driving.readings(arm, problems, ignore),
        read_goal=partial(driving.read_goal, problems),
    ).identified(arm.chain.content(), stride, trials)


def _make_trial(trials: cx.Trial, seed: jax.Array) -> cx.Trial:
    def row(column: jax.Array) -> jax.Array:
        kind = float if column.dtype.kind == "f" else None  # float64, if JAX is set to that
        return jnp.asarray(column, kind)[seed % len(column)]

    trial = jax.tree.map(row, trials)
    own, noise = jax.random.split(jax.random.key(seed))
    return trial._replace(key=own, world=trial.world._replace(key=noise))


def _check_ends(problem: Problem) -> None:
    problem.check_pose("the start", problem.start, hidden=True)
    driving.check_goal(problem, problem.goal, hidden=True)
