"""Nested dicts of arrays, numbers and text in a versioned HDF5 file, with no pickle."""

import contextlib
import errno
import glob
import hashlib
import io
import os
import stat
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from pmrqmc_core.storage.migrate import migrate

FORMAT_VERSION = 4
Tree = dict[str, Any]


def write_archive(path: Path, kind: str, tree: Tree) -> None:
    """Replace the file in one step, so that a crash leaves either the old one or the new one."""
    if is_special(path):
        raise OSError(errno.EINVAL, "Not a regular file", str(path))
    image = _image(kind, tree)
    path = path.resolve()
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(temporary, "xb") as stream:
            _copy_permissions(path, stream.fileno())
            stream.write(image)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    _sync_folder(path.parent)


def is_special(path: Path) -> bool:
    """Whether a FIFO, a device or a socket is at this path."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _image(kind: str, tree: Tree) -> bytes:
    """Build the file in memory: h5py 3.10 crashes the interpreter if one of its writes fails."""
    import h5py

    stream = io.BytesIO()
    # From this version on, HDF5 keeps checksums of its own structure.
    with h5py.File(stream, "w", libver=("v110", "v110")) as file:
        file.attrs["kind"] = np.bytes_(f"pmrqmc {kind}")
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["sha256"] = np.bytes_(_digest(tree))
        _write(file, tree)
    return stream.getvalue()


def _copy_permissions(path: Path, descriptor: int) -> None:
    """Pass on an old file's group, owner and mode, as far as this user and file system may."""
    if os.name != "posix" or not path.is_file():
        return
    old = path.stat()
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    """Make the renaming outlast a power cut. Windows and some network file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_leftovers(path: Path) -> None:
    """Remove the half-written files of processes that were killed while they wrote ``path``."""
    path = path.resolve()
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError):
            leftover.unlink()


def read_archive(path: Path, kind: str) -> Tree:
    """Raise ValueError, naming the file, unless it is whole and of this kind and a known format."""
    import h5py

    with open(path, "rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                found = bytes(file.attrs["kind"]).decode()
                version, digest = int(file.attrs["format_version"]), bytes(file.attrs["sha256"])
                readable = found == f"pmrqmc {kind}" and 1 <= version <= FORMAT_VERSION
                tree = _read(file) if readable else {}
        except Exception as error:  # h5py has many ways to report a broken file
            raise ValueError(f"{path} is damaged, or is not a pmrqmc {kind} ({error}).") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pmrqmc_plugin to read it."
        )
    if found != f"pmrqmc {kind}":
        raise ValueError(f"{path} holds a {found}, not a pmrqmc {kind}.")
    if _digest(tree).encode() != digest:
        raise ValueError(f"{path} is damaged: its contents do not match their checksum.")
    migrate(tree, kind, version)
    return tree


def in_order(numbered: Tree) -> list[Any]:
    """Return the entries "0", "1", … of a tree."""
    return [numbered[str(k)] for k in range(len(numbered))]


def _stored(value: Any) -> Any:
    return np.asarray(np.bytes_(value.encode() or b"\0") if isinstance(value, str) else value)


def _write(group: Any, tree: Tree) -> None:
    for name, value in tree.items():
        if isinstance(value, dict):
            _write(group.create_group(name), value)
        else:
            group.create_dataset(name, data=_stored(value))


def _read(group: Any) -> Tree:
    """Return text as ``str``, and everything else as an array, of no dimensions for a number."""
    tree: Tree = {}
    for name, item in group.items():
        if hasattr(item, "items"):
            tree[name] = _read(item)
        else:
            value = np.asarray(item[()])
            tree[name] = value.item().decode() if value.dtype.kind == "S" else value
    return tree


def _digest(tree: Tree) -> str:
    digest = hashlib.sha256()
    for name, value in sorted(tree.items()):
        if isinstance(value, dict):
            digest.update(f"{name}/{_digest(value)}".encode())
        else:
            array = _stored(value)
            digest.update(f"{name}:{array.dtype.str}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
