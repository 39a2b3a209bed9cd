"""Runs `motion` on a robot's MotionBenchMaker problems, with native MuJoCo as the robot.

The loop is that of `cmax drive`, and the robot is in another process. FOLDER has NAME.urdf,
NAME.srdf and problems/KIND/scene*.yaml. Trials are appended to --out, so a run can be continued.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import yaml

import cmax_jax as cx
from cmax_domains import motion

sys.path.insert(0, str(Path(__file__).parent / "robots"))
import clutter_arm
from clutter_arm import Clutter

SETTINGS: dict[str, dict[str, Any]] = {
    "known": {},
    "half hidden": {"hide": 0.5},
    "all hidden": {"hide": 1.0},
    "half hidden, numb": {"hide": 0.5, "numb": True},
    "pose": {},
}
JOINT_TOLERANCE, TOLERANCE, ANGLE_TOLERANCE = 0.01, 0.01, np.radians(5)


def robot_files(folder: Path) -> tuple[Path, Path]:
    """Its URDF and its SRDF."""
    return folder / f"{folder.name}.urdf", folder / f"{folder.name}.srdf"


def valid_scenes(folder: Path, numbers: range) -> dict[Path, Clutter]:
    """Those whose start and goal are free in MuJoCo."""
    scenes = [
        s for s in sorted(folder.glob("problems/*/scene*.yaml")) if int(s.stem[5:]) in numbers
    ]
    judges = {scene: Clutter(*robot_files(folder), scene) for scene in scenes}
    valid = {s: j for s, j in judges.items() if not (j.touches(j.start) or j.touches(j.goal))}
    print(f"{folder.name}: {len(valid)} of {len(scenes)} problems are valid", flush=True)
    return valid


def domain_of(
    folder: Path, scenes: dict[Path, Clutter], tool: str | None, **options: Any
) -> cx.Domain:
    """With a `tool`, each goal is the pose that this link has at the request's joints."""
    with tempfile.TemporaryDirectory() as copies:
        for number, (scene, judge) in enumerate(scenes.items()):
            shutil.copy(scene, Path(copies, f"scene{number:04}.yaml"))
            request = clutter_arm.read_yaml(scene.with_name(scene.name.replace("scene", "request")))
            if tool:
                request["goal_constraints"] = [pose_goal(tool, *judge.link_pose(tool, judge.goal))]
            Path(copies, f"request{number:04}.yaml").write_text(yaml.safe_dump(request))
        return motion.domain(*robot_files(folder), Path(copies), **options)


def pose_goal(link: str, position: np.ndarray, orientation: np.ndarray) -> dict[str, Any]:
    """As MoveIt writes one."""
    ball = {"type": "sphere", "dimensions": [TOLERANCE]}
    region = {"primitives": [ball], "primitive_poses": [{"position": position.tolist()}]}
    turn = {f"absolute_{axis}_axis_tolerance": float(ANGLE_TOLERANCE) for axis in "xyz"}
    return {
        "position_constraints": [{"link_name": link, "constraint_region": region}],
        "orientation_constraints": [
            {"link_name": link, "orientation": orientation.tolist(), **turn}
        ],
    }


def has_arrived(judge: Clutter, pose: np.ndarray, tool: str | None) -> bool:
    """By MuJoCo's kinematics, for a pose goal."""
    if tool is None:
        return bool(np.abs(pose - judge.goal).max() <= JOINT_TOLERANCE + 1e-6)
    (here, turn), (there, wanted) = (judge.link_pose(tool, each) for each in (pose, judge.goal))
    angle = 2 * np.arccos(min(1, abs(turn @ wanted)))
    return bool(np.linalg.norm(here - there) <= TOLERANCE and angle <= ANGLE_TOLERANCE)


