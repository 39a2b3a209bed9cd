"""Real processes on 127.0.0.1. However a run ends, the same command then gives the same files."""

import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from cmax_jax._experiments.hosts import listening_address
from cmax_jax._rollout.sizing import host_memory
from tests.cli.test_run import contents
from tests.robot_files import write

WORDS = "run icy-grid --preset paper --ice 0.8 --seeds 512 --devices 1 --lanes 1".split()


def launch(out, *flags):
    command = [sys.executable, "-m", "cmax_jax", *WORDS, "--out", out, *map(str, flags)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def two_hosts(out, *second):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        flags = "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--hosts", 2, "--host"
    return [launch(out, *flags, 0), launch(out, *flags, 1, *second)]


def ended(processes):
    """The exit codes, and what each printed."""
    try:
        texts = ["".join(process.communicate(timeout=200)) for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [process.returncode for process in processes], texts


def wait_for_a_chunk(out, process):
    while process.poll() is None and not any(out.glob("chunks/*.csv")):
        time.sleep(0.002)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    assert ended([launch(out)])[0] == [0]
    return out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "codes", "message"),
    [
        ("error", [1, 2], "host 1 failed: ice must be"),
        ("killed", [1, -9], "host 1 ended without a word"),
        ("terminated", [143, 1], "host 0 was stopped by a signal"),
        ("alone and killed", [-9], ""),
    ],
)
def test_a_host_that_fails_ends_all_with_its_cause(trouble, codes, message, unbroken, tmp_path):
    hosts = (
        [launch(tmp_path)]
        if len(codes) == 1
        else two_hosts(tmp_path, *["--ice", 2] * (trouble == "error"))
    )
    if trouble != "error":
        wait_for_a_chunk(tmp_path, hosts[0])
        hosts[0].send_signal(signal.SIGTERM) if trouble == "terminated" else hosts[-1].kill()
    found, texts = ended(hosts)
    assert (found, message in texts[codes.index(1) if 1 in codes else 0]) == (codes, True), texts
    assert not any("Traceback" in text for text in texts)
    assert not (tmp_path / "trials.csv").exists()
    found, texts = ended(two_hosts(tmp_path))
    assert (found, "512 of 512" in texts[0], "Success" in texts[1]) == ([0, 0], True, False)
    assert contents(tmp_path) == contents(unbroken)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [16, 24], ids=["host 1 is idle", "host 0 is idle"])
def test_a_host_with_nothing_to_do_waits_for_the_other(missing, unbroken, tmp_path):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    for name in ("trials.csv", f"chunks/{missing:010d}.csv"):
        (tmp_path / name).unlink()
    assert ended(two_hosts(tmp_path))[0] == [0, 0]
    assert contents(tmp_path) == contents(unbroken)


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
