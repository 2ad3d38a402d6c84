"""What a sandbox is given to trust. Loads no cryptography once the files exist, to keep a launch quick."""

import hashlib
import re
from pathlib import Path

from keylease.config.schema import Config
from keylease.errors import StateError
from keylease.text import read_text
from proxy.state import private_file

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----\n[^-]+-----END CERTIFICATE-----")


def own_ca(config: Config) -> bytes:
    """keylease's CA key and certificate, in one file so that the two can't come from different runs."""

    def make() -> bytes:
        from proxy.certificates import new_authority

        return new_authority("keylease sandbox CA").pem()

    return private_file(config.state_dir / "ca-key.pem", make)


def certificates_in(path: Path) -> bytes:
    """The certificates of a PEM file, and nothing else it holds, such as a key."""
    try:
        return _only_certificates(read_text(path, 4 * 2**20).encode(), str(path))
    except ValueError as error:
        raise StateError(f"{path} {error}") from None


def ca_certificates(config: Config) -> bytes:
    if config.ca:
        return certificates_in(config.ca.cert)
    return _only_certificates(own_ca(config), str(config.state_dir / "ca-key.pem"))


def upstream_roots(config: Config) -> bytes:
    import ssl

    import certifi

    files = [Path(ssl.get_default_verify_paths().cafile or certifi.where()), config.upstream.ca_file]
    return b"".join(certificates_in(file) for file in files if file)


def sandbox_bundle(config: Config) -> bytes:
    """A host that passes through unopened shows its real certificate, so then the real roots are added."""
    is_any_unopened = any(rule.passthrough for rule in config.egress.allow)
    return ca_certificates(config) + (upstream_roots(config) if is_any_unopened else b"")


def java_truststore(config: Config, bundle: bytes) -> bytes:
    def make() -> bytes:
        from proxy.certificates import java_truststore

        return java_truststore(bundle)

    return private_file(config.state_dir / f"truststore-{hashlib.sha256(bundle).hexdigest()[:16]}.p12", make)


def _only_certificates(pem: bytes, name: str) -> bytes:
    if found := _CERTIFICATE.findall(pem):
        return b"\n".join(found) + b"\n"
    raise StateError(f"{name} holds no certificate in PEM form")
