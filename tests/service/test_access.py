"""Keys, CORS and settings."""

import re

import pytest
from fastapi.routing import iter_route_contexts

from abslope.errors import AbslopeError
from abslope_service.settings import Settings, misspelt_variables, read_settings
from servers import wait_for

BODY = {"records": [{"Age": 54}]}
OPEN = re.compile(r"/(health/.*|metrics|docs.*|openapi.json|page/.*|v2/?|v2/health/.*|v2/models/.*/ready)?")


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def status_with(client, key):
    return client.post("/v1/predict", json=BODY, headers=bearer(key)).status_code


def test_each_of_several_keys_works_and_nothing_else(connect, monkeypatch):
    monkeypatch.setenv("ABSLOPE_API_KEYS", "old-key, new-key,")
    client = connect(allow_unauthenticated=True)
    assert status_with(client, "old-key") == status_with(client, "new-key") == 200
    assert client.get("/v1/model", headers={"Authorization": "bearer old-key"}).status_code == 200
    for wrong in (
        b"Bearer old",
        b"Bearer old-key,new-key",
        b"Bearer ",
        b"Basic old-key",
        b"old-key",
        b"Bearer \xe9",
    ):
        response = client.post("/v1/predict", json=BODY, headers={"Authorization": wrong})
        assert response.status_code == 401 and response.headers["www-authenticate"] == "Bearer"


def test_without_a_key_no_route_answers_or_describes_the_model(connect, other_registry):
    client = connect(other_registry, api_keys=["key"])
    guarded = set()
    for route in iter_route_contexts(client.app.routes):
        path = re.sub(r"{.*?}", "abslope", route.path)
        for method in route.methods:
            response = client.request(method, path, json=BODY)
            assert not re.search(f"{other_registry.version}|größe|dose", response.text), path
            if not OPEN.fullmatch(path):
                assert response.status_code == 401, path
                guarded.add(path)
    assert guarded >= {"/v1/predict", "/v1/model", "/v1/drift"}


def test_with_a_key_the_open_routes_say_more(connect, demo_model):
    client = connect(api_keys=["key"])
    for path, more in (
        ("/metrics", demo_model.version),
        ("/health/ready", demo_model.version),
        ("/openapi.json", "Lactate"),
    ):
        assert client.get(path).status_code == 200
        assert more in client.get(path, headers=bearer("key")).text


def test_a_key_file_is_followed_and_never_means_open(connect, tmp_path, capsys):
    file = tmp_path / "keys"
    file.write_text("# dashboards\r\nfirst-key\r\n", encoding="utf-8-sig")
    client = connect(api_keys_file=file)
    assert (status_with(client, "first-key"), status_with(client, "dashboards")) == (200, 401)
    for spoil in (file.unlink, lambda: file.write_text("\n")):
        file.write_text("second-key")
        wait_for(lambda: status_with(client, "second-key") == 200)
        assert status_with(client, "first-key") == 401
        spoil()
        wait_for(lambda: status_with(client, "second-key") == 401)
        assert client.post("/v1/predict", json=BODY).status_code == 401
    logged = capsys.readouterr().err
    assert "holds no key" in logged and "-key" not in logged


def test_a_path_in_place_of_a_key_is_read_as_a_key_file(connect, tmp_path):
    (tmp_path / "secret").write_text("real-key\n")
    client = connect(api_keys=[str(tmp_path / "secret")])
    assert (status_with(client, "real-key"), status_with(client, tmp_path / "secret")) == (200, 401)


@pytest.mark.parametrize("content", [None, b"", b" \n# none\n,", b"\xff\xfe", b"two words"])
def test_an_unusable_key_file_stops_the_start(connect, tmp_path, content):
    if content is not None:
        (tmp_path / "keys").write_bytes(content)
    with pytest.raises(AbslopeError, match="key file"):
        connect(api_keys_file=tmp_path / "keys")


def test_cors_follows_the_allow_list(connect):
    listed, asking = "https://ward.example.org", {"Access-Control-Request-Method": "POST"}
    client = connect(api_keys=["key"], cors_origins="https://Ward.example.org/")

    def allowed(response):
        return response.headers.get("access-control-allow-origin")

    preflight = asking | {"Origin": listed, "Access-Control-Request-Headers": "authorization,content-type"}
    response = client.options("/v1/predict", headers=preflight)
    assert response.status_code == 200 and allowed(response) == listed
    assert allowed(client.post("/v1/predict", json=BODY, headers={"Origin": listed})) == listed  # a 401 too
    assert not allowed(client.options("/v1/predict", headers=asking | {"Origin": listed + ".example.com"}))
    assert not allowed(connect().post("/v1/predict", json=BODY, headers={"Origin": listed}))


@pytest.mark.parametrize(
    ("variables", "named"),
    [
        ({"PORT": "eighty"}, "ABSLOPE_PORT"),
        ({"WORKERS": "0"}, "ABSLOPE_WORKERS"),
        ({"API_KEYS": " , "}, "ABSLOPE_API_KEYS"),
        ({"ALLOW_UNAUTHENTICATED": "perhaps"}, "ABSLOPE_ALLOW_UNAUTHENTICATED"),
        ({"CORS_ORIGINS": "*"}, "ABSLOPE_CORS_ORIGINS"),
        ({"DRIFT_WINDOW_HOURS": "nan"}, "ABSLOPE_DRIFT_WINDOW_HOURS"),
        ({"PUBLIC_URL": "abslope.example.org"}, "ABSLOPE_PUBLIC_URL"),
        ({"TLS_KEY": "a"}, "ABSLOPE_TLS_CERT"),
        ({"CDS_JWKS": "a"}, "ABSLOPE_CDS_ISSUERS"),
        ({"OIDC_JWKS": "a", "OIDC_ISSUER": "b"}, "ABSLOPE_OIDC_AUDIENCE"),
        ({"OIDC_JWKS": "https://login.example.org/keys"}, "ABSLOPE_OIDC_JWKS: must be a file"),
    ],
)
def test_a_bad_setting_is_named(monkeypatch, variables, named):
    for name, value in variables.items():
        monkeypatch.setenv(f"ABSLOPE_{name}", value)
    with pytest.raises(AbslopeError, match=named):
        read_settings()


def test_options_override_variables_and_an_empty_variable_is_unset(monkeypatch, tmp_path):
    for name, value in {"STORE": "store", "PORT": "9", "WORKERS": "3", "HOST": ""}.items():
        monkeypatch.setenv(f"ABSLOPE_{name}", value)
    settings = read_settings(model=tmp_path, port=10, workers=None)
    assert (settings.model, settings.store, settings.port, settings.workers) == (tmp_path, None, 10, 3)
    assert settings.host == "127.0.0.1"


def test_a_model_file_and_a_store_clash_only_as_options(monkeypatch, tmp_path):
    monkeypatch.setenv("ABSLOPE_STORE", "store")
    monkeypatch.setenv("ABSLOPE_MODEL", str(tmp_path))
    assert (read_settings().model, read_settings().store) == (tmp_path, None)
    with pytest.raises(AbslopeError, match="not both"):
        read_settings(model=tmp_path, store=tmp_path)


def test_a_misspelt_variable_is_noticed_and_keys_are_never_shown(monkeypatch):
    monkeypatch.setenv("ABSLOPE_API_KEY", "secret")
    assert misspelt_variables() == {"ABSLOPE_API_KEY": "ABSLOPE_API_KEYS"}
    assert "secret" not in repr(Settings(api_keys=["secret"]))
