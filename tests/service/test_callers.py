"""Named keys with scopes, and OpenID Connect access tokens."""

import json
import re
from hashlib import sha256

import httpx
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from fastapi.routing import iter_route_contexts

from abslope.errors import AbslopeError
from abslope_service.web.keys import SCOPES, read_named_keys
from interop.signing import ISSUER, KEYS, PUBLIC_URL, bearer, token, write_jwks
from servers import serve, wait_for

BODY = {"records": [{"Age": 54}], "ids": ["stay-1"]}
PROVIDER, AUDIENCE = "https://login.hospital.test/realm", "api://abslope"
HASH = sha256(b"secret").hexdigest()


def entry(name, key, *scopes):
    digest = sha256(key.encode()).hexdigest()
    return f'[[key]]\nname = "{name}"\nsha256 = "{digest}"\nscopes = {json.dumps(scopes)}\n'


def status(client, credential, path="/v1/predict"):
    method = "POST" if path == "/v1/predict" else "GET"
    return client.request(method, path, json=BODY, headers=bearer(credential)).status_code


def access_token(**changes):
    claims = {"iss": PROVIDER, "aud": AUDIENCE, "scope": "openid predict", "azp": "ward", "sub": "person-7"}
    return token(**(claims | changes))


def scope_of(method, path):
    """The policy as the manual states it. None stands for any scope."""
    if re.fullmatch(r"/v1/model|/v2/models/\w+(/versions/\w+)?", path):
        return None
    if path.startswith("/v1/outcomes"):
        return "outcomes"
    return "monitor" if path in ("/v1/performance", "/v1/drift") else "predict"


def test_each_guarded_route_takes_its_scope_and_no_other(connect, tmp_path, demo_model):
    (file := tmp_path / "keys.toml").write_text("".join(entry(each, f"{each}-key", each) for each in SCOPES))
    client = connect(keys_file=file, api_keys=["plain-key"], access_log=False)
    needed = set()
    for route in iter_route_contexts(client.app.routes):
        path = re.sub(r"{.*?}", "abslope", route.path.replace("{version}", demo_model.version))
        for method in route.methods:
            if client.request(method, path).status_code != 401:
                continue
            needed.add(wanted := scope_of(method, path))
            for held in (*SCOPES, "plain"):
                response = client.request(method, path, headers=bearer(f"{held}-key"))
                allowed = wanted in (held, None) or held == "plain"
                assert (response.status_code not in (401, 403)) == allowed, (held, path)
                assert allowed or f'scope="{wanted}"' in response.headers["www-authenticate"]
    assert needed == {*SCOPES, None}
    assert client.get("/v1/drift", headers=bearer("predict-key")).json()["code"] == "missing_scope"
    for held in SCOPES:
        scrape = client.get("/metrics", headers=bearer(f"{held}-key")).text
        assert (demo_model.version in scrape) == (held == "monitor")


def test_a_real_server_takes_up_a_new_key_and_names_its_caller(abslope_command, demo_model_file, tmp_path):
    file = tmp_path / "keys.toml"
    board = abslope_command("keys", "add", "board", "--file", file).out.strip()
    variables = {"ABSLOPE_KEYS_FILE": file, "ABSLOPE_LEDGER": tmp_path / "ledger.db"}
    with (
        serve("--model", demo_model_file, env=variables) as server,
        httpx.Client(base_url=server.url, timeout=60) as client,
    ):
        assert [status(client, key) for key in (board, sha256(board.encode()).hexdigest())] == [200, 401]
        scopes = ("--scope", "outcomes", "--scope", "monitor")
        lab = abslope_command("keys", "add", "Hôpital Nord", *scopes, "--file", file).out.strip()
        wait_for(lambda: status(client, lab) == 403)
        outcomes = {"outcomes": [{"id": "stay-1", "value": 188}]}
        assert client.post("/v1/outcomes", json=outcomes, headers=bearer(lab)).json()["stored"] == 1
        assert '"board"' in client.get("/v1/performance?by=caller", headers=bearer(lab)).text
        assert re.search("Nord +monitor, outcomes", abslope_command("keys", "list", "--file", file).out)

        whole = file.read_text("utf-8")
        file.write_text(whole[:-20], "utf-8")
        wait_for(lambda: "abslope_keys_failing 1.0" in client.get("/metrics").text)
        assert status(client, board) == 401
        file.write_text(whole[whole.rindex("[[key]]") :], "utf-8")
        wait_for(lambda: status(client, lab, "/v1/drift") == 200)
        assert status(client, board) == 401
    callers = {(line["caller"], line["status"]) for line in server.events("request")}
    assert callers >= {("board", 200), ("Hôpital Nord", 403), (None, 401)}
    assert not re.search(f"{board}|{lab}|stay-1", server.logs() + whole)


def test_a_key_that_is_also_a_plain_one_keeps_every_scope(connect, tmp_path):
    (file := tmp_path / "keys.toml").write_text(entry("board", "key", "predict"))
    assert status(connect(keys_file=file, api_keys=["key"]), "key", "/v1/drift") == 200


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_is_added_to_a_file_as_an_editor_saved_it(abslope_command, tmp_path, encoding):
    text = f"# The ward's.\n{entry('board', 'secret', 'predict')}".replace(HASH, HASH.upper()).rstrip()
    (file := tmp_path / "keys.toml").write_text(text, encoding, newline="\r\n")
    printed = abslope_command("keys", "add", "board", "--scope", "predict,monitor", "--file", file)
    assert "already has a key" in printed.err and "# The ward's." in file.read_text("utf-8")
    assert read_named_keys(file) == {
        bytes.fromhex(HASH): ("board", {"predict"}),
        sha256(printed.out.strip().encode()).digest(): ("board", {"predict", "monitor"}),
    }


