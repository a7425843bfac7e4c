"""The resources of a request as one flat list, with an account of what became of each."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import msgspec

from abslope.errors import InputError, LimitError
from abslope_service.protocols.fhir.resources import Bundle, Reference
from abslope_service.web.strict_json import convert

T = TypeVar("T")

MAX_RESOURCES = 50_000
"""The answer lists each resource, which takes ten times the bytes of an empty one."""
ID = r"[A-Za-z0-9._:~+=\-]{1,1000}"
"""Vendors' ids are longer than the 64 letters, digits, dots and hyphens that FHIR allows."""
_ID = re.compile(ID)
_KIND = re.compile(r"[A-Z][A-Za-z]{1,63}")
_URL = re.compile(r"[!-~]{1,2000}")
_LITERAL = re.compile(rf"(?:(https?://[!-~]{{1,900}})/)?([A-Z][A-Za-z]{{1,63}}/{ID})(?:/_history/{ID})?")
_URN = re.compile(r"urn:[!-~]{1,900}")
_READ_WHEN_CONTAINED = ("Observation", "Medication")
_PARTIAL_RESULTS = ("incomplete", "suppressed", "too-costly", "timeout")
NOT_FETCHED = "Some of the patient's data could not be fetched."


class Unusable(Exception):
    """Why a resource, or one value in it, is skipped."""


@dataclass(slots=True, eq=False)
class Page:
    """The result of a search that has more than was sent."""

    next_url: str | None
    kinds: set[str] = field(default_factory=set)
    """The types of resource that the rest may hold."""


@dataclass(slots=True, eq=False)
class Entry:
    resource: dict[str, Any]
    kind: str
    place: str
    """Where it is in the request, for messages."""
    id: str | None = None
    url: str | None = None
    page: Page | None = None
    container: "Entry | None" = None
    gives: tuple[str, ...] = ()
    """The inputs that it feeds."""
    role: str = ""
    """What else it is used for."""
    reasons: dict[str, None] = field(default_factory=dict)
    """Why it, or a part of it, was skipped: a set that keeps its order."""
    faulty: bool = False
    """Whether it was skipped for a fault that its sender can mend."""
    foreign: bool = False
    """Whether it may be another patient's, so that nothing of its content may be shown."""

    @property
    def used(self) -> bool:
        return bool(self.gives or self.role)

    @property
    def name(self) -> str:
        return f"{self.kind}/{self.id}" if self.id else self.url or self.place

    def reference(self) -> dict[str, str]:
        return {"reference" if self.id or self.url else "display": self.name}

    def skip(self, reason: object) -> None:
        self.reasons[str(reason)] = None

    def reject(self, reason: object) -> None:
        self.faulty = True
        self.skip(reason)

    def disown(self, reason: str) -> None:
        self.foreign = True
        self.skip(reason)

    def read(self, shape: type[T]) -> T:
        """Parse a resource that the answer needs, and refuse the request if it is malformed."""
        return convert(self.resource, shape, self.place)

    def read_or_skip(self, shape: type[T]) -> T | None:
        try:
            return msgspec.convert(self.resource, shape)
        except msgspec.ValidationError as error:
            self.reject(f"it is malformed: {error}")
            return None


