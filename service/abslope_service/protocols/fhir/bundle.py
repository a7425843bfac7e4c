"""The resources of a request as one flat list, with an account of what became of each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from abslope.errors import InputError, LimitError
from abslope_service.protocols.fhir.resources import Bundle
from abslope_service.web.strict_json import convert

T = TypeVar("T")

MAX_RESOURCES = 50_000
"""The answer accounts for each, at ten times the size of an empty one."""
ID = r"[A-Za-z0-9.\-]{1,64}"
_ID = re.compile(ID)
_KIND = re.compile(r"[A-Z][A-Za-z]{1,63}")
_URL = re.compile(r"[!-~]{1,1000}")


class Unusable(Exception):
    """Why a resource, or one value in it, is skipped."""


@dataclass(slots=True, eq=False)
class Entry:
    resource: dict[str, Any]
    kind: str
    place: str
    """Where it is in the request, for messages."""
    url: str | None = None
    used: bool = False
    reasons: dict[str, None] = field(default_factory=dict)
    """Why it, or a part of it, was skipped: a set that keeps its order."""

    @property
    def id(self) -> str | None:
        given = self.resource.get("id")
        return given if isinstance(given, str) and _ID.fullmatch(given) else None

    @property
    def name(self) -> str:
        return f"{self.kind}/{self.id}" if self.id else self.url or self.place

    def reference(self) -> dict[str, str]:
        return {"reference" if self.id or self.url else "display": self.name}

    def skip(self, reason: object) -> None:
        self.reasons[str(reason)] = None

    def read(self, shape: type[T]) -> T:
        """The resource, for one that the answer cannot do without."""
        return convert(self.resource, shape, self.place)


@dataclass(slots=True)
class Contents:
    entries: list[Entry] = field(default_factory=list)
    gaps: set[str] = field(default_factory=set)
    """Warnings that the resources may not be all that there are."""

    def of_kind(self, kind: str) -> Iterator[Entry]:
        return (entry for entry in self.entries if entry.kind == kind)

    def add(self, resource: object, place: str, url: str | None = None) -> None:
        """Add a resource; for a Bundle, add its entries, so that a batch of searches works too."""
        kind = resource.get("resourceType") if isinstance(resource, dict) else None
        if not isinstance(resource, dict) or not isinstance(kind, str) or not _KIND.fullmatch(kind):
            raise InputError(f"{place} is not a FHIR resource: it has no valid resourceType", field=place)
        if kind != "Bundle":
            if len(self.entries) == MAX_RESOURCES:
                raise LimitError(f"the request holds more than the limit of {MAX_RESOURCES:,} resources")
            self.entries.append(Entry(resource, kind, place, url if url and _URL.fullmatch(url) else None))
            return
        bundle = convert(resource, Bundle, place)
        if any(link.relation == "next" for link in bundle.link):
            self.gaps.add("Only one page of a search was given, so readings may be missing.")
        for index, entry in enumerate(bundle.entry):
            if entry.resource is not None:
                self.add(entry.resource, f"{place}.entry[{index}].resource", entry.full_url)


def read_bundle(body: object) -> Contents:
    if not isinstance(body, dict) or body.get("resourceType") != "Bundle":
        raise InputError('the body must be a FHIR Bundle, with "resourceType": "Bundle"')
    contents = Contents()
    contents.add(body, "Bundle")
    return contents
