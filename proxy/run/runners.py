"""The two things that can serve a sandbox's sockets: an engine in this process, or a running service."""

import base64
import contextlib
import itertools
import sys
import threading
import time
from typing import TYPE_CHECKING

from keylease.config.schema import Config
from keylease.context import CallContext, Principal
from keylease.errors import ApiError, StateError
from keylease.grants import placeholder_env
from keylease.members import Member
from keylease.text import printable
from proxy import trust
from proxy.consent.terminal import show_link
from proxy.run.launch import Access, Serve, Session

if TYPE_CHECKING:
    from keylease.api.runs import Run
    from keylease.client.blocking import Client
    from proxy.advice.watching import Watcher


def local(
    config: Config, context: CallContext, who: Member | Principal, log_level: str, learner: "Watcher | None"
) -> Access:
    ca = trust.ca_certificates(config)
    bundle = trust.sandbox_bundle(config, ca)

    def load() -> Serve:
        from proxy import logs
        from proxy.advice.refusals import summary
        from proxy.advice.watching import Watcher
        from proxy.engine.server import Engine

        async def serve(session: Session) -> None:
            logs.configure(log_level)
            logs.catch_strays()
            async with Engine.open(config, watcher := learner or Watcher()) as engine:
                if not config.ca and engine.authority.certificates_pem != ca:
                    trust.forget_copy(config)
                    raise StateError("the store has another CA than when it was last used; run this again")
                engine.lender.show_link = show_link
                _, token = await engine.store.start_run(config, context, who)
                await engine.capture(session.sockets, token)
                try:
                    if session.pipes:
                        from proxy.run.mcp_stdio import relay

                        await relay(engine.services, context, session.plugin, *session.pipes)
                    await session.ended()
                finally:
                    await engine.end_run(context.run_id)
            _say(summary(watcher.refused, context.constraints, is_learning=learner is not None))

        return serve

    return Access(
        placeholder_env(config, context), config.ports, bundle, trust.kept_truststore(config, bundle), load
    )


def attached(client: "Client", run: "Run") -> Access:
    def load() -> Serve:
        from proxy.run.relay import Relay

        if run.may_ask_consent:
            threading.Thread(target=_show_links, args=(client, run), daemon=True).start()
        return Relay(run).serve

    return Access(
        run.placeholders, frozenset(run.ports), run.ca.encode(), base64.b64decode(run.java_truststore), load
    )


def finish_attached(client: "Client", run: "Run") -> None:
    try:
        client.end_run(run.id)
    except ApiError as error:  # its context never left this process, so the command's status matters more
        _say(f"keylease: warning: {run.id} was left to expire: {error}\n")
        return
    with contextlib.suppress(ApiError):
        records = client.audit(run_id=run.id, decision="deny")
        if first := next(records, None):
            from proxy.advice.refusals import summary

            _say(summary(itertools.chain([first], records), run.constraints))


def _say(text: str) -> None:
    with contextlib.suppress(OSError):  # a closed standard error must not change the exit status
        print(text, end="", file=sys.stderr, flush=True)


def _show_links(client: "Client", run: "Run") -> None:
    after = run.event_id
    while True:
        with contextlib.suppress(ApiError, RuntimeError):  # the second, once the client has been closed
            for event in client.events(after):
                after, link = event.id, event.data.get("url")
                if (
                    link
                    and event.run_id == run.id
                    and not show_link(provider := event.data["provider"], link)
                ):
                    print(
                        printable(f"keylease: the run is waiting; run `keylease connect {provider}`"),
                        file=sys.stderr,
                    )
        time.sleep(1)
