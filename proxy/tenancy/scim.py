"""SCIM Users and Groups. scim2-server speaks the protocol; this keeps the members in step."""

import uuid
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, cast

import scim2_models as models
import sqlalchemy as sa
from scim2_models import Group, Resource, ResourceType, ScimPolicy, SearchRequest
from scim2_server.handler import ScimHandler
from scim2_server.requests import ScimRequest
from scim2_server.responses import ScimResponse
from scim2_server.service import ScimService
from scim2_server.storage import ScimStorage, SearchPage

from keylease.members import canonical, is_label
from providers.replies import json_object
from proxy.store import directory, events, members
from proxy.store.members import Entry
from proxy.store.scim import Resources
from proxy.tenancy.admin import Admin
from proxy.tenancy.scim_patches import simplified


class Email(models.Email):
    """Any text: the stock model refuses addresses such as those under `.local`."""

    value: str | None = None


class User(models.User[Any]):
    """With no enterprise extension, which is then ignored. Entra's `manager` does not fit its schema."""

    __schema__ = models.User.__schema__

    emails: list[Email] | None = None  # type: ignore[assignment]


_MODELS: dict[str, type[Resource[Any]]] = {"User": User, "Group": Group}
_FEATURES = {
    "patch": {"supported": True},
    "filter": {"supported": True, "maxResults": 500},
    "bulk": {"supported": False, "maxOperations": 0, "maxPayloadSize": 0},
    **{name: {"supported": False} for name in ("changePassword", "sort", "etag")},
    "authenticationSchemes": [
        {"type": "oauthbearertoken", "name": "API key", "description": "Made with --manage."}
    ],
}
# Entra removes group members by value, and patches `emails[type eq "work"]` before there is one.
_LENIENT = ScimPolicy.model_validate(
    {"unknown": "ignore", "remove_value_as_filter": "apply", "unmatched_path_filter": "create"}
)
SERVICE = ScimService(
    models.ScimProvider(
        _MODELS.values(),
        [ResourceType.from_resource(model) for model in _MODELS.values()],
        models.ServiceProviderConfig.model_validate(_FEATURES),
        _LENIENT,
    )
)


def answer(admin: Admin, request: ScimRequest, is_write: bool, connection: sa.Connection) -> ScimResponse:
    """Raises SCIMException, which undoes the transaction."""
    if is_write:
        events.lock(connection)
    if not is_label(request.path):
        raise models.NotFoundException
    if request.method == "PATCH":
        group_id = request.path.removesuffix("/").rpartition("/")[2]
        for group in Resources(connection, admin.tenant).documents(["Group"], id=group_id):
            request = replace(request, body=simplified(request.body, group.get("members") or []))
    return ScimHandler(SERVICE, _Storage(admin, connection)).handle(request)