def drive(
    agent: cx.Agent, domain: cx.Domain, seed: int, robot: cx.ProcessRobot, max_steps: int
) -> tuple[dict[str, Any], np.ndarray]:
    """One trial's figures, and where it ended."""
    trial, steps = domain.make_trial(jax.numpy.int32(seed)), list[cx.Step]()
    memory, readings = agent.init(*trial[:4]), domain.readings
    report = cx.execute(
        agent, robot, memory, max_steps=max_steps, callback=steps.append, readings=readings
    )
    poses = np.array([*(step.state for step in steps), [*robot.observe().values()]])
    return {
        "crashed": report.status == cx.Status.FAILED,
        "bumps": sum(step.surprised for step in steps),
        "path": float(np.linalg.norm(np.diff(poses, axis=0), axis=1).sum()),
        "milliseconds": np.round(1e3 * report.latencies, 1).tolist(),
    }, poses[-1]


def summary(label: str, trials: list[dict[str, Any]]) -> str:
    """A trial that did not arrive counts as infinitely bad in a median."""
    arrived = np.array([trial["arrived"] for trial in trials])
    bumps, path = (
        np.median(np.where(arrived, [t[k] for t in trials], np.inf)) for k in ("bumps", "path")
    )
    slow = np.percentile([ms for trial in trials for ms in trial["milliseconds"]], 99)
    crashes = sum(trial["crashed"] for trial in trials)
    figures = f"{crashes} | {bumps:g} | {path:.1f} | {slow:.0f} ms"
    return f"| {label} | {arrived.sum()} of {len(trials)} | {figures} |"


def main() -> None:
    """Prints a row for each setting."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True, help="a file of JSON lines")
    parser.add_argument(
        "--tool", help="the link that pose goals are for; without it they are left out"
    )
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=[*SETTINGS])
    parser.add_argument("--agent", default="cmax")
    parser.add_argument(
        "--problems", type=int, nargs=2, default=(1, 100), metavar=("FIRST", "LAST")
    )
    parser.add_argument("--max-steps", type=int, default=600)
    flags = parser.parse_args()
    scenes = valid_scenes(flags.folder, range(flags.problems[0], flags.problems[1] + 1))
    flags.out.touch()
    done, agent = [json.loads(line) for line in flags.out.read_text().splitlines()], None
    print("| Setting | Arrived | Crashes | Median bumps | Median path, rad | Slowest 1% |")
    for setting in (s for s in flags.settings if s != "pose" or flags.tool):
        tool, options = flags.tool if setting == "pose" else None, SETTINGS[setting]
        run = {
            "robot": flags.folder.name,
            "setting": setting,
            "agent": flags.agent,
            "limit": flags.max_steps,
        }
        names = {f"{scene.parent.name}/{scene.stem}": scene for scene in scenes}
        trials = {t["scene"]: t for t in done if run.items() <= t.items() and t["scene"] in names}
        if left := {name: scene for name, scene in names.items() if name not in trials}:
            domain = domain_of(flags.folder, {s: scenes[s] for s in left.values()}, tool, **options)
            agent = agent or domain.recipe(flags.agent)()  # one program serves all the settings
            usable = [
                scene for seed, scene in enumerate(left.values()) if seed not in domain.invalid
            ]
            words = [*robot_files(flags.folder), *usable, "--hide", options.get("hide", 0)]
            command = [
                sys.executable,
                clutter_arm.__file__,
                *map(str, words),
                *["--numb"] * ("numb" in options),
            ]
            with cx.ProcessRobot(command) as robot, flags.out.open("a") as out:
                for seed, (name, scene) in enumerate(left.items()):
                    trial = {
                        "crashed": False,
                        "bumps": 0,
                        "path": 0,
                        "milliseconds": [],
                        "arrived": False,
                    }
                    if seed not in domain.invalid:
                        trial, end = drive(agent, domain, seed, robot, flags.max_steps)
                        trial["arrived"] = has_arrived(scenes[scene], end, tool)
                    trials[name] = run | {"scene": name} | trial
                    print(json.dumps(trials[name]), file=out, flush=True)
        print(summary(setting, [*trials.values()]), flush=True)


if __name__ == "__main__":
    main()
