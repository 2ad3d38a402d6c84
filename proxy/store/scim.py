"""A tenant's SCIM resources, kept as they were sent, and who is in which group."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import batched
from typing import Any

import sqlalchemy as sa

from keylease.members import is_label
from proxy.store.database import BATCH, upsert
from proxy.store.tables import scim_memberships as memberships
from proxy.store.tables import scim_resources as resources

Document = dict[str, Any]


@dataclass(frozen=True)
class Resources:
    connection: sa.Connection
    tenant: str

    def documents(self, types: Sequence[str], part: slice | None = None, /, **equal: Any) -> list[Document]:
        query = self._select(resources.c.document).where(resources.c.type.in_(types)).filter_by(**equal)
        query = query.order_by(resources.c.id)
        return list(self.connection.scalars(query.slice(part.start, part.stop) if part else query))

    def count(self, types: Sequence[str]) -> int:
        return self.connection.scalar(self._select(sa.func.count()).where(resources.c.type.in_(types))) or 0

    def principal_of(self, user_id: str) -> str | None:
        found: str | None = self.connection.scalar(self._select(resources.c.principal).filter_by(id=user_id))
        return found

    def groups_by_principal(self, user_ids: Iterable[str]) -> dict[str, tuple[str, ...]]:
        """Each group by its name and by its external id: Entra's tokens know it by the second."""

        @functools.cache
        def names_of(group_id: str) -> list[str]:
            query = self._select(resources.c.document["displayName"].as_string(), resources.c.external_id)
            rows = self.connection.execute(query.where(resources.c.id == group_id))
            return [name for row in rows for name in row if name]

        users = self._select(resources.c.id, resources.c.principal).filter_by(type="User")
        found = {}
        # Not a join: just after an import PostgreSQL has no statistics, and plans a very slow one.
        for batch in batched(user_ids, BATCH):
            names = defaultdict[str, set[str]](set)
            for row in self.connection.execute(
                memberships.select().where(memberships.c.user_id.in_(batch))
            ).all():
                names[row.user_id].update(names_of(row.group_id))
            for user_id, principal in self.connection.execute(users.where(resources.c.id.in_(batch))):
                found[principal] = tuple(sorted(names[user_id]))
        return found

    def put(self, kind: str, name: str, principal: str | None, document: Document) -> None:
        row = {
            "tenant": self.tenant,
            "id": document["id"],
            "type": kind,
            "name": name,
            "principal": principal,
        }
        upsert(
            self.connection,
            resources,
            [row | {"external_id": document.get("externalId"), "document": document}],
        )
        self._set_members(document["id"], {member.get("value") for member in document.get("members") or ()})

    def remove(self, resource_id: str) -> None:
        self.connection.execute(resources.delete().filter_by(tenant=self.tenant, id=resource_id))
        self._set_members(resource_id, set())
        groups = self._select(resources.c.name, resources.c.document).where(
            resources.c.id.in_(_groups_with(resource_id))
        )
        for name, group in self.connection.execute(groups).all():
            left = [member for member in group["members"] if member.get("value") != resource_id]
            self.put("Group", name, None, {**group, "members": left or None})

    def _set_members(self, group_id: str, wanted: set[str]) -> None:
        had = set(self.connection.scalars(sa.select(memberships.c.user_id).filter_by(group_id=group_id)))
        if gone := [{"gone": user_id} for user_id in had - wanted]:
            self.connection.execute(
                memberships.delete().filter_by(group_id=group_id, user_id=sa.bindparam("gone")), gone
            )
        if new := [{"group_id": group_id, "user_id": user_id} for user_id in filter(is_label, wanted - had)]:
            self.connection.execute(memberships.insert(), new)

    def _select(self, *columns: Any) -> Any:
        return sa.select(*columns).select_from(resources).where(resources.c.tenant == self.tenant)


def _groups_with(user_id: str) -> sa.Select[Any]:
    return sa.select(memberships.c.group_id).filter_by(user_id=user_id)
