"""A robot in its own process: `child.py FOLDER [FAULT AT]`. It keeps a diary there."""

import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "scripts" / "robots"))
from serve import MoveFailed, serve

MOVES = [[1, 0], [-1, 0], [0, 1], [0, -1]]


class Walker:
    def __init__(self, folder=".", fault=None, at=0):
        self.folder, self.fault, self.moves_left = Path(folder), fault, int(at)
        self.goal = [4, 0]
        self.note(f"pid {os.getpid()}")
        if fault in ("hang", "orphan"):
            output = 3 if fault == "orphan" else subprocess.DEVNULL  # 3 carries the replies
            helper = subprocess.Popen(["sleep", "600"], stdout=output)
            self.note(f"pid {helper.pid}")

    def note(self, text):
        with (self.folder / "diary").open("a") as diary:
            print(text, file=diary)

    def place(self):
        path = self.folder / "place"
        return json.loads(path.read_text()) if path.exists() else [0, 0]

    def due(self, fault):
        return self.fault == fault and self.moves_left == 0

    def observe(self):
        print("a library's chatter")
        if self.due("crash") or self.due("orphan"):
            os._exit(7)
        if self.due("slow") or self.due("hang"):
            time.sleep(1.5 if self.fault == "slow" else 600)
        if self.due("garbage"):
            os.write(3, b"not json\n")
        if self.due("error"):
            raise OSError("encoder unplugged")
        bad = {"nan": [float("nan"), 0], "shape": [1], "text": ["a", "b"]}
        if self.moves_left == 0 and self.fault in bad:
            return bad[self.fault]
        noise = random.Random(str(self.place()))
        return [coordinate + noise.gauss(0, 0.02) for coordinate in self.place()]

    def move(self, action):
        self.note(f"move {action}")
        if self.due("fall"):
            raise MoveFailed
        x, y = map(sum, zip(self.place(), MOVES[action], strict=True))
        if not (x == 2 and abs(y) <= 1):
            (self.folder / "place").write_text(json.dumps([x, y]))
        self.moves_left -= 1
        if self.moves_left == 0 and self.fault in ("SIGINT", "SIGTERM", "SIGKILL"):
            os.kill(os.getppid(), signal.Signals[self.fault])
            time.sleep(0.3)

    def stop(self):
        self.note("stop")


if __name__ == "__main__":
    serve(lambda: Walker(*sys.argv[1:]))
