"""Finding what must stay out of sight in the folders that a sandbox is given."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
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
    ".bash_history .zsh_history .config/containers .config/gcloud .config/gh .local/share/keyrings"
)


def credential_stores() -> list[Path]:
    home = Path(os.path.expanduser("~"))
    return [home / name for name in _IN_HOME.split() if os.path.lexists(home / name)]


def scan(shares: Collection[Path], named: Iterable[Path]) -> Iterator[Path]:
    """.env files, sockets, pipes, other names of named paths, state folders, and what can't be searched."""
    # A hard link, or the source of a bind mount, as Compose makes one for each secret.
    known = {(each.st_dev, each.st_ino) for each in map(os.stat, filter(os.path.exists, named))}
    inodes = {inode for _, inode in known}
    for share in shares:
        found = share.stat()
        if (found.st_dev, found.st_ino) in known or (share.is_file() and _is_env(share.name)):
            yield share
    waiting, seen = [str(share) for share in shares if share.is_dir()], 0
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
            if entry.inode() in inodes and (entry.stat(follow_symlinks=False).st_dev, entry.inode()) in known:
                yield Path(entry.path)
            elif entry.is_dir(follow_symlinks=False):
                waiting.append(entry.path)
            elif _is_private(entry):
                yield Path(entry.path)


def _entries(folder: str) -> list[os.DirEntry[str]] | None:
    """None if a file in there could not be hidden. An earlier command may have arranged that."""
    if len(os.fsencode(folder)) > _MAX_FOLDER_PATH:
        return None
    try:
        return list(os.scandir(folder)) if os.access(folder, os.X_OK) else None
    except OSError:
        return None


def _is_private(entry: os.DirEntry[str]) -> bool:
    is_env = _is_env(entry.name)
    if entry.is_symlink():  # `.env` is also a common name for a virtualenv
        return is_env and os.path.isfile(entry.path)
    return is_env or not entry.is_file(follow_symlinks=False)


def _is_env(name: str) -> bool:
    return bool(_ENV_FILE.fullmatch(name) and not _SAMPLE.search(name))
