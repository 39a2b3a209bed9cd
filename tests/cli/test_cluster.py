"""Real Dask processes, on a network that has only 127.0.0.1. They give one machine's files."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import trimesh

from cmax_jax._experiments.hosts import listening_address
from cmax_jax._rollout.sizing import host_memory
from tests.cli.test_run import contents
from tests.robot_files import urdf, write

ADDRESS = "127.0.0.1:7341"
GRID = "run icy-grid --preset paper --ice 0.8 --seeds 1024 --devices 1 --lanes 1".split()
OWN_DOMAIN = """
import dataclasses, functools
import jax, numpy as np
import cmax_jax as cx

GOALS = np.loadtxt("goals.txt", dtype=int)

@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Wind:
    moves: jax.Array

@functools.cache
def model():
    return cx.Model(2, lambda p, s, a: s + 2 * a - 1, lambda g, s: s == g, lambda g, s: abs(g - s))

def blow(wind, state, action):
    return Wind(wind.moves + 1), model().step(None, state, action)

def domain() -> cx.Domain:
    goal = lambda seed: jax.numpy.asarray(GOALS)[seed]
    make = lambda seed: cx.Trial(jax.random.key(seed), 0, goal(seed), world=Wind(0))
    return cx.Domain(model=model(), world_step=blow, make_trial=make, num_instances=len(GOALS))
