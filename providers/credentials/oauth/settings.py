"""What an `oauth` credential takes in proxy.yaml."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from keylease.config.document import as_json
from keylease.context import PrincipalKind
from keylease.extensions.credentials import Credential
from keylease.extensions.secrets import SecretField
from keylease.policy import templates
from keylease.policy.templates import Template
from keylease.settings import ANY_CASE, ONE_OR_MORE, FilePath, Scope, Settings, Url

# Those that the flows themselves depend on.
_RESERVED = frozenset(
    {"assertion", "client_assertion", "client_assertion_type", "client_id", "client_secret", "code", "scope"}
    | {"code_challenge", "code_challenge_method", "code_verifier", "grant_type", "redirect_uri", "state"}
    | {"refresh_token", "response_mode", "response_type", "subject_token"}
)


def _unreserved(params: dict[str, str]) -> dict[str, str]:
    if taken := _RESERVED & params.keys():
        raise ValueError(f"may not set `{min(taken)}`")
    return params


def _not_shared(grant: object) -> object:
    if str(grant).lower() in ("client_credentials", "jwt_bearer"):
        raise ValueError("would give every user one shared credential, which only a workload may have")
    return grant


_Params = Annotated[dict[str, Template], AfterValidator(_unreserved)]
_Json = Annotated[list[dict[str, Any]], BeforeValidator(as_json), AfterValidator(templates.checked)]


class Grants(Settings):
    user: (
        Annotated[
            Literal["token_exchange", "on_behalf_of", "authorization_code"],
            ANY_CASE,
            BeforeValidator(_not_shared),
        ]
        | None
    ) = None
    workload: Annotated[Literal["client_credentials", "jwt_bearer", "token_exchange"], ANY_CASE] | None = None


class OAuthSettings(Credential):
    token_url: Url
    authorize_url: Url | None = None
    revoke_url: Url | None = None
    issuer: str | None = None
    declared_grants: Grants | None = Field(None, alias="grants")

    client_id: str = Field(min_length=1)
    client_secret: SecretField | None = None
    declared_auth: (
        Annotated[Literal["basic", "body", "private_key_jwt", "workload", "none"], ANY_CASE] | None
    ) = Field(None, alias="client_auth")
    private_key: SecretField | None = None
    key_id: str | None = None
    cert_file: FilePath | None = None

    resource: Annotated[tuple[Template, ...], ONE_OR_MORE] = ()
    authorization_details: _Json | None = None
    params: _Params = Field(default_factory=dict)
    authorize_params: _Params = Field(default_factory=dict)
    assertion_claims: dict[str, Template] = Field(default_factory=dict)
    subject_token_type: Annotated[Literal["access_token", "id_token", "jwt"], ANY_CASE] | None = None

    # Asked for at consent only, such as the one that brings a refresh token.
    consent_scopes: tuple[Scope, ...] = ()
    # For a server that leaves a scope out of its reply when a wider one includes it.
    implied_scopes: dict[Scope, tuple[Scope, ...]] = Field(default_factory=dict)
    scope_separator: Literal[" ", ","] = " "
    request_format: Annotated[Literal["form", "json"], ANY_CASE] = "form"

    @cached_property
    def grants(self) -> Grants:
        usual = (
            Grants(user="authorization_code") if self.authorize_url else Grants(workload="client_credentials")
        )
        return self.declared_grants or usual

    @property
    def client_auth(self) -> str:
        return self.declared_auth or ("basic" if self.client_secret else "none")

    @model_validator(mode="after")
    def _check(self) -> Self:
        grants = self.grants
        if templates.constraints_in(self.authorize_params):
            raise ValueError("a refresh would not send `authorize_params`; put a constraint under `params`")
        if not self.serves:
            raise ValueError("`grants` needs a `user` or a `workload`")
        if grants.user == "authorization_code" and not self.authorize_url:
            raise ValueError("authorization_code needs an `authorize_url`")
        if self.client_auth in ("basic", "body") and not self.client_secret:
            raise ValueError(
                "needs a `client_secret`, or `client_auth: none`, `private_key_jwt` or `workload`"
            )
        if self.client_secret and self.client_auth not in ("basic", "body"):
            raise ValueError("a `client_secret` goes with client_auth basic or body, and no other")
        if self.client_auth == "private_key_jwt" and not self.private_key:
            raise ValueError("private_key_jwt needs a `private_key`")
        if self.private_key and self.client_auth != "private_key_jwt" and grants.workload != "jwt_bearer":
            raise ValueError("`private_key` is for `client_auth: private_key_jwt`, or the jwt_bearer grant")
        if (self.key_id or self.cert_file) and not self.private_key:
            raise ValueError("`key_id` and `cert_file` have no meaning without a `private_key`")
        signs_claims = grants.workload == "jwt_bearer" and self.private_key
        if templates.constraints_in(self.assertion_claims) and not signs_claims:
            raise ValueError("`assertion_claims` are sent only by the jwt_bearer grant, with a `private_key`")
        if self.subject_token_type and not any(map(self.needs_subject_token, self.serves)):
            raise ValueError("`subject_token_type` has no meaning with these grants")
        if self.client_auth == "none" and (
            grants.workload == "client_credentials" or grants.user == "on_behalf_of"
        ):
            raise ValueError("this grant needs a `client_secret`, or another `client_auth`")
        return self

    @property
    def serves(self) -> tuple[PrincipalKind, ...]:
        return tuple(kind for kind in super().serves if getattr(self.grants, kind))

    @property
    def carries_scopes(self) -> bool:
        return True

    @property
    def carries_constraints(self) -> bool:
        claims = self.assertion_claims if self.serves == ("workload",) else {}  # a user's grant sends none
        return bool(self.consent_constraints or templates.constraints_in(claims))

    @property
    def consent_constraints(self) -> tuple[str, ...]:
        return templates.constraints_in(self.resource, self.authorization_details, self.params)

    def needs_subject_token(self, kind: PrincipalKind) -> bool:
        grant = getattr(self.grants, kind)
        return grant in ("token_exchange", "on_behalf_of") or (grant == "jwt_bearer" and not self.private_key)
