"""MJCF through MuJoCo's own loader, given a copy that has its includes inlined and is in UTF-8."""

import contextlib
import dataclasses
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import mujoco
import numpy as np
from numpy.polynomial import Polynomial

from cmax_domains._robots import documents, placing
from cmax_domains._robots.description import (
    LEAST_INERTIA,
    LEAST_MASS,
    STAND_IN,
    Coupling,
    Description,
    Tie,
)
from cmax_domains._robots.documents import Element
from cmax_domains._robots.urdf import warn_of_unchecked

MAX_FILES = 256
KINEMATIC = {
    "fusestatic": "false",  # a tool frame is usually a fixed link
    "discardvisual": "false",
    "balanceinertia": "true",
    "inertiafromgeom": "false",
    "boundmass": str(LEAST_MASS),
    "boundinertia": str(LEAST_INERTIA),
}
_EQUALITY = mujoco.mjtEq
_NOT_KINEMATICS = "keys actuators sensors equalities pairs excludes tendons flexes tuples".split()


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """MuJoCo's errors name the file, and its warnings leave no log in the working folder."""
    config = mujoco.MjLogConfig.get()
    config.logto_file = False
    config.set()
    try:
        yield
    except (ValueError, mujoco.FatalError) as error:
        cause = re.sub(r",? line \d+$", "", " ".join(str(error).split()))
        raise ValueError(f"{path}: {cause}") from error


def load(
    root: Element, path: Path, meshes: bool, compiler: dict[str, str]
) -> tuple[mujoco.MjSpec, list[Path], list[str]]:
    """The model without its looks, the other files that it has, and the meshes that are missing.

    A mesh that is missing, or not wanted, is a `STAND_IN`. `compiler` overrides the file's
    settings, also in the models that it attaches.
    """
    with tempfile.TemporaryDirectory() as folder:
        copier = _Copier(Path(folder), meshes, compiler)
        copy, places = copier.copy(root, path, ())
        try:
            with naming(path):
                spec = mujoco.MjSpec.from_file(str(copy))
        except ValueError as error:
            line = re.search(r"line (\d+)\s*$", str(error.__cause__))
            if line is None or len(copier.copies) > 1 or int(line[1]) > len(places):
                raise
            raise ValueError(
                places[int(line[1]) - 1] + str(error).removeprefix(str(path))
            ) from error
    for element in (*spec.geoms, *spec.sites, *spec.tendons, *spec.meshes, *spec.flexes):
        element.material = ""
    for kind in ("skins", "lights", "materials", "textures"):
        for element in getattr(spec, kind):
            spec.delete(element)
    return spec, copier.files, copier.missing


def describe(root: Element, path: Path, shapes: bool) -> Description:
    """The robot. Without `shapes` it has none, and no mesh is opened."""
    spec, files, missing = load(root, path, shapes, KINEMATIC)
    described = Description(path, spec, files)
    for kind in ("joint", "body"):
        for number, element in enumerate(spec.joints if kind == "joint" else spec.bodies):
            element.name = element.name or f"{kind}_{number}"
    _read_constraints(described)
    skeleton = _skeleton(described)
    described.excluded = {frozenset((pair.bodyname1, pair.bodyname2)) for pair in spec.excludes}
    if unknown := set().union(*described.excluded) - {body.name for body in spec.bodies}:
        raise ValueError(f"{path}: an <exclude> names {min(unknown)!r}, which is no body")
    described.ignored += [f"flex {flex.name!r} is left out" for flex in spec.flexes if shapes]
    paired = {name for pair in spec.pairs for name in (pair.geomname1, pair.geomname2)}
    for kind in _NOT_KINEMATICS:
        for element in getattr(spec, kind):
            spec.delete(element)
    unread = {
        mesh.name
        for mesh in spec.meshes
        if np.array_equal(np.float32(mesh.uservert), np.array(STAND_IN, np.float32))
    }
    lost = ", ".join(dict.fromkeys(missing))
    solid = [g for g in spec.geoms if g.contype or g.conaffinity or g.name in paired]
    # A robot that collides with nothing still has a shape.
    looks = not any(_can_move(geom.parent) for geom in solid)
    if shapes and not looks:
        seen = dict.fromkeys(geom.parent.name for geom in spec.geoms if _can_move(geom.parent))
        felt = {geom.parent.name for geom in solid}
        warn_of_unchecked(path, [name for name in seen if name not in felt])
    for geom in spec.geoms:
        collides = geom.contype or geom.conaffinity or geom.name in paired
        wanted = shapes and (collides or (looks and _can_move(geom.parent)))
        if wanted and geom.meshname in unread:
            described.unread[geom.parent.name] = lost
        if wanted and geom.meshname not in unread:
            geom.contype = 1  # which has MuJoCo compute its hull
        else:
            spec.delete(geom)
    if skeleton is not None:
        with naming(path):
            if skeleton.nkey:
                placing.read_keyframe(described, skeleton)
            carried = placing.carry_loads(described, skeleton)
        described.ties = [tie for tie in described.ties if frozenset(tie.bodies) not in carried]
    used = {geom.meshname for geom in spec.geoms} | {geom.hfieldname for geom in spec.geoms}
    for asset in (*spec.meshes, *spec.hfields):
        if asset.name not in used:
            spec.delete(asset)
    return described


