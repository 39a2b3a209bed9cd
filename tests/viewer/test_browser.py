"""`make viewer` runs these with real Chromium, in a network that has only loopback."""

import contextlib
import functools
import io
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from PIL import Image

from tests.robot_files import write
from tests.test_docs import ROOT
from tests.viewer.test_films import FILES, Rover, edited

playwright = pytest.importorskip("playwright.sync_api")
if [name for name, link in psutil.net_if_stats().items() if link.isup] != ["lo"]:
    pytest.skip("needs a network namespace with only loopback", allow_module_level=True)

CMAX = sys.executable, "-m", "cmax_jax"
QUIET = """--disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --enable-unsafe-swiftshader""".split()
SCENES = ROOT / "examples" / "scenes"
RUNS = {
    "pushing": "",
    "arm": "",
    "reach": "",
    "motion": "",
    "scene": f"--model {SCENES}/can.xml --world {SCENES}/can_world.xml "
    "--body can --goal 0.25 0 0.025",
}
MARKUP = '<img src=x onerror="document.title=1">'
FADED_IN = """() => [...document.querySelectorAll("canvas")].some(c => c.style.opacity == "1")"""
PATIENCE = 120


def cmax(*words):
    subprocess.run([*CMAX, *map(str, words)], check=True)


@contextlib.contextmanager
def serving(*words):
    """The process, and the address that it printed."""
    command = [*CMAX, *map(str, words)]
    # A shell's background job ignores SIGINT, and would pass that on.
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, cwd=ROOT, preexec_fn=heed
    ) as process:
        try:
            said = (re.search(r"The viewer is at (\S+)", line) for line in process.stderr)
            yield process, next(filter(None, said))[1]
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
        assert chromium, "install Chromium, or set CHROMIUM to its path"
        yield driver.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser):
    """A tab, with the addresses that it `asked` for. It must end without an error."""
    page, errors = browser.new_page(viewport={"width": 800, "height": 400}), []
    page.asked = []
    page.set_default_timeout(1000 * PATIENCE)
    page.on("request", lambda request: page.asked.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda said: errors.extend([said.text] * ("Security Policy" in said.text)))
    yield page
    page.close()
    assert errors == []


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """A run whose map is gone."""
    folder = tmp_path_factory.mktemp("room")
    file = write(folder / "inputs", FILES)
    cmax("run", "map", "--map", file, "--scen", file.with_suffix(".scen"), "--out", folder / "run")
    shutil.rmtree(file.parent)
    return folder / "run"


def picture(page, unlike=None, like=None):
    """The middle of the canvas, clear of any panel, once it is steady and as wanted."""
    until, before = time.monotonic() + PATIENCE, None
    while time.monotonic() < until:
        shot = page.screenshot(clip={"x": 315, "y": 90, "width": 130, "height": 230})
        now = np.array(Image.open(io.BytesIO(shot)).convert("RGB"), int)
        new = unlike is None or differ(now, unlike)
        if like is not None:  # not exactly like it, since viser lowers its resolution when slow
            new &= np.abs(now - like).sum() < np.abs(now - unlike).sum() / 2
        if before is not None and now.std() > 5 and new and not differ(now, before):
            return now
        before = now
        page.wait_for_timeout(500)
    pytest.fail("the picture never became as wanted")


def differ(a, b):
    return (np.abs(a - b).max(axis=2) > 30).sum() > 50


def slide(page, share):
    """Drags the slider to its start (0) or its end (1). The offline page then pauses."""
    box = page.locator(".mantine-Slider-root").bounding_box()
    page.mouse.move(box["x"] + abs(share - 0.03) * box["width"], y := box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + share * box["width"], y)
    page.wait_for_timeout(500)
    page.mouse.up()


def check_slider(page):
    page.wait_for_function(FADED_IN)
    slide(page, 0)
    start = picture(page)
    slide(page, 1)
    end = picture(page, unlike=start)
    slide(page, 0)
    picture(page, unlike=end, like=start)


def check_offline(page, file):
    page.goto(file.as_uri())
    check_slider(page)
    assert [url for url in page.asked if not url.startswith(("data:", "blob:"))] == [file.as_uri()]


def test_the_served_page_follows_its_slider_and_only_this_machine_can_reach_it(room, page):
    with serving("view", room, "--port", 0) as (process, address):
        sockets = psutil.Process(process.pid).net_connections()
        assert [s.laddr.ip for s in sockets if s.status == "LISTEN"] == ["127.0.0.1"]
        page.goto(address)
        assert "map: cmax, seed 0: goal after" in page.locator("#legend").inner_text()
        check_slider(page)
        whole = picture(page)
        page.get_by_text("Show", exact=True).click()
        page.get_by_label("real", exact=True).click()
        picture(page, unlike=whole)
        assert all(url.startswith((address, "data:", "blob:")) for url in page.asked)
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0


def test_the_offline_page_of_a_replayed_seed_follows_its_slider(room, page, tmp_path):
    cmax("view", room, "--seed", 1, "--html", tmp_path / "page.html")
    check_offline(page, tmp_path / "page.html")
    assert "seed 1" in page.locator("#legend").inner_text()


def test_a_title_that_looks_like_markup_is_shown_as_text(room, page, tmp_path):
    edited(folder := shutil.copytree(room, tmp_path / "run"), title=MARKUP)
    cmax("view", folder, "--html", tmp_path / "page.html")
    with serving("view", folder, "--port", 0) as (_, address):
        for url in (address, (tmp_path / "page.html").as_uri()):
            page.goto(url)
            assert MARKUP in page.locator("#legend").inner_text()
            assert page.locator("#legend img").count() == 0


class Waiting(Rover):
    """Holds its third move until a file appears."""

    def __init__(self, gate):
        super().__init__()
        self.gate = gate

    def move(self, action, target):
        while len(self.visited) == 3 and not os.path.exists(self.gate):
            time.sleep(0.1)
        super().move(action, target)


def test_a_drive_is_shown_live_and_goes_on_while_its_viewer_is_frozen(page, tmp_path):
    task = "map", "--map", write(tmp_path, FILES), "--start", 0, 0, "--goal", "[6, 0]"
    options = json.dumps({"gate": str(tmp_path / "gate")})
    robot = "--adapter", f"{__name__}:Waiting", "--adapter-options", options, "--timeout", 600
    with serving("drive", *task, *robot, "--view", "--view-port", 0) as (process, address):
        page.goto(address)
        page.get_by_text("Driving: 2 moves").wait_for()
        picture(page)
        (viewer,) = psutil.Process(process.pid).children()
        assert viewer.nice() == 19
        viewer.suspend()
        (tmp_path / "gate").touch()
        assert process.wait(PATIENCE) == 0
        assert not viewer.is_running()


@pytest.mark.parametrize("name", RUNS)
def test_each_domain_plays(name, page, tmp_path):
    cmax("run", name, *shlex.split(RUNS[name]), "--seeds", 4, "--devices", 1, "--out", tmp_path)
    cmax("view", tmp_path, "--html", tmp_path / "page.html")
    check_offline(page, tmp_path / "page.html")
