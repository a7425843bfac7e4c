"""`abslope feed`: what becomes of each resource of a Bundle or a hook call."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from abslope.errors import InputError, LimitError
from abslope_service.cli.options import AsJson
from abslope_service.console import SYNTHETIC_MARK, show, show_json

if TYPE_CHECKING:
    from abslope_service.protocols.inspection import FeedInspection, ResourceAccount


def feed(
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="A FHIR Bundle or a CDS Hooks call, as JSON; - is standard input."),
    ],
    model: Annotated[Path | None, Option(metavar="FILE", help="A model file.")] = None,
    store: Annotated[Path | None, Option(metavar="DIR", help="A store; its live version is used.")] = None,
    feed_map: Annotated[
        Path | None, Option(metavar="FILE", help="Local codes and encounter classes, as for `serve`.")
    ] = None,
    now: Annotated[bool, Option("--now", help="Read it as of now, and not as of its last event.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show for each resource of a feed whether it is used, as which variable, or why not.

    The model and the map are those that `abslope serve` would take, from options or the environment.
    """
    from abslope.files import decode_text
    from abslope_service.protocols.fhir.case import require_codes
    from abslope_service.protocols.fhir.local_codes import read_local_codes
    from abslope_service.protocols.inspection import inspect_feed
    from abslope_service.settings import read_settings
    from abslope_service.source import model_named_by
    from abslope_service.web.problems import Refusal
    from abslope_service.web.strict_json import parse_json

    settings = read_settings(model=model, store=store, feed_map=feed_map)
    content = _content(file, settings.max_body_bytes)
    if (loaded := model_named_by(settings)) is None:
        raise InputError(f"the store {settings.store} has no live version")
    local = read_local_codes(settings.feed_map, loaded.schema)
    try:
        body = parse_json(decode_text(content).encode(errors="replace"))
        inspection = inspect_feed(body, require_codes(loaded, local), local, time.time() if now else None)
    except (Refusal, InputError) as error:
        raise InputError(f"{file}: {error}") from None
    if as_json:
        show_json(inspection)
    else:
        _show(inspection)


def _content(file: Path, limit: int) -> bytes:
    with sys.stdin.buffer if str(file) == "-" else file.open("rb") as stream:
        content = stream.read(limit + 1)
    if len(content) > limit:
        raise LimitError(f"{file} is over the limit of {limit:,} bytes (ABSLOPE_MAX_BODY_BYTES)")
    return content


def _show(inspection: "FeedInspection") -> None:
    if inspection.model.synthetic:
        show(SYNTHETIC_MARK)
    used = sum(bool(each.used or each.role) for each in inspection.resources)
    show(f"Used {used:,} of {len(inspection.resources):,} resources, as of {inspection.as_of}.")
    show(inspection.placement)
    show()
    for account in inspection.resources:
        _show_resource(account)
    show()
    if inspection.measured:
        show(inspection.measured)
    show(f"{inspection.estimate}." if inspection.estimate else f"No estimate. {inspection.no_estimate}")
    if inspection.as_now:
        show(inspection.as_now)
    for warning in inspection.warnings:
        show(f"warning: {warning}")


def _show_resource(account: "ResourceAccount") -> None:
    from abslope_service.protocols.fhir.wording import amount

    values = [f"{each.name} = {amount(each.value, each.unit)}" for each in account.used]
    uses = ", ".join(filter(None, (account.role, *values)))
    state = "skipped" if not uses else "in part" if account.reason else "used"
    show(f"{state:8} {account.resource}  {account.label}".rstrip())
    for line in filter(None, (uses, account.reason)):
        show(f"{'':8}   {line}")
