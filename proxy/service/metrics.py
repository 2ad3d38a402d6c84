"""Prometheus metrics, added up over the workers. Every label is a code of ours or a provider's name."""

import time

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess

from addons.call import Observer
from keylease.audit import AuditRecord

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


def _counter(name: str, about: str, *labels: str) -> Counter:
    return Counter(f"keylease_{name}", about, labels, registry=None)


def _histogram(name: str, about: str) -> Histogram:
    return Histogram(f"keylease_{name}_seconds", about, ["provider"], registry=None, buckets=_SECONDS)


class Metrics(Observer):
    def __init__(self) -> None:
        self._decisions = _counter("decisions", "Requests decided.", "provider", "decision", "reason")
        self._mints = _counter("mints", "Leases minted.", "provider", "result")
        self._responses = _counter("upstream_responses", "Upstream responses.", "provider", "status")
        self._errors = _counter("errors", "Failures of keylease, its store or an upstream.", "code")
        self._deciding = _histogram("decision", "From a request's head to its stored decision.")
        self._minting = _histogram("mint", "Minting a lease.")
        self._answering = _histogram("response", "From a request's head to the upstream's response head.")

    def decided(self, record: AuditRecord) -> None:
        self._decisions.labels(record.provider or "", record.decision, record.reason).inc()
        self._deciding.labels(record.provider or "").observe(time.time() - record.time)

    def minted(self, provider: str, has_succeeded: bool, seconds: float) -> None:
        self._mints.labels(provider, "ok" if has_succeeded else "failed").inc()
        self._minting.labels(provider).observe(seconds)

    def answered(self, record: AuditRecord) -> None:
        self._responses.labels(record.provider or "", f"{(record.status or 0) // 100}xx").inc()
        self._answering.labels(record.provider or "").observe(time.time() - record.time)

    def failed(self, code: str) -> None:
        self._errors.labels(code).inc()


def exposition() -> bytes:
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry)
