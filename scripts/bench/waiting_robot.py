"""A robot on a line that measures its own waits, from sending a reading to getting a move.

Every tenth move forward is refused once. The waits go to the file that it is given.
"""

import json
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    position, refused, sent, waits = 0, -1, 0.0, []
    print(json.dumps({"protocol": 1}), flush=True)
    for line in sys.stdin:
        arrived, request = time.perf_counter(), json.loads(line)
        reply = {"id": request["id"], "state": position}
        if request["request"] == "move":
            waits.append(arrived - sent)
            time.sleep(0.01)
            blocked = position % 10 == 9 and position != refused
            refused, position = (position, position) if blocked else (refused, position + 1)
        elif request["request"] == "stop":
            Path(sys.argv[1]).write_text(json.dumps(waits))
        text, sent = json.dumps(reply), time.perf_counter()
        print(text, flush=True)