class _Storage(ScimStorage):
    def __init__(self, admin: Admin, connection: sa.Connection) -> None:
        self._admin, self._connection, self._tenant = admin, connection, admin.tenant
        self._kept = Resources(connection, admin.tenant)

    def get(
        self, resource_type: ResourceType, resource_id: str, *, response_parameters: Any = None
    ) -> Resource[Any]:
        for document in self._kept.documents([str(resource_type.name)], id=resource_id):
            return self._loaded(document)
        raise models.NotFoundException

    def search(
        self, resource_types: list[ResourceType], search_request: SearchRequest[Any], *, position: Any = None
    ) -> SearchPage:
        types, wanted = [str(each.name) for each in resource_types], search_request.filter
        start, count = search_request.start_index_0 or 0, search_request.count or 0
        if not wanted:
            page = self._kept.documents(types, slice(min(start, 2**31), min(start, 2**31) + count))
            return SearchPage(self._kept.count(types), list(map(self._loaded, page)))
        candidates = map(self._loaded, self._kept.documents(types, **_indexed(wanted.ast, types)))
        found = [resource for resource in candidates if wanted.match(resource)]
        return SearchPage(len(found), found[start : start + count])

    def create(self, resource_type: ResourceType, resource: Resource[Any]) -> Resource[Any]:
        return self._write(resource_type, None, resource.model_copy(update={"id": str(uuid.uuid4())}))

    def update(
        self, resource_type: ResourceType, resource: Resource[Any], *, expected_version: str | None = None
    ) -> Resource[Any]:
        return self._write(resource_type, self.get(resource_type, str(resource.id)), resource)

    def delete(
        self, resource_type: ResourceType, resource_id: str, *, expected_version: str | None = None
    ) -> None:
        old = self.get(resource_type, resource_id)
        self._follow(old, None, None, lambda: self._kept.remove(resource_id))

    def _loaded(self, document: dict[str, Any]) -> Resource[Any]:
        # Someone brought back by other means is active, or a new `active: false` would change nothing.
        entry = (
            self._entry(self._kept.principal_of(document["id"])) if document.get("active") is False else None
        )
        if entry and not entry.is_removed:
            document = document | {"active": True}
        return _MODELS[document["meta"]["resourceType"]].model_validate(document)

    def _write(self, kind: ResourceType, old: Resource[Any] | None, new: Resource[Any]) -> Resource[Any]:
        now = datetime.now(UTC)
        created = old.meta.created if old and old.meta else now
        new.meta = models.Meta(
            resource_type=kind.name, created=created, last_modified=now, version=f'W/"{uuid.uuid4()}"'
        )
        name = new.user_name if isinstance(new, User) else cast(Group, new).display_name
        if not is_label(name) or not is_label(new.external_id or "none"):
            raise models.InvalidValueException(
                detail="A name or externalId is one line of up to 512 characters."
            )
        principal, unique = None, []
        if isinstance(new, User):
            new.password, principal = None, self._principal(new)
            if new.active is None and isinstance(old, User) and old.active is False:
                new.active = False  # only a plain yes brings someone back
            unique = [{"name": str(name).lower()}, {"principal": principal}]
        for column in unique:
            if any(other["id"] != new.id for other in self._kept.documents(["User"], **column)):
                raise models.UniquenessException(detail="Another user has this userName or subject.")
        document = new.model_dump(mode="json")
        self._follow(
            old,
            new,
            principal,
            lambda: self._kept.put(str(kind.name), str(name).lower(), principal, document),
        )
        return new

    def _principal(self, user: User) -> str:
        by_name = self._admin.gate.config.tenants[self._tenant].scim_subject == "username"
        if not (subject := user.user_name if by_name else user.external_id):
            raise models.InvalidValueException(
                detail="This tenant's subjects are externalIds, so one is needed."
            )
        return f"user:{canonical(subject)}"

    def _follow(
        self,
        old: Resource[Any] | None,
        new: Resource[Any] | None,
        principal: str | None,
        write: Callable[[], None],
    ) -> None:
        """Does the write, and then to the members what it means for them."""
        changes: list[tuple[Entry | None, Entry]] = []
        if isinstance(old, Group) or isinstance(new, Group):
            before, after = (_people(cast(Group | None, each)) for each in (old, new))
            write()
            is_renamed = not (old and new) or _names(cast(Group, old)) != _names(cast(Group, new))
            groups = self._kept.groups_by_principal(before | after if is_renamed else before ^ after)
            entries = members.among(self._connection, self._tenant, groups)
            changes = [(entry, replace(entry, groups=groups[entry.principal])) for entry in entries]
        else:
            former = self._entry(self._kept.principal_of(str(old.id))) if old else None
            write()
            if former and former.principal != principal:
                changes.append((former, replace(_removed(former), groups=())))
                # Frees the external id for the new name.
                members.save(self._connection, self._tenant, changes)
            if isinstance(new, User) and principal:
                was = self._entry(principal)
                start, before_this = was or Entry(self._tenant, principal), cast(User | None, old)
                if former and former.principal != principal and not (was and was.role == "owner"):
                    start = replace(former, principal=principal)  # a new name, and the same person
                changes.append((was, self._as_member(start, before_this, new)))
        directory.commit(
            self._connection, self._tenant, changes, directory.report(changes), "scim", self._admin.by
        )

    def _as_member(self, entry: Entry, old: User | None, new: User) -> Entry:
        entry = replace(entry, groups=self._kept.groups_by_principal([str(new.id)])[entry.principal])
        if new.active is False:
            return _removed(entry)
        # A new surname must not bring back someone whom an admin has removed, or undo a role given by hand.
        is_arrival = old is None or old.active is False
        if entry.is_removed and not is_arrival:
            return entry
        if entry.role != "owner" and _is_admin(new) != (_is_admin(old) and not is_arrival):
            entry = replace(entry, role="admin" if _is_admin(new) else "member")
        may_change = self._admin.is_owner or entry.role != "owner"
        if may_change and new.external_id != (None if is_arrival or old is None else old.external_id):
            holder = new.external_id and members.holder_of(self._connection, self._tenant, new.external_id)
            if holder and holder.principal != entry.principal:
                raise models.UniquenessException(detail="Another member has this externalId.")
            entry = replace(entry, external_id=new.external_id or None)
        return replace(entry, is_listed=True, is_removed=False)

    def _entry(self, principal: str | None) -> Entry | None:
        return members.find(self._connection, self._tenant, principal) if principal else None


def _removed(entry: Entry) -> Entry:
    if entry.role == "owner":  # an error, since an offboarding that did nothing should be seen
        raise models.MutabilityException(
            detail="This user is an owner, whom only `keylease member remove` removes."
        )
    return entry.removed()


def _is_admin(user: User | None) -> bool:
    values = [role.value or "" for role in (user.roles if user else None) or ()]
    # Entra can send a role as JSON inside the text.
    return any(str(json_object(value).get("value", value)).lower() == "admin" for value in values)


def _people(group: Group | None) -> set[str]:
    return {
        member.value
        for member in (group.members if group else None) or ()
        if is_label(member.value) and member.value
    }


def _names(group: Group) -> tuple[str | None, str | None]:
    return group.display_name, group.external_id


def _indexed(node: Any, types: list[str]) -> dict[str, str]:
    """The column that narrows a search, for the filters that Okta and Entra send before each change."""
    columns = {"id": "id", "externalid": "external_id", "username": "name"}
    columns |= {"displayname": "name"} if types == ["Group"] else {}
    if getattr(node, "op", None) == "and":
        return _indexed(node.terms[0], types)
    if getattr(node, "op", None) != "eq" or not is_label(node.value) or not node.value.isascii():
        return {}
    column = columns.get(node.attr_path.attr.lower())
    return {column: node.value.lower() if column == "name" else node.value} if column else {}
