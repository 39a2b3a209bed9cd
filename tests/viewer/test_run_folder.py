"""What a run's folder says of the user's machine, and what the viewer may write."""

import json
import shutil
import types
from pathlib import Path

import numpy as np
import pytest
import trimesh

import cmax_jax as cx
from cmax_domains import door
from cmax_jax._cli import view
from cmax_jax._experiments import films
from cmax_jax._experiments.folder import RunFolder
from cmax_jax._experiments.plan import Run
from cmax_jax._viewer import pages
from cmax_jax._viewer.copies import names_for
from tests.cli.test_run import contents
from tests.robot.test_saving import FIXTURES
from tests.robot_files import urdf, write


def test_copies_keep_only_the_names_by_which_files_may_refer_to_each_other(tmp_path):
    template = f"package://my_arm/meshes/${{kind}}_v2 {tmp_path}/bob/x.stl"
    texts = {
        "ada/lab/my_arm/urdf/arm.xacro": template,
        "ada/lab/my_arm/meshes/ur_v2/link.stl": "",
        "ada/private/scenes/scene1.yaml": "",
        "bob/x.stl": "",
    }
    write(tmp_path, texts)
    robot, mesh, scene, other = (tmp_path / name for name in texts)
    names = names_for([robot, scene.parent], [mesh, scene, other], "")
    assert [name.as_posix() for name in names.values()] == [
        "folder-1/folder-2/my_arm/folder-3/arm.xacro",
        "folder-1/folder-4/folder-5",
        "folder-1/folder-2/my_arm/meshes/ur_v2/link.stl",
        "folder-1/folder-4/folder-5/scene1.yaml",
        "folder-6/x.stl",
    ]


@pytest.mark.slow
def test_a_run_holds_no_full_path_and_replays_without_the_originals(tmp_path, cmax_command):
    shape = (
        '<collision><geometry><mesh filename="package://parts/link.stl"/></geometry></collision>'
    )
    text = urdf().replace('<link name="fore"/>', f'<link name="fore">{shape}</link>')
    robot = write(tmp_path / "secret/robots", {"arm.urdf": text})
    (packages := tmp_path / "secret/hidden/ws").joinpath("src/parts").mkdir(parents=True)
    trimesh.creation.box((0.2, 0.03, 0.03)).export(packages / "src/parts/link.stl")
    flags = "--robot", robot, "--tip", "tool", "--packages", packages, "--seeds", 2
    code, _, err = cmax_command("run", "arm", *flags, "--max-steps", 2, "--out", tmp_path / "run")
    assert code == 0, err
    stored = contents(tmp_path / "run")
    for word in ("secret", "hidden", tmp_path.name, tmp_path.parent.name):
        assert not [name for name, data in stored.items() if word in name or word.encode() in data]
    moved = (tmp_path / "secret").rename(tmp_path / "moved")
    for files in (None, moved):
        film = view.chosen_film(view.Options(tmp_path / "run", seed=1, files=files))
        meshes = [shape.mesh for shape in film.shapes if isinstance(shape.mesh, Path)]
        assert [mesh.is_relative_to(files or tmp_path / "run") for mesh in meshes] == [True]


def planned(options, repeat=1):
    unchanged = dict.fromkeys(("preset", "max_steps", "seeds"))
    return Run.plan(
        "door",
        options,
        door.domain(),
        agent="cmax",
        changes={},
        first_seed=0,
        repeat=repeat,
        **unchanged,
    )


def test_a_run_that_stored_the_full_paths_of_folders_continues(tmp_path):
    options = {"scene": tmp_path / "scenes", "packages": (tmp_path / "ws", Path("near"))}
    RunFolder(tmp_path, planned(options), lambda: None).create()
    record = json.loads((tmp_path / "run.json").read_text())
    assert str(tmp_path) not in str(record)
    record["settings"]["options"] = {name: str(value) for name, value in options.items()}
    (tmp_path / "run.json").write_text(json.dumps(record))
    RunFolder(tmp_path, planned(options), lambda: None)
    with pytest.raises(ValueError, match="holds a different run"):
        RunFolder(tmp_path, planned(options | {"scene": tmp_path / "others"}), lambda: None)


def test_the_title_of_a_repeated_trial_says_how_it_ended():
    costs = np.array([[9, np.nan, np.nan]])
    outcomes = types.SimpleNamespace(status=[cx.Status.STEP_LIMIT], steps=[40], costs=costs)
    title = films.title_of(planned({}, repeat=3), 0, outcomes)
    assert title == "cmax, seed 0: first time; 1 of 3 arrived, step limit after 40 moves"


@pytest.mark.parametrize(
    ("name", "code"),
    [("run/trials.csv", 2), ("run/chunks/0000000009.csv", 2), ("arm.urdf", 2), ("run/a.html", 0)],
)
def test_a_page_replaces_no_other_file(name, code, tmp_path, cmax_command, monkeypatch):
    monkeypatch.setattr(pages, "offline_page", lambda film: "<!doctype html>")  # with no server
    shutil.copytree(FIXTURES / "release-db28596" / "scene.run", tmp_path / "run")
    write(tmp_path, {"arm.urdf": urdf()})
    before = contents(tmp_path)
    assert cmax_command("view", tmp_path / "run", "--html", tmp_path / name)[0] == code
    assert contents(tmp_path) == before | ({} if code else {name: b"<!doctype html>"})
