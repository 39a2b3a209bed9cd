"""A simulated Franka on 127.0.0.1 that speaks libfranka's protocol, from the `franky-sim` package.

A joint's name on standard input locks that joint. `path` prints the commanded and the true
positions at every fifth step since the last `path`. The end of the input ends the simulation.
"""

import collections
import itertools
import select
import sys
import threading

from franky_sim import SimulationServer
from franky_sim.mujoco_simulator import MujocoSimulator

if __name__ == "__main__":
    path = collections.deque[list[list[float]]](maxlen=10_000)
    with MujocoSimulator() as simulator:
        robot = simulator.add_robot()
        with SimulationServer(simulator, ["127.0.0.1"]) as server:

            def obey() -> None:
                """Follows the orders on standard input."""
                for order in map(str.strip, sys.stdin):
                    if order == "path":
                        print([path.popleft() for _ in range(len(path))], flush=True)
                    else:
                        joint = simulator.model.joint(f"robot0_{order}")
                        joint.armature[:], joint.damping[:] = 1e6, 1e8

            (listener := threading.Thread(target=obey, daemon=True)).start()
            print("ready", flush=True)
            for step in itertools.takewhile(lambda _: listener.is_alive(), itertools.count()):
                server.run_once()
                # A real Franka's client runs in real time. On a busy machine, wait for its command.
                if (link := server.robot_servers[0]).current_motion_id:
                    select.select([link._FrankaServer__udp_socket], [], [], 0.1)
                if step % 5 == 0:
                    path.append([[*map(float, at)] for at in (robot.state.q_d, robot.state.q)])
