"""The two ways to watch a film: from a server, or as one page that needs nothing else."""

import contextlib
import html
import io
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import viser

from cmax_jax._viewer.address import Address
from cmax_jax._viewer.shapes import ROLES, Film
from cmax_jax._viewer.stage import Stage

_FRAME_SECONDS, _POLL_SECONDS = 0.2, 0.04
_MOST_FRAMES = 300
"""A longer trial skips moves as it plays, so that it takes a minute at most."""
_NO_NETWORK = (
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src data: blob: 'unsafe-inline' 'unsafe-eval'\">"
)
_PANEL = "position:fixed;bottom:4em;left:0;z-index:9;max-width:16em;background:#fffc;color:#222"


class _Server(viser.ViserServer):
    def request_share_url(self, *_: Any, **__: Any) -> None:
        """Any browser could otherwise have the scene published through viser's relay."""


@contextlib.contextmanager
def _started(address: Address) -> Iterator[viser.ViserServer]:
    with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner however quiet it is
        server = _Server(address.bind, address.port, "cmax view", verbose=False)
    try:
        yield server
    finally:
        with contextlib.redirect_stdout(io.StringIO()):
            server.stop()


def serve(address: Address, news: Callable[[], Film | None], live: bool = False) -> None:
    """Serves until it is interrupted. It keeps asking `news` for a film that replaces the last."""
    with _started(address) as server:
        gui, stage = server.gui, Stage(server)
        gui.configure_theme(show_share_button=False, show_logo=False)
        legend = gui.add_html("Waiting for the first reading")
        slider: Any = gui.add_slider("Move", 0, 1, 1, 0)
        playing = gui.add_checkbox("Follow" if live else "Play", live)
        with gui.add_folder("Show", expand_by_default=False):
            boxes = {role: gui.add_checkbox(role, True, visible=False) for role in ROLES}
        print(f"The viewer is at http://{address.bind}:{server.get_port()}", file=sys.stderr)
        moves, shown, due = 0, None, 0.0
        while True:
            if film := news():
                stage.load(film)
                moves, shown = film.moves, None
                legend.content, slider.max = _legend(film), max(moves, 1)
                for role in _roles(film):
                    boxes[role].visible = True
            if playing.value and live:
                slider.value = moves
            elif playing.value and time.monotonic() > due:
                later = min(slider.value + -(-moves // _MOST_FRAMES), moves)
                slider.value = 0 if slider.value >= moves else later
                due = time.monotonic() + _FRAME_SECONDS
            wanted = min(int(slider.value), moves), [r for r, box in boxes.items() if box.value]
            if wanted != shown:
                stage.show(*(shown := wanted))
            time.sleep(_POLL_SECONDS)


def offline_page(film: Film) -> str:
    """Its policy forbids the browser to fetch anything."""
    with _started(Address(port=0)) as server:  # viser records only what a server sends
        stage = Stage(server)
        stage.load(film)
        stage.show(0)
        recording = server.get_scene_serializer()
        frames = np.linspace(0, film.moves, min(film.moves, _MOST_FRAMES) + 1)
        for frame in frames.round().astype(int).tolist():
            stage.show(frame)
            recording.insert_sleep(_FRAME_SECONDS)
        recording.insert_sleep(5 * _FRAME_SECONDS)  # a rest before it begins again
        page = recording.as_html()
    before, _, after = page.replace("<head>", f"<head>{_NO_NETWORK}", 1).rpartition("</body>")
    return f'{before}<div style="{_PANEL}">{_legend(film)}</div></body>{after}'


def _roles(film: Film) -> list[str]:
    return [r for r in ROLES if any(s.role == r and len(s.poses) for s in film.shapes)]


def _legend(film: Film) -> str:
    rows = "".join(
        f'<br><span style="color:{ROLES[role].colour}">&#9632;</span> {ROLES[role].label}'
        for role in _roles(film)
    )
    title = f"<b>{html.escape(film.title)}</b>"
    return (
        f'<div id="legend" style="font:13px/1.5 sans-serif;margin:0 .8em .6em">{title}{rows}</div>'
    )
