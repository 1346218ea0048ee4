"""The results folder. A run replaces and removes only the files that its manifest says that a run wrote."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterable
from pathlib import Path

from caremarket.errors import InputError, listing
from caremarket.files import PARTIAL, write_atomically

MANIFEST = ".caremarket.json"
_KEPT = "fits/kept/"


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def fit_file(model: str) -> str:
    """A file name that is safe, and distinct also where names ignore case."""
    safe = re.sub(r"[^a-z0-9_-]", "_", model.lower())[:60]
    return f"fits/{safe}.zip" if safe == model else f"fits/{safe}-{digest_of(model.encode())[:8]}.zip"


def kept_file(name: str) -> str:
    return fit_file(name).replace("fits/", _KEPT)


class Folder:
    """The manifest lists the hashes that each file may have. It learns of a file before the file is written, so a run
    that is killed between the two still knows its own work, while a file that the user edited is no longer its own."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if any(
            place.exists() and not place.is_dir() for place in (path, *path.parents, path / "tables", path / "fits")
        ):
            raise InputError(f"A file is in the way of the folder {path}. Choose another with --out.")
        self.known: dict[str, list[str]] = {}
        self.written: set[str] = set()
        if (path / MANIFEST).exists():
            try:
                self.known = dict(json.loads((path / MANIFEST).read_text(encoding="utf-8"))["files"])
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{path / MANIFEST} is damaged. Choose another folder with --out.") from None

    def _is_own(self, name: str) -> bool:
        file = self.path / name
        return file.is_file() and not file.is_symlink() and digest_of(file.read_bytes()) in self.known.get(name, ())

    def _is_foreign(self, name: str) -> bool:
        file = self.path / name
        if name.startswith("fits/") and name in self.known:
            return False  # nobody edits a saved fit, so a changed one is damaged, and is made again
        return (file.exists() or file.is_symlink()) and not self._is_own(name)

    def require_free(self, names: Iterable[str]) -> None:
        if foreign := [name for name in names if self._is_foreign(name)]:
            raise InputError(
                f"{self.path} holds {listing(foreign)}, which caremarket did not write, or which was edited since. "
                "Move that away, or choose another folder with --out."
            )

    def _save_manifest(self) -> None:
        write_atomically(
            self.path / MANIFEST, json.dumps({"format": 1, "files": self.known}, indent=1, sort_keys=True).encode()
        )

    def write(self, files: dict[str, bytes]) -> None:
        """All the files are on disk before any replaces an earlier one, so a full disk changes nothing."""
        self.require_free(files)
        staged = {name: (self.path / name).with_name(f".{Path(name).name}{PARTIAL}") for name in files}
        try:
            for name, content in files.items():
                write_atomically(staged[name], content)
                self.known[name] = [*self.known.get(name, ()), digest_of(content)]
            self._save_manifest()
            for name, content in files.items():
                staged[name].replace(self.path / name)
                self.known[name] = [digest_of(content)]
        finally:
            for partial in staged.values():
                partial.unlink(missing_ok=True)
        self.written |= set(files)

    def holds(self, name: str, digest: str) -> bool:
        """Whether a run wrote this very file, and it is unchanged."""
        return self.known.get(name) == [digest] and self._is_own(name)

    def keep(self, *names: str) -> None:
        """Count these files of an earlier run as this one's."""
        self.written |= set(names)

    def remove(self, name: str) -> None:
        """Remove a file, if a run wrote it."""
        if self._is_own(name):
            (self.path / name).unlink()

    def finish(self) -> None:
        """Remove the tables of earlier runs that this one did not write, and what a killed run left. Fits stay."""
        stale = [name for name in self.known if name not in self.written]
        for name in [name for name in stale if name.startswith(_KEPT) or not name.startswith("fits/")]:
            if self._is_own(name) and (self.path / name).resolve().is_relative_to(self.path.resolve()):
                (self.path / name).unlink()
            del self.known[name]
        for folder in {self.path, *((self.path / name).parent for name in self.written), self.path / "fits"}:
            for partial in folder.glob(f".*{PARTIAL}"):
                partial.unlink()
        self._save_manifest()
