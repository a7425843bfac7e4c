"""`abslope serve`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

BLAS_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def serve(
    model: Annotated[
        Path | None, Option(metavar="FILE", help="A model file; reloaded when it changes.")
    ] = None,
    store: Annotated[
        Path | None, Option(metavar="DIR", help="A store; its live version is followed.")
    ] = None,
    host: Annotated[str | None, Option(help="The address to listen on.  [default: 127.0.0.1]")] = None,
    port: Annotated[int | None, Option(help="0 takes a free port.  [default: 8000]")] = None,
    workers: Annotated[int | None, Option(help="Processes; one per core at most.  [default: 1]")] = None,
    api_keys_file: Annotated[
        Path | None, Option(metavar="FILE", help="API keys, one a line; reloaded when it changes.")
    ] = None,
    keys_file: Annotated[
        Path | None, Option(metavar="FILE", help="Named keys with scopes; reloaded when it changes.")
    ] = None,
    allow_unauthenticated: Annotated[
        bool, Option("--allow-unauthenticated", help="Listen beyond loopback without API keys.")
    ] = False,
    cors_origins: Annotated[
        str | None, Option(metavar="ORIGINS", help="Web origins that may call the API, comma-separated.")
    ] = None,
    tls_cert: Annotated[
        Path | None, Option(metavar="FILE", help="A PEM certificate chain, for HTTPS.")
    ] = None,
    tls_key: Annotated[Path | None, Option(metavar="FILE", help="The certificate's private key.")] = None,
    ledger: Annotated[
        str | None, Option(metavar="FILE|URL", help="Keep answers and outcomes, in SQLite or PostgreSQL.")
    ] = None,
    feed_map: Annotated[
        Path | None, Option(metavar="FILE", help="Local codes and encounter classes of FHIR feeds.")
    ] = None,
) -> None:
    """Serve predictions over HTTP; with no model, from the synthetic demonstration model.

    Each option is also an environment variable: --port is ABSLOPE_PORT. API keys come from ABSLOPE_API_KEYS.
    """
    # BLAS sizes its pool on import by the host's cores, not by a container's quota. Workers scale instead.
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
    from abslope_service.settings import read_settings

    settings = read_settings(
        model=model,
        store=store,
        host=host,
        port=port,
        workers=workers,
        api_keys_file=api_keys_file,
        keys_file=keys_file,
        allow_unauthenticated=allow_unauthenticated or None,
        cors_origins=cors_origins,
        tls_cert=tls_cert,
        tls_key=tls_key,
        ledger=ledger,
        feed_map=feed_map,
    )
    from abslope_service.process.server import run

    run(settings)