@dataclass(slots=True)
class Contents:
    entries: list[Entry] = field(default_factory=list)
    gaps: set[str] = field(default_factory=set)
    """Warnings that the resources may not be all that there are."""
    lost: str = ""
    """Why readings are missing altogether, if they are."""
    pages: list[Page] = field(default_factory=list)
    _page_urls: set[str] = field(default_factory=set)
    _named: dict[str | tuple[Entry, str], Entry] = field(default_factory=dict)

    def of_kind(self, *kinds: str) -> Iterator[Entry]:
        return (entry for entry in self.entries if entry.kind in kinds)

    def cut_pages(self, kind: str | None = None) -> list[Page]:
        """Return the pages whose next page is not in the request."""
        cut = (page for page in self.pages if page.next_url not in self._page_urls)
        return [page for page in cut if kind is None or kind in page.kinds]

    def find(self, holder: Entry, reference: Reference | None) -> Entry | None:
        """Return the resource that a literal reference points to."""
        text = reference.reference if reference else None
        if text and text.startswith("#"):
            return self._named.get((holder.container or holder, text[1:]))
        return self._named.get(text) or self._named.get(split_reference(text)[1] or "") if text else None

    def add(self, resource: object, place: str, url: str | None = None, page: Page | None = None) -> None:
        """Add a resource; for a Bundle, add its entries, so that a batch of searches works too."""
        kind = resource.get("resourceType") if isinstance(resource, dict) else None
        if not isinstance(resource, dict) or not isinstance(kind, str) or not _KIND.fullmatch(kind):
            raise InputError(f"{place} is not a FHIR resource: it has no valid resourceType", field=place)
        if kind == "Bundle":
            self._add_bundle(convert(resource, Bundle, place), place, page)
            return
        entry = Entry(resource, kind, place, _matching(_ID, resource.get("id")), _matching(_URL, url), page)
        self._keep(entry)
        contained = resource.get("contained")
        for index, inner in enumerate(contained if isinstance(contained, list) else ()):
            if isinstance(inner, dict) and inner.get("resourceType") in _READ_WHEN_CONTAINED:
                part = Entry(inner, inner["resourceType"], f"{place}.contained[{index}]", page=page)
                part.container = entry
                self._keep(part)
                self._named[entry, _matching(_ID, inner.get("id")) or ""] = part

    def drop_copies(self) -> None:
        """Skip repeated and outdated copies: two searches may overlap, and a history holds old versions."""
        copies: dict[tuple[str | None, str], list[Entry]] = {}
        for entry in self.entries:
            if entry.kind != "Patient" and (entry.id or entry.url):
                copies.setdefault((split_reference(entry.url)[0], entry.name), []).append(entry)
        for entries in copies.values():
            kept = _current(entries) if len(entries) > 1 else entries[0]
            for entry in entries:
                self._named |= dict.fromkeys(filter(None, (entry.name, entry.url)), kept)

    def _add_bundle(self, bundle: Bundle, place: str, page: Page | None) -> None:
        links = {link.relation: link.url for link in bundle.link}
        matches = sum(each.search is None or each.search.mode in (None, "match") for each in bundle.entry)
        first = not links.keys() & {"previous", "prev"}
        if "next" in links or (first and bundle.type == "searchset" and (bundle.total or 0) > matches):
            page = Page(links.get("next"))
            self.pages.append(page)
        if (own := links.get("self")) and own != links.get("next"):
            self._page_urls.add(own)
        for index, entry in enumerate(bundle.entry):
            if entry.resource is not None:
                self.add(entry.resource, f"{place}.entry[{index}].resource", entry.full_url, page)
            if entry.response and str(entry.response.status).startswith(("4", "5")):
                self.gaps.add(NOT_FETCHED)

    def _keep(self, entry: Entry) -> None:
        if len(self.entries) == MAX_RESOURCES:
            raise LimitError(f"the request holds more than the limit of {MAX_RESOURCES:,} resources")
        self.entries.append(entry)
        if entry.page:
            entry.page.kinds.add(entry.kind)
        if is_error(entry) or any(issue.get("code") in _PARTIAL_RESULTS for issue in _issues(entry)):
            self.gaps.add(NOT_FETCHED)


def read_bundle(body: object) -> Contents:
    if not isinstance(body, dict) or body.get("resourceType") != "Bundle":
        raise InputError('the body must be a FHIR Bundle, with "resourceType": "Bundle"')
    contents = Contents()
    contents.add(body, "Bundle")
    return contents


def split_reference(url: str | None) -> tuple[str | None, str | None]:
    """Split a literal reference into its server and its `Type/id`, without the version."""
    if match := _LITERAL.fullmatch(url or ""):
        return match[1], match[2]
    return None, url if url and _URN.fullmatch(url) else None


def is_error(entry: Entry) -> bool:
    return any(issue.get("severity") in ("error", "fatal") for issue in _issues(entry))


def _issues(entry: Entry) -> list[dict[str, Any]]:
    issues = entry.resource.get("issue") if entry.kind == "OperationOutcome" else None
    return [issue for issue in issues if isinstance(issue, dict)] if isinstance(issues, list) else []


def _matching(pattern: re.Pattern[str], text: object) -> str | None:
    return text if isinstance(text, str) and pattern.fullmatch(text) else None


def _current(copies: list[Entry]) -> Entry:
    """Give each repeated or outdated copy its reason. Copies that merely share an id all stay."""
    newest = max(map(_version, copies))
    distinct: dict[str, Entry] = {}
    for entry in copies:
        if -1 < _version(entry) < newest:
            entry.skip("a later version replaces it")
        elif distinct.setdefault(json.dumps(entry.resource, sort_keys=True), entry) is not entry:
            entry.skip("it is in the request twice")
    return distinct[max(distinct)]


def _version(entry: Entry) -> int:
    meta = entry.resource.get("meta")
    version = meta.get("versionId") if isinstance(meta, dict) else None
    return int(version) if isinstance(version, str) and version.isdecimal() and len(version) <= 64 else -1
