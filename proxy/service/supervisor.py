"""The parent process. It has no thread and serves no request, so it can fork a worker at any time."""

import contextlib
import os
import signal
import socket
import tempfile
import time
from ipaddress import ip_address

import structlog

from keylease.config.service import Service
from keylease.errors import KeyleaseError, describe
from keylease.policy.hosts import Endpoint
from proxy.loop import allow_many_connections, run_loop
from proxy.service.config_watch import ConfigWatch

log = structlog.get_logger()

_SIGNALS = {signal.SIGCHLD, signal.SIGHUP, signal.SIGINT, signal.SIGTERM}
_TICK = 1.0


def serve(watch: ConfigWatch, settings: Service) -> None:
    # Before the start-up's threads. One of those can outlast its join, and a signal to it would be fatal.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    # Metrics are mapped from files here. On a full disk, touching one would kill the process.
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="keylease-", dir=memory) as folder:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder  # read when the library is imported
        allow_many_connections()
        _Supervisor(watch, settings).run()


class _Supervisor:
    def __init__(self, watch: ConfigWatch, settings: Service) -> None:
        from proxy.service import metrics, worker

        self._watch, self._settings = watch, settings
        tls = run_loop(worker.prepare(watch.config))
        # One socket for each worker, so that the kernel spreads connections evenly. They stay open here,
        # so a connection for a worker that has died waits for its replacement.
        self._listeners = _bind(settings.listen, settings.workers)
        self._control = _bind(settings.control, 1)[0] if settings.control else None
        lifeline, self._lifeline = os.pipe()
        self._shared = worker.Shared(settings, watch.path, self._control, tls, lifeline)
        self._metrics = metrics.Metrics()
        self._work, self._count_as = worker.work, metrics.count_as
        self._pids: dict[int, int] = {}

    def run(self) -> None:
        self._announce()
        next_tick = 0.0
        while True:
            if time.monotonic() >= next_tick:
                next_tick = time.monotonic() + _TICK
                self._start_missing()
                self._reload(force=False)
            received = signal.sigtimedwait(_SIGNALS, max(0, next_tick - time.monotonic()))
            for pid, status in self._reap():
                log.error("worker_died", pid=pid, status=status)
                self._metrics.failed("worker_died")
            if received and received.si_signo == signal.SIGHUP:
                self._reload(force=True)
            elif received and received.si_signo != signal.SIGCHLD:
                return self._drain()

    def _announce(self) -> None:
        listen = Endpoint(*self._listeners[0].getsockname()[:2])
        control = self._control and Endpoint(*self._control.getsockname()[:2])
        log.info(
            "listening", proxy=str(listen), control=control and str(control), workers=len(self._listeners)
        )
        if control and not self._shared.tls and not ip_address(control.host).is_loopback:
            log.warning(
                "control_without_tls", hint="API keys cross the network in clear; set service.control_tls"
            )

    def _start_missing(self) -> None:
        for slot in sorted(set(range(len(self._listeners))) - set(self._pids.values())):
            pid = os.fork()
            if pid == 0:
                self._become_worker(slot)
            self._pids[pid] = slot
            log.info("worker_started", pid=pid)

    def _become_worker(self, slot: int) -> None:
        status = 1
        try:
            os.close(self._lifeline)
            for other in (*self._listeners[:slot], *self._listeners[slot + 1 :]):
                other.close()
            self._count_as(slot)
            run_loop(self._work(self._shared, self._watch.config, self._listeners[slot], is_first=slot == 0))
            status = 0
        except Exception as error:
            log.error("worker_failed", cause=describe(error))
        finally:
            os._exit(status)

    def _reap(self) -> list[tuple[int, int]]:
        ended = []
        # Any child: as PID 1 of a container, orphans come here too.
        with contextlib.suppress(ChildProcessError):
            while (result := os.waitpid(-1, os.WNOHANG))[0]:
                if self._pids.pop(result[0], None) is not None:
                    ended.append((result[0], os.waitstatus_to_exitcode(result[1])))
        return ended

    def _reload(self, *, force: bool) -> None:
        try:
            if not self._watch.poll(force=force):
                return
            # Workers read the text that was checked, not a file that may have changed again.
            self._shared.publish(self._watch.text)
        except (KeyleaseError, OSError) as error:
            log.error("config_refused", problems=str(error).splitlines(), hint="the previous config stays")
            self._metrics.failed("config_refused")
            return
        for pid in self._pids:
            os.kill(pid, signal.SIGHUP)

    def _drain(self) -> None:
        log.info("draining")
        os.close(self._lifeline)
        for each in filter(None, [*self._listeners, self._control]):
            each.close()
        deadline = time.monotonic() + self._settings.drain_timeout + 5
        while self._pids:
            received = signal.sigtimedwait(_SIGNALS, 0.1)
            self._reap()
            is_repeated = received and received.si_signo in (signal.SIGINT, signal.SIGTERM)
            for pid in self._pids if is_repeated or time.monotonic() > deadline else ():
                os.kill(pid, signal.SIGKILL)
        log.info("stopped")


def _bind(address: Endpoint, count: int) -> list[socket.socket]:
    try:
        family, *_, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        # Alone first. With SO_REUSEPORT from the start, a second keylease would silently share the port.
        first = socket.create_server(place, family=family, backlog=1024)
        if count == 1:
            return [first]
        with first:
            place = first.getsockname()
        return [
            socket.create_server(place, family=family, backlog=1024, reuse_port=True) for _ in range(count)
        ]
    except OSError as error:
        raise KeyleaseError(f"can't listen on {address}: {error.strerror}") from None
