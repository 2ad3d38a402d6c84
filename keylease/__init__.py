"""keylease's public Python interface. Everything else in the distribution is internal."""

# Names load on first use: a sandbox imports this with no dependency installed, and the CLI starts sooner.

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from keylease.api import Event as Event
    from keylease.api import Record as Record
    from keylease.api import Run as Run
    from keylease.api import RunInfo as RunInfo
    from keylease.api import ToolInfo as ToolInfo
    from keylease.client import AsyncClient as AsyncClient
    from keylease.client import Client as Client
    from keylease.config.load import load_config as load_config
    from keylease.config.routes import Binding as Binding
    from keylease.config.routes import Tool as Tool
    from keylease.config.schema import Config as Config
    from keylease.context import CallContext as CallContext
    from keylease.context import Principal as Principal
    from keylease.errors import ApiError as ApiError
    from keylease.errors import ConfigError as ConfigError
    from keylease.errors import KeyleaseError as KeyleaseError
    from keylease.errors import Refusal as Refusal
    from keylease.errors import SecretError as SecretError
    from keylease.extensions import Credential as Credential
    from keylease.extensions import Lease as Lease
    from keylease.extensions import MintRequest as MintRequest
    from keylease.extensions import SecretField as SecretField
    from keylease.extensions import SecretSource as SecretSource
    from keylease.plugin import exchange_token as exchange_token
    from keylease.plugin import get_context as get_context
    from keylease.secret import Secret as Secret
    from keylease.tools import bind_arguments as bind_arguments
    from keylease.tools import strip_schema as strip_schema

_MODULES = {
    "api": ["Event", "Record", "Run", "RunInfo", "ToolInfo"],
    "client": ["AsyncClient", "Client"],
    "config.load": ["load_config"],
    "config.routes": ["Binding", "Tool"],
    "config.schema": ["Config"],
    "context": ["CallContext", "Principal"],
    "errors": ["ApiError", "ConfigError", "KeyleaseError", "Refusal", "SecretError"],
    "extensions": ["Credential", "Lease", "MintRequest", "SecretField", "SecretSource"],
    "plugin": ["exchange_token", "get_context"],
    "secret": ["Secret"],
    "tools": ["bind_arguments", "strip_schema"],
}

if not TYPE_CHECKING:
    __all__ = sorted(name for names in _MODULES.values() for name in names)

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"keylease.{module}"), name)
        raise AttributeError(f"module 'keylease' has no attribute {name!r}")
