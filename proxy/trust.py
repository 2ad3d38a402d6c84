"""What a sandbox is given to trust. Loads no cryptography once the files exist, to keep a launch quick."""

import contextlib
import hashlib
import re
from pathlib import Path

from keylease.config.schema import Config
from keylease.errors import StateError
from keylease.text import read_text
from proxy import state

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----\n[^-]+-----END CERTIFICATE-----")


def certificates_in(path: Path) -> bytes:
    """The certificates of a PEM file, and nothing else it holds, such as a key."""
    try:
        return only_certificates(read_text(path, 4 * 2**20).encode(), str(path))
    except ValueError as error:
        raise StateError(f"{path} {error}") from None


def only_certificates(pem: bytes, name: str) -> bytes:
    if found := _CERTIFICATE.findall(pem):
        return b"\n".join(found) + b"\n"
    raise StateError(f"{name} holds no certificate in PEM form")


def ca_certificates(config: Config) -> bytes:
    """Beside a SQLite store there is a copy, so that a run can start before the store is opened."""
    if config.ca:
        return certificates_in(config.ca.cert)
    if config.store or not (config.state_dir / state.DATABASE).exists():
        forget_copy(config)
    if config.store:
        return _from_the_store(config)
    return state.private_file(config.state_dir / "ca.pem", lambda: _from_the_store(config))


def forget_copy(config: Config) -> None:
    with contextlib.suppress(OSError):
        (config.state_dir / "ca.pem").unlink()


def _from_the_store(config: Config) -> bytes:
    from proxy.loop import run_loop
    from proxy.store import open_store

    async def read() -> bytes:
        async with open_store(config) as store:
            return only_certificates(store.keys.ca, "the store")

    return run_loop(read())


def upstream_roots(config: Config) -> bytes:
    import ssl

    import certifi

    files = [Path(ssl.get_default_verify_paths().cafile or certifi.where()), config.upstream.ca_file]
    return b"".join(certificates_in(file) for file in files if file)


def sandbox_bundle(config: Config, ca: bytes) -> bytes:
    """A host that passes through unopened shows its real certificate, so then the real roots are added."""
    return ca + (upstream_roots(config) if any(rule.passthrough for rule in config.egress.allow) else b"")


def kept_truststore(config: Config, bundle: bytes) -> bytes:
    def make() -> bytes:
        from proxy.certificates import java_truststore

        return java_truststore(bundle)

    name = f"truststore-{hashlib.sha256(bundle).hexdigest()[:16]}.p12"
    return state.private_file(config.state_dir / name, make)
