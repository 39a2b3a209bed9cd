"""The `motion` domain: problems from files, as trials that one compiled program can run."""

import itertools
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
from cmax_domains.motion.reader import Files, Reader, find_files
from cmax_domains.motion.robots import Robots
from cmax_domains.motion.skeleton import Skeleton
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
        scene: What the robot is told: a MoveIt planning scene as YAML, an RViz .scene or an MJCF
            file. Or a folder with many, named scene*, each of which is one seed.
        request: A MoveIt motion plan request as YAML. By default request1.yaml for scene1.yaml.
        world: A scene of what is really there, in simulation. By default the same.
        hide: The share of the scene's objects that the robot is not told of. 0.5 is every other.
        start: Replaces the request's: the name of a state in the SRDF, or JSON with the joints'
            positions as a list or by name.
        goal: The same, or a "position" for the tool, with perhaps an "orientation" as x, y,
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
    choices = Choices(hold, limit, packages, xacro, srdf)
    reader = Reader(
        Robots(Skeleton.load(Path(robot), choices), tip),
        None if start is None else requests.joints_from("start", start),
        None if goal is None else requests.goal_from(goal),
        hide or 0.0,
        padding,
    )
    files = find_files(Path(scene), request and Path(request), world and Path(world))
    (problems, invalid), in_folder = _read(reader, files), Path(scene).is_dir()
    if invalid and not in_folder:
        raise ValueError(invalid[0])
    arm = Arm.of(problems[0].robot.chain, stride)
    trials = packed(problems, numb)
    model, first = make_model(arm), problems[0]
    agents, looks = presets(model, arm), Looks(Path(robot), choices)
    named = [*filter(None, itertools.chain(*files)), *(f for p in problems for f in p.files)]
    about = f"{', '.join(arm.chain.names)}; tip {tip or first.robot.tip_name}; "
    about += f"{len(first.assembly.pieces)} moving shapes; " + (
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
        files=[*dict.fromkeys([*arm.chain.described.files, *named])],
        invalid=invalid,
        fingerprint=fingerprints.of_robot(arm.chain),
        readings=driving.readings(arm, problems, ignore),
        read_goal=partial(driving.read_goal, reader.robots, problems),
    ).identified(arm.chain.content(), stride, trials)


def _make_trial(trials: cx.Trial, seed: jax.Array) -> cx.Trial:
    def row(column: jax.Array) -> jax.Array:
        kind = float if column.dtype.kind == "f" else None  # float64, if JAX is set to that
        return jnp.asarray(column, kind)[seed % len(column)]

    trial = jax.tree.map(row, trials)
    own, noise = jax.random.split(jax.random.key(seed))
    return trial._replace(key=own, world=trial.world._replace(key=noise))


def _read(reader: Reader, files: list[Files]) -> tuple[list[Problem], dict[int, str]]:
    """The problems, and why some cannot run. The first stands in for those that cannot be read."""
    found, invalid, errors = dict[int, Problem](), {}, []
    for seed, each in enumerate(files):
        try:
            problem = reader.problem(each)
            first = next(iter(found), seed)
            if not problem.robot.is_like(found.get(first, problem).robot):
                raise ValueError(
                    f"it plans other joints than {files[first].scene}: run it by itself"
                )
            found[seed] = problem
            problem.check_pose("the start", problem.start, hidden=True)
            problem.check_goal(problem.goal, hidden=True)
        except (OSError, ValueError) as error:
            errors.append(error)
            invalid[seed] = f"{each.scene}: {str(error).removeprefix(f'{each.scene}: ')}"
    if not found and len(files) > 1:
        raise ValueError(f"none of the {len(files)} scenes can be read. The first is {invalid[0]}")
    if not found:
        raise errors[0]
    stand_in = next(iter(found.values()))
    return [found.get(seed, stand_in) for seed in range(len(files))], invalid