"""


class Network:
    """Starts processes. Those of workers find an empty folder in place of the client's."""

    def __init__(self, stack, folder):
        self.stack, self.folder, self.enter = stack, folder, []
        folder.mkdir()
        script = "ip link set lo up && echo up && exec sleep 3600"
        with contextlib.suppress(FileNotFoundError):
            holder = self.start("unshare", "--map-root-user", "--net", "sh", "-c", script)
            if holder.stdout.readline() == "up\n":
                self.enter = f"nsenter -t {holder.pid} --user --net --preserve-credentials".split()
        if not self.enter:
            pytest.skip("needs unshare and ip, to make a network of its own")

    def start(self, *words, cwd=None, stdout=subprocess.PIPE, **variables):
        process = subprocess.Popen(
            [*self.enter, *map(str, words)],
            cwd=cwd or self.folder,
            env=os.environ | variables,
            stdout=stdout,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def cmax(self, *words):
        return self.start(sys.executable, "-m", "cmax_jax", *words)

    def dask(self, *words, **variables):
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        hiding = "unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"'
        command = *hiding, self.folder, sys.executable, "-m", "dask", *words, *local
        return self.start(*command, cwd="/", stdout=subprocess.DEVNULL, **variables)

    def scheduler(self):
        return self.dask("scheduler", "--port", 7341)

    def worker(self, name, **variables):
        flags = "--name", name, "--nthreads", 1, "--no-nanny"
        return self.dask("worker", ADDRESS, *flags, **variables)

    def hosts(self, *words):
        return [
            self.cmax(*words, "--coordinator", ADDRESS, "--hosts", 2, "--host", n) for n in (0, 1)
        ]


@pytest.fixture
def network(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Network(stack, tmp_path / "client")


def ended(process):
    """The exit code, and what it printed."""
    text = process.communicate(timeout=600)[0]
    assert "Traceback" not in text, text
    return process.returncode, text


def wait_for_a_chunk(out, client):
    while not any(out.glob("chunks/*.csv")):
        assert client.poll() is None, client.stdout.read()
        time.sleep(0.01)


def a_map(folder):
    walls = np.random.default_rng(0).random((48, 48)) < 0.2
    walls[[0, -1]] = False
    rows = "".join("".join(".@"[wall] for wall in row.tolist()) + "\n" for row in walls)
    problems = "".join(f"0 a.map 48 48 {n % 48} 0 {n // 48 % 48} 47 0\n" for n in range(800))
    write(
        folder, {"a.map": f"height 48\nwidth 48\nmap\n{rows}", "a.scen": f"version 1\n{problems}"}
    )
    return "run map --map a.map --scen a.scen --lanes 1".split()


def a_robot_with_meshes(folder):
    shape = (
        '<collision><origin xyz="0.15 0 0"/><geometry><mesh filename="{}"/></geometry></collision>'
    )
    trimesh.creation.box((0.2, 0.03, 0.03)).export(mesh := folder / "link.stl")
    text = urdf().replace('<link name="fore"/>', f'<link name="fore">{shape.format(mesh)}</link>')
    assert "link.stl" in text
    write(folder, {"arm.urdf": text})
    return "run reach --robot arm.urdf --tip tool --hidden 1 --seeds 100 --max-steps 60".split()


@pytest.mark.slow
@pytest.mark.parametrize("make_task", [a_map, a_robot_with_meshes])
def test_workers_without_the_files_give_one_machines_trials_though_one_is_killed(
    make_task, network
):
    words, folder = make_task(network.folder), network.folder
    code, text = ended(network.cmax(*words, "--devices", 1, "--out", "alone"))
    assert code == 0, text
    network.scheduler()
    doomed = network.worker("doomed")
    client = network.cmax(*words, "--scheduler", ADDRESS, "--out", "shared")
    wait_for_a_chunk(folder / "shared", client)
    doomed.send_signal(signal.SIGSTOP)  # so that it still has seeds when the other one joins
    assert not (folder / "shared/trials.csv").exists()
    network.worker("late")
    stored = len([*folder.glob("shared/chunks/*.csv")])
    while len([*folder.glob("shared/chunks/*.csv")]) == stored and client.poll() is None:
        time.sleep(0.01)
    doomed.kill()
    code, text = ended(client)
    assert code == 0, text
    assert contents(folder / "shared") == contents(folder / "alone")


@pytest.mark.slow
def test_a_frozen_workers_seeds_go_to_another_and_the_client_takes_no_accelerator(network):
    assert ended(network.cmax(*GRID, "--out", "alone"))[0] == 0
    network.scheduler()
    frozen, out = network.worker("stuck"), network.folder / "shared"
    program = (
        "import sys; from cmax_jax._cli.main import main; from cmax_jax._experiments import cluster"
        "\ncluster._SILENCE_SECONDS, cluster._FETCH_SECONDS = 5, 1; sys.exit(main())"
    )
    words = *GRID, "--scheduler", ADDRESS, "--out", out
    # JAX would fail if it tried to start that platform.
    client = network.start(sys.executable, "-c", program, *words, JAX_PLATFORMS="absent")
    wait_for_a_chunk(out, client)
    frozen.send_signal(signal.SIGSTOP)
    assert not (out / "trials.csv").exists()
    network.worker("late")
    code, text = ended(client)
    assert (code, "worker stuck has been silent" in text) == (0, True), text
    assert contents(out) == contents(network.folder / "alone")


@pytest.mark.slow
def test_the_users_own_domain_travels_and_another_version_is_refused(network):
    write(network.folder, {"own.py": OWN_DOMAIN, "goals.txt": "3 -5 8"})
    network.scheduler()
    network.worker("odd", JAX_ENABLE_X64="1")
    words = "own:domain", "--scheduler", ADDRESS
    code, text = ended(network.cmax("run", *words))
    assert (code, "worker odd is refused: JAX_ENABLE_X64 is True there" in text) == (2, True), text
    network.worker("good")
    program = f"""
import cmax_jax as cx, distributed, own
with distributed.Client("{ADDRESS}") as client:
    client.wait_for_workers(2)
    print(cx.run_trials(own.domain(), client=client)["steps"])
"""
    code, text = ended(network.start(sys.executable, "-c", program))
    assert (code, "[3 5 8]" in text, "worker odd is refused" in text) == (0, True, True), text
    code, text = ended(network.cmax("sweep", *words, "--vary", "penalty=1,2"))
    assert (code, text.count("3 of 3")) == (0, 2), text


@pytest.mark.slow
def test_hosts_continue_a_run_whose_first_host_was_stopped_or_killed(network):
    assert ended(network.cmax(*GRID, "--out", "alone"))[0] == 0
    out = network.folder / "shared"
    for stop, cause in (
        (signal.SIGTERM, "was stopped by a signal"),
        (signal.SIGKILL, "ended with"),
    ):
        for chunk in out.glob("chunks/*.csv"):
            chunk.unlink()
        first, second = network.hosts(*GRID, "--out", out)
        wait_for_a_chunk(out, first)
        first.send_signal(stop)
        code, text = ended(second)
        assert (code, f"host 0 {cause}" in text) == (1, True), text
        assert ended(first)[0] == (143 if stop == signal.SIGTERM else -9)
        assert not (out / "trials.csv").exists()
    (code, text), (other_code, other_text) = map(ended, network.hosts(*GRID, "--out", out))
    assert (code, other_code, "Read back" in text, other_text) == (0, 0, True, "")
    assert contents(out) == contents(network.folder / "alone")


def test_the_coordinator_listens_where_the_others_can_reach_it(monkeypatch):
    names = {"localhost": "127.0.0.1", "debian": "127.0.1.1", "node": "192.0.2.1"}
    monkeypatch.setattr(socket, "getaddrinfo", lambda name, *_, **__: [[0, 0, 0, 0, [names[name]]]])
    found = [listening_address(name) for name in ("127.0.0.1", *names)]
    assert found == ["127.0.0.1", "127.0.0.1", "0.0.0.0", "192.0.2.1"]


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/step/memory.max": "max",
            "sys/fs/cgroup/job/memory.max": "1000\n",
        },
        {
            "proc/self/cgroup": "3:cpu:/a\n2:memory:/docker/a",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000",
        },
    ],
)
def test_a_containers_limit_is_the_hosts_memory(files, tmp_path):
    write(tmp_path, files)
    assert (host_memory(tmp_path), host_memory(Path(tmp_path, "none")) > 1e8) == (1000, True)