def _skeleton(described: Description) -> mujoco.MjModel | None:
    """`placing.skeleton`, if the file has anything to place."""
    spec = described.spec
    if not (spec.keys or any(each.type == _EQUALITY.mjEQ_WELD for each in spec.equalities)):
        return None
    with naming(described.path):
        try:
            return placing.skeleton(spec)
        except ValueError as error:
            if not spec.keys:
                raise
            cause = " ".join(str(error).split())
    described.ignored.append(f"the keyframes are left out, since MuJoCo refuses them: {cause:.200}")
    for key in spec.keys:
        spec.delete(key)
    return _skeleton(described)


def _can_move(body: Any) -> bool:
    while body is not None and not body.joints:
        body = body.parent
    return body is not None


def _read_constraints(described: Description) -> None:
    spec = described.spec
    for equality in filter(lambda equality: equality.active, spec.equalities):
        ends = equality.name1, equality.name2
        kind = equality.type.name.removeprefix("mjEQ_").lower()
        what = f"the {kind} equality of {' and '.join(map(repr, filter(None, ends)))}"
        if equality.type == _EQUALITY.mjEQ_JOINT and ends[0] not in described.couplings:
            # In displacements from the joints' references, which only the compiled model has.
            described.couplings[ends[0]] = Coupling(ends[1] or None, Polynomial(equality.data[:5]))
        elif equality.type == _EQUALITY.mjEQ_JOINT:
            described.ties.append(Tie(f"{what}, beside another", joints=ends))
        elif equality.type == _EQUALITY.mjEQ_TENDON:
            described.ties += [_tendon_tie(what, spec.tendon(name)) for name in filter(None, ends)]
        elif equality.type in (_EQUALITY.mjEQ_CONNECT, _EQUALITY.mjEQ_WELD):
            on_sites = equality.objtype == mujoco.mjtObj.mjOBJ_SITE
            found = [spec.site(n) if on_sites else spec.body(n or "world") for n in ends]
            if None in found:
                raise ValueError(f"{described.path}: {what} names something that is not there")
            bodies = [end.parent if on_sites else end for end in found]
            if any(body.mocap for body in bodies):
                described.ignored.append(f"{what} only steers the simulation, and is left out")
            else:
                described.ties.append(Tie(what, bodies=tuple(body.name for body in bodies)))
    for tendon in spec.tendons:
        if tendon.limited != mujoco.mjtLimited.mjLIMITED_FALSE and any(tendon.range):
            described.ties.append(_tendon_tie(f"the range of tendon {tendon.name!r}", tendon))


def _tendon_tie(what: str, tendon: Any) -> Tie:
    targets = [wrap.target for wrap in tendon.path if wrap.target is not None] if tendon else []
    joints = tuple(target.name for target in targets if isinstance(target, mujoco.MjsJoint))
    return Tie(what, joints, () if joints else tuple(target.parent.name for target in targets))


