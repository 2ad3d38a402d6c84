"""Finding what must stay out of sight in the folders that a sandbox is given."""

import errno
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from keylease.config.schema import DATABASE
from keylease.errors import SandboxError

_MAX_ENTRIES = 2_000_000
# Nothing can be mounted at a path of over 4,096 bytes, though a command can walk down to one.
_MAX_FOLDER_PATH = 3500
_ENV_FILE = re.compile(r"(\.envrc|.*\.env|\.env[._~-].*)", re.IGNORECASE | re.DOTALL)
_SAMPLE = re.compile(r"\.(example|sample|template|dist)\Z", re.IGNORECASE)
# For when the home folder itself is shared, as it is for a run started there.
_IN_HOME = (
    ".aws .azure .docker .git-credentials .gnupg .kube .netrc .npmrc .pgpass .pypirc .ssh .vault-token "
    ".bash_history .zsh_history .config/gcloud .config/gh .local/share/keyrings"
)


def credential_stores() -> list[Path]:
    return [path for name in _IN_HOME.split() if os.path.lexists(path := Path.home() / name)]


def scan(folders: Iterable[Path], named: Iterable[Path]) -> Iterator[Path]:
    """.env files, sockets, pipes, hard links to named files, state folders, and what can't be searched."""
    linked = {(s.st_dev, s.st_ino) for s in map(os.stat, filter(os.path.isfile, named)) if s.st_nlink > 1}
    waiting, seen = [str(folder) for folder in folders if folder.is_dir()], 0
    while waiting:
        folder = waiting.pop()
        entries = _entries(folder)
        if entries is None or any(entry.name == DATABASE for entry in entries):  # some other config's state
            yield Path(folder)
            continue
        seen += len(entries)
        if seen > _MAX_ENTRIES:
            raise SandboxError(
                f"the shared folders hold over {_MAX_ENTRIES} files, too many to search for secrets; "
                "start from a smaller folder"
            )
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                waiting.append(entry.path)
            elif _is_private(entry, linked):
                yield Path(entry.path)


def _entries(folder: str) -> list[os.DirEntry[str]] | None:
    """None if a file in there could not be hidden. An earlier command may have arranged that."""
    if len(os.fsencode(folder)) > _MAX_FOLDER_PATH:
        return None
    try:
        return list(os.scandir(folder)) if os.access(folder, os.X_OK) else None
    except OSError:
        return None


def exists(path: Path) -> bool:
    """Never takes "can't tell" for "no": a command can close a folder, and open it again in its next run."""
    try:
        path.stat()
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            return False
        raise SandboxError(
            f"{path} must be hidden, but can't be reached ({error.strerror}). Restore access to it, "
            "or keep it out of --write"
        ) from None
    return True


def _is_private(entry: os.DirEntry[str], linked: set[tuple[int, int]]) -> bool:
    if _ENV_FILE.fullmatch(entry.name) and not _SAMPLE.search(entry.name):
        return not os.path.isdir(entry.path)  # `.env` is also a common name for a virtualenv
    if not entry.is_file(follow_symlinks=False):
        return not entry.is_symlink()
    return any(entry.inode() == inode and entry.stat().st_dev == device for device, inode in linked)
