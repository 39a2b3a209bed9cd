"""Running an agent on a robot in real time."""
