import copy
import pickle

import pytest

import keylease
from keylease import Lease, Secret


def test_public_names():
    assert " ".join(keylease.__all__) == (
        "ApiError AsyncClient Binding CallContext Client Config ConfigError Credential Event KeyleaseError "
        "Lease MintRequest Principal Record Refusal Run RunInfo "
        "Secret SecretError SecretField SecretSource Tool ToolInfo bind_arguments exchange_token get_context "
        "load_config "
        "strip_schema"
    )
    assert [getattr(keylease, name).__name__ for name in keylease.__all__ if name != "SecretField"] == [
        name for name in keylease.__all__ if name != "SecretField"
    ]


def test_secret_prints_masked_and_cannot_be_serialised():
    secret = Secret("hunter2")
    assert "hunter2" not in f"{secret} {secret!r} {Lease(secret, 0)} {[secret]}"
    for leak in (pickle.dumps, copy.deepcopy, vars):
        with pytest.raises(TypeError):
            leak(secret)
