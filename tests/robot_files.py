"""Small robots for the tests. Each has links of 0.4 and 0.3 m, on a shoulder 0.2 m high."""

import numpy as np

WIDE = 'lower="-1.5" upper="1.5"'


def joint(name, kind, parent, child, xyz="0 0 0", inner=""):
    ends = f'<parent link="{parent}"/><child link="{child}"/>'
    place = f'<origin xyz="{xyz}"/><axis xyz="0 1 0"/>'
    return f'<joint name="{name}" type="{kind}">{ends}{place}{inner}</joint>'


def urdf(elbow=f"<limit {WIDE}/>", shoulder=f"<limit {WIDE}/>", more="", head=""):
    """With a joint on each of the lines 3 to 5, and `more` on line 6."""
    links = "".join(f'<link name="{name}"/>' for name in ("base", "upper", "fore", "tool"))
    lines = [
        f'<robot name="test" {head}>',
        links,
        joint("shoulder", "revolute", "base", "upper", "0 0 0.2", shoulder),
        joint("elbow", "revolute", "upper", "fore", "0.4 0 0", elbow),
        joint("mount", "fixed", "fore", "tool", "0.3 0 0"),
        more,
        "</robot>",
    ]
    return "\n".join(lines)


def links(end='<body name="tool" pos="0.3 0 0"/>', fore="fore", elbow='range="-90 90"'):
    rod = '<geom type="capsule" size="0.02" fromto="0.05 0 0 0.27 0 0"/>'
    return f"""<body name="upper" pos="0 0 0.2">
        <joint name="shoulder" axis="0 1 0" range="-90 90"/>{rod}
        <body name="{fore}" pos="0.4 0 0">
        <joint name="elbow" axis="0 1 0" {elbow}/>{rod}{end}</body></body>"""


def mjcf(world=None, more=""):
    return f"<mujoco>{more}<worldbody>{world or links()}</worldbody></mujoco>"


def tip_at(shoulder, elbow):
    point = 0.4 * np.exp(-1j * shoulder) + 0.3 * np.exp(-1j * (shoulder + elbow))
    return np.array([point.real, 0, 0.2 + point.imag])


def write(folder, files, encoding="utf-8"):
    """Returns the first file."""
    files = {"robot.xml": files} if isinstance(files, str) else files
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode(encoding))
    return folder / next(iter(files))
