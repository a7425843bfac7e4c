import json
import time

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from hypothesis import given
from hypothesis import strategies as st

from abslope.errors import AbslopeError
from abslope_service.web.problems import Refusal
from abslope_service.web.tokens import UsedTokens, read_keys
from interop.builders import CDS, FHIR, hook_call
from interop.signing import ISSUER, KEYS, PUBLIC_URL, bearer, jwk, token, write_jwks
from servers import wait_for

STRANGER = ec.generate_private_key(ec.SECP384R1())
PUBLIC = jwk(KEYS["ec"].public_key(), kid="ec")


@pytest.fixture(scope="module")
def trusting(client_for):
    return lambda jwks, **more: client_for(cds_jwks=jwks, cds_issuers=[ISSUER], public_url=PUBLIC_URL, **more)


@pytest.fixture(scope="module")
def jwks(tmp_path_factory):
    return write_jwks(tmp_path_factory.mktemp("keys") / "jwks.json")


@pytest.fixture(scope="module")
def client(trusting, jwks):
    return trusting(jwks)


def status(client, credential):
    return client.get("/cds-services", headers=bearer(credential)).status_code


def test_a_token_works_once(client):
    for good in (
        token(),
        token(algorithm="RS384", key=KEYS["rsa"], header={"kid": "rsa"}),
        token(aud=["https://other.test", f"{PUBLIC_URL}/cds-services"], tenant="t"),
    ):
        assert [status(client, good), status(client, good)] == [200, 401]


@pytest.mark.parametrize(
    "changes",
    [
        {"key": STRANGER},
        {"key": STRANGER, "header": {"jwk": jwk(STRANGER.public_key())}},
        {"algorithm": "none", "key": None},
        {"algorithm": "HS384", "key": PUBLIC["x"]},
        {"algorithm": "RS384", "key": KEYS["rsa"]},
        {"header": {"kid": "other"}},
        {"header": {"typ": "at+jwt"}},
        {"iss": "https://ehr.hospital"},
        {"iss": [ISSUER]},
        {"aud": PUBLIC_URL},
        {"aud": "http://testserver/cds-services"},
        {"path": CDS},
        {"exp": 1},
        {"exp": int(time.time()) + 86_400},
        {"exp": float("inf")},
        {"exp": float("nan")},
        {"exp": [1]},
        {"iat": int(time.time()) + 86_400},
        {"jti": 7},
        *({claim: None} for claim in ("iss", "aud", "exp", "iat", "jti")),
    ],
)
def test_a_bad_token_is_refused_without_a_reason(client, changes):
    refusal = client.get("/cds-services", headers=bearer(token(**changes)))
    assert refusal.status_code == 401 and refusal.headers["www-authenticate"] == "Bearer"
    assert refusal.text == client.get("/cds-services").text


@given(st.integers(0, 300), st.text("ab.-_=e0J", max_size=5))
def test_a_damaged_token_is_refused(client, position, text):
    good = token()
    assert status(client, f"{good[:position]}{text}Zz{good[position + 1 :]}") == 401


def test_each_route_needs_a_token_of_its_own(client):
    for path, body in ((CDS, hook_call()), (f"{CDS}/feedback", {"feedback": []})):
        assert client.post(path, json=body).status_code == 401
        assert client.post(path, json=body, headers=bearer(token())).status_code == 401
        assert client.post(path, json=body, headers=bearer(token(path))).status_code == 200


def test_api_keys_work_too_and_a_token_opens_nothing_else(client, client_for, trusting, jwks):
    both, keys_only = trusting(jwks, api_keys=["k"]), client_for(api_keys=["k"])
    assert [status(both, each) for each in ("k", token(), "wrong")] == [200, 200, 401]
    assert [status(keys_only, each) for each in ("k", token())] == [200, 401]
    assert status(client, "k") == 401
    assert both.post(FHIR, json={}, headers=bearer(token(FHIR))).status_code == 401


def test_a_browsers_preflight_needs_no_token(trusting, jwks):
    asked = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization,content-type",
    }
    reply = trusting(jwks, cors_origins=[ISSUER]).options(CDS, headers={"Origin": ISSUER} | asked)
    assert reply.status_code == 200 and reply.headers["access-control-allow-origin"] == ISSUER


def test_keys_rotate_without_a_restart_and_a_damaged_file_admits_nobody(trusting, tmp_path, monkeypatch):
    monkeypatch.setattr("abslope_service.app.POLL_SECONDS", 0.01)
    path = write_jwks(tmp_path / "jwks.json", "rsa")
    with trusting(path) as client:
        assert status(client, token()) == 401
        write_jwks(path, "ec")
        wait_for(lambda: status(client, token()) == 200)
        path.write_text("{")
        wait_for(lambda: status(client, token()) == 401)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ([], "one or more"),
        ([PUBLIC, PUBLIC], "kid of its own"),
        ([jwk(KEYS["ec"].public_key())], "kid of its own"),
        ([PUBLIC | {"use": "enc"}], "signing keys"),
        ([PUBLIC | {"alg": "HS384"}], "not for signing"),
        ([PUBLIC | {"x": "AA"}], "not a valid"),
        ([{"kty": "oct", "k": "c2VjcmV0", "kid": "s"}], "public keys"),
        ([jwk(KEYS["ec"], kid="ec")], "public keys"),
        ([jwk(rsa.generate_private_key(65537, 1024).public_key(), kid="weak")], "2048"),
        ("text", "not a valid"),
    ],
)
def test_a_bad_key_set_names_its_fault(tmp_path, keys, cause):
    (path := tmp_path / "jwks.json").write_text(json.dumps({"keys": keys}))
    with pytest.raises(AbslopeError, match=cause):
        read_keys(path)


def test_workers_refuse_each_others_tokens(tmp_path):
    one, other = UsedTokens(tmp_path), UsedTokens(tmp_path)
    assert one.claim("a", "1", 100, now=0)
    assert not other.claim("a", "1", 100, now=1)
    assert other.claim("b", "1", 100, now=1)


@pytest.mark.parametrize("shared", [False, True])
def test_a_full_memory_refuses_new_tokens_and_forgets_none_early(tmp_path, shared):
    used = UsedTokens(tmp_path if shared else None, capacity=32_768)
    with pytest.raises(Refusal) as refusal:
        for number in range(2000):
            assert used.claim("a", str(number), 100, now=0)
    assert refusal.value.status == 503 and number > 100
    assert not used.claim("a", "0", 100, now=99)
    assert used.claim("a", "new", 200, now=101)
