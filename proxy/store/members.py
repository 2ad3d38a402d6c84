"""A tenant's members. Every change goes through `save`, which also takes away what the member has lost."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import batched
from typing import Any, cast

import sqlalchemy as sa

from keylease.api.tenants import MemberChange, MemberInfo, MemberPage
from keylease.context import CallContext, PrincipalKind
from keylease.errors import IdentityError
from keylease.members import Member, Role, traits_of
from proxy.store import events, runs
from proxy.store.database import BATCH, upsert
from proxy.store.tables import members
from proxy.store.vault import remove_owned


@dataclass(frozen=True)
class Entry:
    tenant: str
    principal: str
    role: Role = "member"
    external_id: str | None = None
    claimed_id: str | None = None
    tags: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    is_listed: bool = False
    is_removed: bool = False

    @property
    def traits(self) -> frozenset[str]:
        return traits_of(self.role, self.tags, self.groups)

    def changed_by(self, change: MemberChange) -> "Entry":
        given: dict[str, Any] = change.model_dump(include={"role", "external_id", "tags"}, exclude_unset=True)
        given |= {"tags": tuple(sorted(set(change.tags)))} if "tags" in given else {}
        return replace(self, **given, is_listed=True, is_removed=False)

    def removed(self) -> "Entry":
        return Entry(self.tenant, self.principal, groups=self.groups, is_removed=True)

    def info(self, more_groups: Iterable[str] = ()) -> MemberInfo:
        kind, _, subject = self.principal.partition(":")
        return MemberInfo(
            tenant=self.tenant,
            kind=cast(PrincipalKind, kind),
            subject=subject,
            external_id=self.external_id or self.claimed_id,
            role=self.role,
            tags=list(self.tags),
            groups=sorted({*self.groups, *more_groups}),
            removed=self.is_removed,
        )


def owner_key(tenant: str | None, principal: object) -> str:
    """What a member's sessions and grants are filed under. A tenant's name has no slash."""
    return f"{tenant or ''}/{principal}"


def find(connection: sa.Connection, tenant: str, principal: str) -> Entry | None:
    return next(iter(_select(connection, tenant, members.c.principal == principal)), None)


def among(connection: sa.Connection, tenant: str, principals: Iterable[str]) -> list[Entry]:
    batches = (members.c.principal.in_(batch) for batch in batched(principals, BATCH))
    return [entry for which in batches for entry in _select(connection, tenant, which)]


def holder_of(connection: sa.Connection, tenant: str, external_id: str) -> Entry | None:
    return next(iter(_select(connection, tenant, members.c.external_id == external_id)), None)


def everyone(connection: sa.Connection, tenant: str) -> dict[str, Entry]:
    return {entry.principal: entry for entry in _select(connection, tenant)}


def count(connection: sa.Connection, tenant: str) -> int:
    return (
        connection.scalar(sa.select(sa.func.count()).where(members.c.tenant == tenant, ~members.c.is_removed))
        or 0
    )


def page(
    connection: sa.Connection,
    tenant: str,
    subject: str | None,
    external_id: str | None,
    is_removed: bool,
    after: str,
    limit: int,
) -> MemberPage:
    which = [members.c.is_removed == is_removed, members.c.principal > after]
    if subject is not None:
        which.append(members.c.principal.in_([f"user:{subject}", f"workload:{subject}"]))
    if external_id is not None and holder_of(connection, tenant, external_id):
        which.append(members.c.external_id == external_id)  # others' tokens may still claim it
    elif external_id is not None:
        which.append(sa.func.coalesce(members.c.external_id, members.c.claimed_id) == external_id)
    found = _select(connection, tenant, *which, limit=limit + 1)
    return MemberPage(
        members=[entry.info() for entry in found[:limit]],
        next=found[limit - 1].principal if found[limit:] else None,
    )


def save(connection: sa.Connection, tenant: str, changes: Sequence[tuple[Entry | None, Entry]]) -> None:
    """Each change is an entry as it was and as it is to be. Hold `events.lock` from before the reading."""
    changes = [(old, new) for old, new in changes if old != new]
    upsert(connection, members, [vars(new) for _, new in changes])
    removed = {new.principal for _, new in changes if new.is_removed}
    lost = {new.principal: gone for old, new in changes if old and (gone := old.traits - new.traits)}

    def is_over(run: CallContext) -> bool:
        principal = str(run.principal)
        return principal in removed or not lost.get(principal, frozenset()).isdisjoint(run.traits)

    if removed or lost:
        runs.end_those(connection, tenant, is_over)
    remove_owned(connection, [owner_key(tenant, principal) for principal in removed])


def check_present(connection: sa.Connection, tenant: str, principal: str) -> Entry:
    """Holds off any removal until the transaction ends."""
    events.lock(connection)
    entry = find(connection, tenant, principal)
    if entry is None or entry.is_removed:
        raise IdentityError(f"{principal} has been removed from {tenant}")
    return entry


def check_unchanged(connection: sa.Connection, context: CallContext, member: Member) -> None:
    """A member may have been removed or demoted between being verified and the start of the run."""
    entry = check_present(connection, member.tenant, str(member.principal))
    if not traits_of(entry.role, entry.tags, [*entry.groups, *member.proven_groups]).issuperset(
        context.traits
    ):
        raise IdentityError(f"the role, tags or groups of {member.principal} have just changed")


def _select(
    connection: sa.Connection, tenant: str, *which: sa.ColumnElement[bool], limit: int | None = None
) -> list[Entry]:
    query = sa.select(members).where(members.c.tenant == tenant, *which).order_by(members.c.principal)
    rows = connection.execute(query.limit(limit))
    return [Entry(**{**row._asdict(), "tags": tuple(row.tags), "groups": tuple(row.groups)}) for row in rows]
