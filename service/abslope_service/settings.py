"""The service's settings. Each is an `ABSLOPE_*` environment variable; some are also options of `serve`."""

import os
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from abslope.errors import AbslopeError

PREFIX = "ABSLOPE_"
MIN_LEDGER_KEY = 16
_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://[^/?#*\s]+")


def split_list(text: str) -> list[str]:
    return [item.strip() for item in re.split(r"[,\n]", text) if item.strip()]


def _as_list(value: object) -> object:
    if not isinstance(value, str):
        return value
    if not (items := split_list(value)):
        raise ValueError("is set but holds no value")
    return items


CommaList = Annotated[list[str], NoDecode, BeforeValidator(_as_list)]
Count = Annotated[int, Field(ge=1)]
Duration = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Days = Annotated[float, Field(gt=0, le=36_500)]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    model: Path | None = None
    store: Path | None = None
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(8000, ge=0, le=65535)
    workers: int = Field(1, ge=1, le=256)

    api_keys: CommaList = Field([], repr=False)
    api_keys_file: Path | None = None
    keys_file: Path | None = None
    allow_unauthenticated: bool = False
    cors_origins: CommaList = []
    tls_cert: Path | None = None
    tls_key: Path | None = None

    public_url: str | None = None
    cds_jwks: Path | None = None
    cds_issuers: CommaList = []
    oidc_jwks: Path | None = None
    oidc_issuer: str | None = None
    oidc_audience: str | None = None
    feed_map: Path | None = None

    max_body_bytes: Count = 16 * 2**20
    max_records: Count = 20_000
    max_draws: Count = 50_000_000
    """This limits the records of one request times their samples."""
    max_batches: Count = 8
    """The work that one worker holds, running or waiting, counted in requests of the largest size."""
    max_requests: Count = 1024
    """One worker has at most this many requests in flight."""
    body_timeout_seconds: Duration = 30
    shutdown_seconds: Count = 25

    ledger: str | None = Field(None, min_length=1, repr=False)
    """A SQLite file, or a PostgreSQL URL."""
    ledger_key: str | None = Field(None, min_length=MIN_LEDGER_KEY, repr=False)
    ledger_key_file: Path | None = None
    ledger_days: Days = 365
    ledger_queue: Count = 50_000
    """The answers that one worker holds while the ledger is slow or down."""
    ledger_visit_system: str | None = None
    """The system of the Encounter.identifier whose value names a feed's answer in the ledger."""
    ledger_feed_outcomes: bool = False
    """Whether the first measured value in a feed is stored as the outcome of its stay."""
    performance_days: Days = 365

    access_log: bool = True
    drift_window_hours: Duration = 168

    @field_validator("cors_origins")
    @classmethod
    def _origins(cls, given: list[str]) -> list[str]:
        origins = [origin.lower().removesuffix("/") for origin in given]
        for origin in origins:
            if not _ORIGIN.fullmatch(origin):
                raise ValueError(f"{origin!r} is not an origin such as https://dashboard.example.org")
        return origins

    @field_validator("ledger", "ledger_key", mode="before")
    @classmethod
    def _as_text(cls, given: object) -> object:
        return str(given).strip() if isinstance(given, str | Path) else given

    @field_validator("oidc_jwks", "cds_jwks", mode="before")
    @classmethod
    def _not_a_url(cls, given: object) -> object:
        if isinstance(given, str) and given.lower().startswith(("http://", "https://")):
            raise ValueError("must be a file, since the service fetches nothing: save the JWK Set to one")
        return given

    @field_validator("public_url")
    @classmethod
    def _absolute(cls, url: str | None) -> str | None:
        if url is not None and not re.fullmatch(r"https?://[^/?#\s]+[^?#\s]*", url):
            raise ValueError("must be an address such as https://abslope.example.org")
        return url and url.rstrip("/")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model and self.store:
            raise ValueError("give either --model or --store, not both")
        if self.tls_key and not self.tls_cert:
            raise ValueError("--tls-key (ABSLOPE_TLS_KEY) needs --tls-cert (ABSLOPE_TLS_CERT)")
        if self.ledger_key and self.ledger_key_file:
            raise ValueError("give either ABSLOPE_LEDGER_KEY or ABSLOPE_LEDGER_KEY_FILE, not both")
        if self.cds_jwks and not (self.public_url and self.cds_issuers):
            raise ValueError(
                "ABSLOPE_CDS_JWKS needs ABSLOPE_PUBLIC_URL and ABSLOPE_CDS_ISSUERS, "
                "against which a token's audience and issuer are checked"
            )
        for name in ("ledger_visit_system", "ledger_feed_outcomes"):
            if getattr(self, name) and not self.ledger:
                raise ValueError(f"{PREFIX}{name.upper()} needs a ledger: set --ledger (ABSLOPE_LEDGER)")
        if any(oidc := (self.oidc_jwks, self.oidc_issuer, self.oidc_audience)) and not all(oidc):
            raise ValueError(
                "access tokens need all of ABSLOPE_OIDC_JWKS, ABSLOPE_OIDC_ISSUER and ABSLOPE_OIDC_AUDIENCE"
            )
        return self


def read_settings(**options: Any) -> Settings:
    """The environment, overridden by those options of the command line that were given."""
    given = {name: value for name, value in options.items() if value is not None}
    if "model" in given or "store" in given:  # either option overrides both variables
        given = {"model": None, "store": None} | given
    elif os.environ.get(f"{PREFIX}MODEL"):  # the image always names its own store
        given["store"] = None
    try:
        return Settings(**given)
    except ValidationError as error:
        first = error.errors()[0]
        reason = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if first["loc"]:
            name = str(first["loc"][0])
            place = f"--{name.replace('_', '-')}" if name in given else PREFIX + name.upper()
            reason = f"{place}: {reason}"
        raise AbslopeError(reason) from None


def misspelt_variables() -> dict[str, str]:
    """Variables that look like a setting but are none, each with the setting it resembles."""
    known = [name.upper() for name in Settings.model_fields]
    given = [name.upper().removeprefix(PREFIX) for name in os.environ if name.upper().startswith(PREFIX)]
    return {
        PREFIX + name: PREFIX + nearest
        for name in given
        if name not in known
        for nearest in get_close_matches(name, known, n=1, cutoff=0.8)
    }