def test_a_name_is_the_same_however_its_accents_are_stored(tmp_path):
    (file := tmp_path / "keys.toml").write_text(entry("Ho\u0302pital", "secret", "predict"), "utf-8")
    assert [caller.name for caller in read_named_keys(file).values()] == ["Hôpital"]


@pytest.mark.parametrize("arguments", [["a:b"], ['a"\nb'], [""], ["board", "--scope", "all"]])
def test_a_bad_name_or_scope_makes_no_key(abslope_command, tmp_path, arguments):
    printed = abslope_command("keys", "add", *arguments, "--file", tmp_path / "keys.toml", status=2)
    assert not printed.out and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no key"),
        ("secret\n", "not valid TOML"),
        ('[key]\nname = "a"', r"only \[\[key\]\] tables"),
        (entry("a", "secret", "predict").replace("[[key]]", "[[keys]]"), r"only \[\[key\]\] tables"),
        (entry("a", "secret", "predict").replace("scopes", "scope"), 'key 1: "scope" is not one of'),
        (entry("a", "secret", "predict").replace(HASH, "secret"), "64 hexadecimal digits"),
        (entry("a", "secret", "Predict"), "any of predict, outcomes, monitor"),
        (entry("a", "", "predict"), "an empty key"),
        (entry("a", "secret", "predict") + entry("b", "secret", "monitor"), 'key 2: .* also that of "a"'),
    ],
)
def test_a_bad_keys_file_stops_the_start_and_quotes_no_key(connect, tmp_path, text, cause):
    (file := tmp_path / "keys.toml").write_text(text)
    with pytest.raises(AbslopeError, match=cause) as refusal:
        connect(keys_file=file)
    assert "secret" not in str(refusal.value).replace(str(file), "")


def test_named_keys_given_as_plain_ones_do_not_become_keys(connect, tmp_path):
    (file := tmp_path / "keys.toml").write_text(entry("a", "secret", "predict").replace(" ", ""))
    with pytest.raises(AbslopeError, match="ABSLOPE_KEYS_FILE"):
        connect(api_keys_file=file)


class TestAccessTokens:
    @pytest.fixture
    def settings(self, tmp_path):
        jwks = write_jwks(tmp_path / "jwks.json")
        cds = {"cds_jwks": jwks, "cds_issuers": ISSUER, "public_url": PUBLIC_URL}
        return {"oidc_jwks": jwks, "oidc_issuer": PROVIDER, "oidc_audience": AUDIENCE, **cds}

    def test_scopes_are_read_in_each_vendor_s_dialect(self, connect, settings):
        client = connect(**settings)
        rsa = {"algorithm": "RS256", "key": KEYS["rsa"], "header": {"kid": "rsa", "typ": "at+jwt"}}
        for changes in (
            rsa,
            {"scope": None, "scp": ["predict"], "header": {"typ": None}},
            {"scope": None, "scp": "predict", "aud": ["other", AUDIENCE]},
            {"scope": None, "roles": ["predict"], "jti": None, "iat": None},
        ):
            good = access_token(**changes)
            paths = ("/v1/predict", "/v1/predict", "/cds-services", "/v1/drift")
            assert [status(client, good, path) for path in paths] == [200, 200, 200, 403]
        for scope in (None, "openid", "predictions", {"predict": 1}, [["predict"]]):
            unscoped = access_token(scope=scope)
            assert status(client, unscoped) == status(client, unscoped, "/v1/model") == 403

    def test_a_bad_token_is_refused_and_only_the_log_says_why(self, connect, settings, capsys):
        client = connect(**settings)
        for changes in (
            {"key": ec.generate_private_key(ec.SECP384R1())},
            {"algorithm": "none", "key": None},
            {"header": {"kid": "other"}},
            {"header": {"typ": "logout+jwt"}},
            {"iss": ISSUER},
            {"iss": PROVIDER[:-1]},
            {"aud": "api://other"},
            {"exp": 1},
            {"nbf": 2**40},
            *({claim: None} for claim in ("iss", "aud", "exp")),
        ):
            refusal = client.post("/v1/predict", json=BODY, headers=bearer(access_token(**changes)))
            assert refusal.status_code == 401 and refusal.text == client.post("/v1/predict").text, changes
        assert "as an access token: InvalidAudienceError" in capsys.readouterr().err

    def test_they_are_off_unless_configured_and_a_cds_token_opens_no_other_route(self, connect, settings):
        assert status(connect(api_keys=["key"]), access_token()) == 401
        # This holds even where one provider signs both kinds.
        client = connect(**settings | {"oidc_issuer": ISSUER, "oidc_audience": PUBLIC_URL})
        assert status(client, token(scope="predict"), "/cds-services") == 200
        for path in ("/v1/predict", "/v1/model", "/v1/drift"):
            assert {status(client, token(aud, scope="predict"), path) for aud in (path, "/cds-services")} == {
                401
            }

    def test_a_real_server_follows_the_key_set_and_logs_the_application(self, settings, demo_model_file):
        variables = {f"ABSLOPE_{name.upper()}": value for name, value in settings.items()}
        with (
            serve("--model", demo_model_file, env=variables) as server,
            httpx.Client(base_url=server.url, timeout=60) as client,
        ):
            assert [status(client, each) for each in (access_token(), "a.b.c")] == [200, 401]
            write_jwks(settings["oidc_jwks"], "rsa")
            wait_for(lambda: status(client, access_token()) == 401)
        assert server.events("request")[0]["caller"] == "oidc:ward" and "person-7" not in server.logs()
