"""Troubles strike at seeded moments of a real run, and the fake arm says what it was sent."""

import os
import shutil
import zlib

import numpy as np
import pytest

import cmax_jax as cx
from tests.robot.fake_arms import NAMES, TICK, Killed, Rig
from tests.robot.two_joints import AGENT, IS_WRONG, MOVES, SPEEDS, STRIDE, fresh, readings

pytestmark = pytest.mark.filterwarnings("ignore:the arm could not be")
GOAL = [4 * STRIDE, 0]
KINDS = "action", "topic", "franka"
# `CMAX_TEST_MOMENTS=100` makes a long search of it.
MOMENTS = int(os.environ.get("CMAX_TEST_MOMENTS", 5))


def scene(monkeypatch, kind, random):
    """A wall at j1, which the third move meets at once or on its way, and any controller."""
    face = 2 * STRIDE + random.choice([1e-4, 0.03, 0.08])

    def wall(q, margin=0):
        return face - margin < q[0] < face + 0.04 + margin and abs(q[1]) < 0.07 + margin

    return Rig(
        monkeypatch,
        kind,
        blocked=wall,
        ending=random.choice(["succeeds", "aborts", "waits", "scales"]),
        reflexes=random.random() < 0.7,
        stamps=random.random() < 0.7,
    )


def drive(rig, path, sent):
    """The fault, if the run ended in one."""
    try:
        report = cx.execute(
            AGENT,
            rig.connect(),
            fresh(GOAL),
            checkpoint=path,
            readings=readings(),
            callback=lambda step: sent.append((step.state, step.action)),
            max_steps=40,
        )
    except cx.RobotFault as fault:
        return fault
    assert report.status == cx.Status.GOAL
    assert abs(rig.q[:2] - GOAL).max() < STRIDE
    return None


def bumps(rig, path, sent):
    """For each move that the saved memory has as wrong, whether the wall is in its way."""
    memory = cx.load_memory(path, AGENT, fresh(GOAL))
    return [
        any(rig.blocked(state + share * MOVES[action], 0.02) for share in np.linspace(0, 1, 20))
        for state, action in sent
        if IS_WRONG(memory, state)[action]
    ]


def assert_commands_were_safe(rig):
    assert max(command.length.max() for command in rig.commands) <= STRIDE + 1e-6
    speeds = np.max([command.speed[:2] for command in rig.commands], axis=0)
    assert (speeds <= np.array([*SPEEDS.values()]) + 1e-6).all()


def troubles(name, rig, random):
    """The attributes with which a trouble begins."""
    if name in ("glitch", "wild"):
        size = random.choice([-1, 1]) * random.choice([0.06, 0.13, 0.4, 1.35, 2 * np.pi])
        size = size if name == "glitch" or abs(size) > 0.3 else 10 * size
        return {"offset": size * np.eye(7)[random.integers(2)]}
    return {
        "stale": {"mute": True},
        "frozen": {"frozen": rig.q.copy()},
        "partial": {"missing": NAMES[random.integers(2)]},
        "protective stop": {"halted": True},
        "inactive": {"inactive": True},
        "partial goals": {"partial_goals": False},
        "hung": {"hung": True},
    }[name]


def seconds_of_a_run(monkeypatch, kind, seed, path):
    rig, sent = scene(monkeypatch, kind, np.random.default_rng(seed)), []
    assert drive(rig, path, sent) is None
    assert_commands_were_safe(rig)
    assert bumps(rig, path, sent) == [True]
    return rig.commands[0].time - 1, rig.commands[-1].time - 1


@pytest.fixture(scope="module")
def spans(tmp_path_factory):
    """When a run without trouble sends its first command and its last."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        return {
            (kind, seed): seconds_of_a_run(
                monkeypatch, kind, seed, tmp_path_factory.mktemp("run") / "memory"
            )
            for kind in KINDS
            for seed in range(MOMENTS)
        }


TROUBLES = "glitch,wild,stale,frozen,partial,protective stop,inactive,partial goals,hung".split(",")


@pytest.mark.parametrize(
    ("kind", "trouble"),
    [(k, t) for k in KINDS for t in TROUBLES if (k, t) != ("franka", "partial goals")],
)
def test_no_trouble_causes_an_unsafe_command_or_a_false_bump(
    kind, trouble, spans, monkeypatch, tmp_path
):
    random, faults = np.random.default_rng(zlib.crc32(f"{kind} {trouble}".encode())), 0
    for seed in range(MOMENTS):
        rig = scene(monkeypatch, kind, np.random.default_rng(seed))
        path, sent, well = tmp_path / str(seed), [], {}
        # Half of the troubles end by themselves, while the driver is still looking into them.
        lasts = TICK if trouble == "glitch" else random.choice([random.uniform(0.1, 2.5), 1e6])

        def begin(rig=rig, well=well, lasts=lasts):
            changes = troubles(trouble, rig, random)
            well.update({name: getattr(rig, name) for name in changes})
            vars(rig).update(changes)
            rig.at(lasts, **well)

        rig.call_at(random.uniform(*spans[kind, seed]), begin)
        fault = drive(rig, path, sent)
        assert well, "the trouble never struck"
        assert all(bumps(rig, path, sent)), seed
        faults += fault is not None

        where, commands = rig.q.copy(), len(rig.commands)
        vars(rig).update(well, alarms=[])
        rig.sleep(2)
        if fault and trouble in ("protective stop", "inactive", "partial goals", "hung"):
            assert (rig.goal, rig.in_control, len(rig.commands)) == (None, False, commands)
            assert abs(rig.q - where).max() <= 0.02 * STRIDE or lasts < 1e6, (seed, fault)

        rig.reflex = False  # as a person would, in Desk
        assert drive(rig, path, sent) is None, seed
        assert_commands_were_safe(rig)
        assert all(bumps(rig, path, sent)), seed
    assert faults or trouble == "glitch"


@pytest.mark.parametrize("kind", KINDS)
def test_a_kill_at_any_point_teaches_nothing_false(kind, spans, monkeypatch, tmp_path):
    random, learnt = np.random.default_rng(0), []
    for seed in [*range(MOMENTS)] * 2:
        rig, sent = scene(monkeypatch, kind, np.random.default_rng(seed)), []
        live, left = (tmp_path / f"{len(learnt)} {name}" for name in ("live", "left"))
        live.mkdir(), left.mkdir()

        def kill(rig=rig, live=live, left=left):
            rig.killed = True
            for name in ("memory", "memory.journal"):
                shutil.copy(live / name, left)

        rig.call_at(random.uniform(*spans[kind, seed]), kill)
        with pytest.raises(Killed):
            drive(rig, live / "memory", sent)
        if kind == "franka":  # its control loop ends with the process
            rig.hold()
            rig.in_control, rig.error, rig.reflex = False, None, False
        rig.killed = False
        rig.sleep(2)
        assert drive(rig, left / "memory", sent) is None, seed
        assert_commands_were_safe(rig)
        learnt.append(bumps(rig, left / "memory", sent))
        assert all(learnt[-1]), seed
    assert sum(map(any, learnt)) > len(learnt) / 2
