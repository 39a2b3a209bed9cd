"""The robot's side of the JSON-lines protocol. It needs only the standard library: copy it.

It is installed as the module `cmax_robot`.
"""

import json
import os
import sys
from collections.abc import Callable
from typing import Any


class MoveFailed(Exception):
    """Raised by a robot's `move` to say that it ended the episode badly."""


def serve(make_robot: Callable[[], Any]) -> None:
    """Answers requests with a robot that has `observe`, `move`, `stop` and perhaps `goal`.

    If it has `wants_targets = True`, its `move` gets the state that the model predicts too.
    """
    # Whatever the robot's libraries print goes to standard error, and not into the protocol.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def send(**message: Any) -> None:
        print(json.dumps(message, default=lambda array: array.tolist()), file=replies, flush=True)

    robot = make_robot()
    try:
        targets = getattr(robot, "wants_targets", False) is True
        send(protocol=1, goal=getattr(robot, "goal", None), targets=targets)
        for request in map(json.loads, sys.stdin):
            try:
                if request["request"] == "observe":
                    send(id=request["id"], state=robot.observe())
                    continue
                if request["request"] == "move":
                    robot.move(*[request[key] for key in ("action", "target") if key in request])
                else:
                    robot.stop()
                send(id=request["id"])
            except Exception as error:
                kind = type(error).__name__  # by name, so that the library's own class does too
                if request["request"] == "move" and kind == MoveFailed.__name__:
                    send(id=request["id"], failed=True)
                else:
                    send(id=request["id"], error=f"{kind}: {error}")
    finally:
        robot.stop()  # the input ends if the driver dies
