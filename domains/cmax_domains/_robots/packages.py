"""Where `package://` and `$(find …)` lead."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from cmax_domains._robots import documents


@dataclasses.dataclass(frozen=True)
class Packages:
    """Looks in the folders that the user named, then round the robot's file, then as ROS does."""

    file: Path
    named: Sequence[Path] = ()

    def __post_init__(self) -> None:
        for folder in self.named:
            if not Path(folder).is_dir():
                raise ValueError(f"packages must name a folder, got {folder}")

    def folder(self, package: str) -> Path | None:
        """A package's folder."""
        for root in self._roots():
            if root.name == package or _declared_name(root) == package:
                return root
            for inside in (root / package, root / "share" / package, root / "src" / package):
                if os.path.isdir(inside):
                    return inside
        manifests = (m for root in self.named for m in sorted(Path(root).rglob("package.xml")))
        return next((m.parent for m in manifests if _declared_name(m.parent) == package), None)

    def locate(self, address: str) -> Path | None:
        """The file that a URDF names, if it is there."""
        address = address.strip().replace("\\", "/").removeprefix("file://")
        found = re.fullmatch(r"(?:(?:package|model)://([^/]*)|\$\(find ([^)]*)\))/+(.*)", address)
        if found:
            folder = self.folder((found[1] or found[2] or "").strip())
            # A download is often in a folder of another name than its package.
            roots = [folder] if folder else [*self.named, *self.file.absolute().parents[:2]]
            choices = [Path(root) / found[3] for root in roots]
        else:
            choices = [self.file.parent / address]
        return next((choice for choice in choices if os.path.isfile(choice)), None)

    def _roots(self) -> Iterator[Path]:
        yield from (Path(folder).absolute() for folder in self.named)
        yield from self.file.resolve().parents
        for variable in ("ROS_PACKAGE_PATH", "AMENT_PREFIX_PATH"):
            yield from map(Path, filter(None, os.environ.get(variable, "").split(os.pathsep)))


def _declared_name(folder: Path) -> str | None:
    with contextlib.suppress(OSError, ValueError):
        return (documents.read(folder / "package.xml").findtext("name") or "").strip()
    return None