@dataclasses.dataclass
class _Copier:
    """Writes each model as one file with an element on each line, and all paths absolute."""

    folder: Path
    meshes: bool
    compiler: dict[str, str]
    files: list[Path] = dataclasses.field(default_factory=list)
    missing: list[str] = dataclasses.field(default_factory=list)
    copies: list[Path] = dataclasses.field(default_factory=list)

    def copy(self, root: Element, path: Path, within: tuple[Path, ...]) -> tuple[Path, list[str]]:
        """The copy of a model, and where each of its lines came from."""
        if path.resolve() in within or len(self.copies) >= MAX_FILES:
            raise ValueError(f"{path} attaches itself, or there are over {MAX_FILES} models")
        self.copies.append(copy := self.folder / f"{len(self.copies)}.xml")
        homes: dict[Element, Path] = {}
        self._inline(root, path.parent, path.parent, homes, {path.resolve()})
        compiler = {k: v for e in root.children("compiler") for k, v in e.attrib.items()}
        for element in root.children("compiler"):
            element.attrib.pop("strippath", None)
        for element, home in homes.items():
            if element.tag == "model" and "file" in element.attrib:
                file = self._found(element, path.parent, home)
                inner, _ = self.copy(documents.read(file), file, (*within, path.resolve()))
                element.set("file", str(inner))
            elif element.tag in ("mesh", "hfield", "flexcomp") and "file" in element.attrib:
                self._place_asset(element, compiler, path.parent, home)
        root.append(Element("compiler", self.compiler))
        lines = list(_lines(root))
        copy.write_text("\n".join(text for text, _ in lines), encoding="utf-8")
        return copy, [place for _, place in lines]

    def _inline(
        self, element: Element, top: Path, home: Path, homes: dict[Element, Path], seen: set[Path]
    ) -> None:
        children = []
        for child in element.children():
            if child.tag != "include":
                homes[child] = home
                self._inline(child, top, home, homes, seen)
                children.append(child)
                continue
            file = self._found(child, top, home)
            if file.resolve() in seen or len(seen) > MAX_FILES:
                raise child.error(
                    f"{file.name} is included twice, or there are over {MAX_FILES} files"
                )
            seen.add(file.resolve())
            self._inline(included := documents.read(file), top, file.parent, homes, seen)
            children += included.children()
        element[:] = children

    def _found(self, element: Element, *folders: Path) -> Path:
        """MuJoCo looks beside the model first, and then beside the file that has the element."""
        name = element.get("file", "").replace("\\", "/")
        for folder in folders:
            if (folder / name).is_file():
                self.files.append(folder / name)
                return folder / name
        raise element.error(f"there is no file {name!r} for <{element.tag}>")

    def _place_asset(
        self, element: Element, compiler: dict[str, str], top: Path, home: Path
    ) -> None:
        name = Path(element.attrib["file"].replace("\\", "/"))
        element.attrib.setdefault("name", name.stem)
        element.set("file", name.name if compiler.get("strippath") == "true" else str(name))
        assets = compiler.get("meshdir", compiler.get("assetdir", ""))
        if self.meshes or element.tag == "flexcomp":
            try:
                element.set("file", str(self._found(element, top / assets, home).absolute()))
                return
            except ValueError:
                if element.tag != "mesh":
                    raise
                self.missing.append(str(name))
        if element.tag == "mesh":
            element.attrib = {
                "name": element.attrib["name"],
                "vertex": " ".join(map(str, STAND_IN)),
            }


def _lines(element: Element) -> Iterator[tuple[str, str]]:
    kept = {k: v for k, v in element.attrib.items() if ":" not in k and k != "xmlns"}
    attributes = "".join(f" {key}={quoteattr(value)}" for key, value in kept.items())
    yield f"<{element.tag}{attributes}>", element.place
    for child in element.children():
        yield from _lines(child)
    yield f"</{element.tag}>", element.place
