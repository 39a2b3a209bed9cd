"""Runs `cmax run reach` on the arms of `example-robot-data`, and replays each move in MuJoCo.

The judge shares no code with the library: it is MuJoCo's own reading of each file, and its own
collision test. It fails unless nine arms in ten arrive, and no move makes a robot enter itself.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import mujoco
import numpy as np
import trimesh

TIPS = {
    "anymal-kinova": "j2s6s200_end_effector",
    "b1-z1": "gripperStator",
    "baxter": "left_gripper",
    "borinot_flying_arm_2": "flying_arm_2__ee",
    "centauro": "arm1_8",
    "finger_edu": "finger_tip_link",
    "hextilt_flying_arm_5": "flying_arm_5__gripper",
    "kinova": "j2s6s200_end_effector",
    "panda": "panda_hand_tcp",
    "panda_collision": "panda_hand_tcp",
    "pr2": "r_gripper_tool_frame",
    "so100": "jaw",
    "so101": "gripper_frame_link",
    "talos_left_arm": "gripper_left_base_link",
    "tiago": "arm_tool_link",
    "tiago_dual": "arm_left_tool_link",
    "tiago_no_hand": "arm_tool_link",
    "tiago_pro": "gripper_right_base_link",
    "TwoDofs": "Tip",
    "ur3": "tool0",
    **{f"ur{size}_robot": "tool0" for size in (3, 5, 10)},
    **{f"ur{size}_joint_limited_robot": "tool0" for size in (3, 5, 10)},
    **{f"ur{size}_gripper": "tool0" for size in (3, 5)},
    "xarm7": "link_eef",
    "z1": "gripperStator",
}
"""Every file that is an arm, or a base with one. Humanoids, hands and pendulums are not."""
ARRIVES = 0.9
"""The share of its trials in which an arm must arrive, and the share of the arms that must."""
POSES_A_MOVE, SAMPLED_POSES = 9, 300
TOUCHING = 1e-9
"""Metres. Closed fingers touch, and rounding makes that an overlap in some poses."""


class Judge:
    """A robot in MuJoCo, which itself leaves out a moving link and its parent."""

    def __init__(self, path: Path, planned: list[str]) -> None:
        root = ElementTree.parse(path).getroot()
        self._model, self._planned = _compiled(root, path), planned
        self._data = mujoco.MjData(self._model)
        self._mimics = {
            joint.attrib["name"]: mimic.attrib
            for joint in root.findall("joint")
            if (mimic := joint.find("mimic")) is not None and joint.get("type") != "fixed"
        }
        limited = self._model.jnt_limited[:, None]
        self._ranges = np.where(limited, self._model.jnt_range, [-np.pi, np.pi])
        low, high = self._ranges[[self._model.joint(name).id for name in planned]].T
        poses = np.random.default_rng(0).uniform(low, high, (SAMPLED_POSES, len(planned)))
        self._always = set.intersection(*({*self._overlaps(pose)} for pose in poses))
        self._at_rest = {*self._overlaps(np.clip(0, low, high))}

    def deepest(self, trials: list[dict[str, Any]]) -> dict[bool, tuple[float, str]]:
        """The deepest overlap and its links: of shapes that overlap at rest, and of the others.

        Shapes that overlap in every sampled pose are left out.
        """
        worst = dict.fromkeys((False, True), (0.0, ""))
        for states in (np.array(trial["states"]) for trial in trials):
            poses = np.linspace(states[:-1], states[1:], POSES_A_MOVE)
            for pose in poses.reshape(-1, states.shape[1]):
                for pair, depth in self._overlaps(pose).items():
                    if pair not in self._always:
                        bodies = self._model.geom_bodyid[[*pair]]
                        links = " and ".join(self._model.body(body).name for body in bodies)
                        kind = pair in self._at_rest
                        worst[kind] = max(worst[kind], (depth, links))
        return worst

    def _overlaps(self, pose: np.ndarray) -> dict[tuple[int, ...], float]:
        model, data = self._model, self._data
        data.qpos[:] = np.clip(0, *self._ranges.T)
        for name, position in zip(self._planned, pose, strict=True):
            data.joint(name).qpos = position
        for name, mimic in self._mimics.items():
            leader = data.joint(mimic["joint"]).qpos * float(mimic.get("multiplier", 1))
            data.joint(name).qpos = leader + float(mimic.get("offset", 0))
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
        deepest_last = np.argsort(-data.contact.dist)
        contacts = zip(
            data.contact.geom[deepest_last], data.contact.dist[deepest_last], strict=True
        )
        return {tuple(sorted(geoms)): -gap for geoms, gap in contacts if gap < -TOUCHING}


def _compiled(root: ElementTree.Element, path: Path) -> mujoco.MjModel:
    """MuJoCo reads neither COLLADA nor `package://`, so each mesh is handed to it as its hull."""
    robots = next(
        folder
        for folder in path.parents
        if folder.name == "robots" and folder.parent.name == "example-robot-data"
    )
    for parent in root.iter():
        parent[:] = [child for child in parent if child.tag not in ("visual", "inertial", "mujoco")]
    with tempfile.TemporaryDirectory() as folder:
        for number, mesh in enumerate(root.iterfind("link/collision/geometry/mesh")):
            name = re.sub(
                r"^package://example-robot-data/robots", str(robots), mesh.attrib["filename"]
            )
            scene = trimesh.load_scene(path.parent / name, skip_materials=True)
            scene = scene.convert_units("meters") if name.lower().endswith(".dae") else scene
            scene.to_mesh().convex_hull.export(hull := f"{folder}/{number}.stl")
            mesh.set("filename", hull)
        spec = mujoco.MjSpec.from_string(ElementTree.tostring(root, "unicode"))
        spec.strippath = spec.compiler.fusestatic = False
        spec.compiler.boundmass = spec.compiler.boundinertia = 0.01
        return spec.compile()


def run(path: Path, tip: str, flags: list[str], out: Path) -> dict[str, Any]:
    """The command's exit code and output. They are kept, so that a broken survey continues."""
    if not (kept := out / f"{path.stem}.json").exists():
        command = [sys.executable, "-m", "cmax_jax", "run", "reach", "--robot", str(path)]
        command += ["--tip", tip, *flags, "--devices", "1", "--json", "--record"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        kept.write_text(
            json.dumps({"code": done.returncode, "out": done.stdout, "err": done.stderr})
        )
    return json.loads(kept.read_text())


def main() -> int:
    """Prints a row for each arm, and returns the exit code."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("arms", nargs="*", default=[*TIPS], help="the stems of some of the files")
    parser.add_argument("--out", type=Path, required=True, help="a folder for each arm's trials")
    parser.add_argument("--robots", type=Path, default=sys.prefix, help="where the files lie")
    parser.add_argument("--flags", default="--hidden 0 --seeds 20 --first-seed 1000")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    files = {path.stem: path.resolve() for path in options.robots.rglob("*.urdf")}
    print("| File | Arrived | Median moves | Deepest overlap | Of shapes that overlap at rest |")
    arrived = entered = 0
    for name in options.arms:
        done = run(files[name], TIPS[name], options.flags.split(), options.out)
        if done["code"]:
            print(f"| {name} | refused: {done['err'].strip()[-120:]} |", flush=True)
            continue
        trials = json.loads(done["out"])["trials"]
        (joints,) = re.findall(r"^(.*); reach ", done["err"], re.MULTILINE)
        worst = Judge(files[name], joints.split(", ")).deepest(trials)
        steps = [trial["steps"] if trial["status"] == "goal" else np.inf for trial in trials]
        arrived += np.isfinite(steps).mean() >= ARRIVES
        entered += worst[False][0] > 0
        cells = [f"{np.isfinite(steps).sum()} of {len(steps)}", f"{np.median(steps):g}"]
        cells += [
            f"{1e3 * depth:.1f} mm, {links}" if depth else "none" for depth, links in worst.values()
        ]
        print("|", " | ".join([name, *cells]), "|", flush=True)
    print(f"{arrived} of {len(options.arms)} arms arrive, and {entered} enter themselves.")
    return int(entered or arrived < ARRIVES * len(options.arms))


if __name__ == "__main__":
    sys.exit(main())
