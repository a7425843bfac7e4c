"""The resources of a request as one flat list, with an account of what became of each."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import msgspec

from abslope.checkpoint import checkpoint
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
_SEARCHED = re.compile(r"(?:^|/)([A-Z][a-z][A-Za-z]{1,62})(?:/_search)?\?")
# At any severity, these issues say that a server left results out.
_PARTIAL_RESULTS = (
    *("incomplete", "suppressed", "too-costly", "timeout", "throttled", "transient", "exception"),
    *("forbidden", "security", "login", "expired", "lock-error", "no-store"),
)


class Unusable(Exception):
    """Why a resource, or one value in it, is skipped."""


@dataclass(slots=True, eq=False)
class Page:
    """A Bundle, which may be only a part of what was searched for."""

    kinds: set[str]
    """The types of resource that were searched for. It is empty where nothing tells."""
    key: str = ""
    """The prefetch that it came under."""
    links: dict[str | None, str | None] = field(default_factory=dict)
    has_more: bool = False
    failed: bool = False
    """Whether the search failed, or the server withheld some of its results."""
    matches: list["Entry"] = field(default_factory=list)

    def may_hold(self, kind: str) -> bool:
        return kind in self.kinds or not self.kinds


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
    pages: list[Page] = field(default_factory=list)
    _named: dict[str | tuple[Entry, str], Entry] = field(default_factory=dict)

    def of_kind(self, *kinds: str) -> Iterator[Entry]:
        return (entry for entry in self.entries if entry.kind in kinds)

    def partial_pages(self) -> list[Page]:
        """Return the pages that failed, and those whose next or previous page is not in the request."""
        links = [page.links for page in self.pages if page.links.get("self") != page.links.get("next")]
        sent, followed = ({each.get(name) for each in links} - {None} for name in ("self", "next"))
        for page in self.pages:
            page.failed |= (
                bool(page.links.keys() & {"previous", "prev"}) and page.links.get("self") not in followed
            )
        return [
            page
            for page in self.pages
            if page.failed or (page.has_more and page.links.get("next") not in sent)
        ]

    def find(self, holder: Entry, reference: Reference | None) -> Entry | None:
        """Return the resource that a literal reference points to."""
        text = reference.reference if reference else None
        if text and text.startswith("#"):
            return self._named.get((holder.container or holder, text[1:]))
        return self._named.get(text) or self._named.get(split_reference(text)[1] or "") if text else None

    def add(self, resource: object, place: str, page: Page, url: str | None = None) -> Entry | None:
        """Add a resource; for a Bundle, add its entries, so that a batch of searches works too."""
        checkpoint()
        kind = resource.get("resourceType") if isinstance(resource, dict) else None
        if not isinstance(resource, dict) or not isinstance(kind, str) or not _KIND.fullmatch(kind):
            raise InputError(f"{place} is not a FHIR resource: it has no valid resourceType", field=place)
        if kind == "Bundle":
            self._add_bundle(convert(resource, Bundle, place), place, page)
            return None
        entry = Entry(resource, kind, place, _matching(_ID, resource.get("id")), _matching(_URL, url), page)
        self._keep(entry)
        contained = resource.get("contained")
        for index, inner in enumerate(contained if isinstance(contained, list) else ()):
            if isinstance(inner, dict) and inner.get("resourceType") in _READ_WHEN_CONTAINED:
                part = Entry(inner, inner["resourceType"], f"{place}.contained[{index}]", page=page)
                part.container = entry
                self._keep(part)
                self._named[entry, _matching(_ID, inner.get("id")) or ""] = part
        return entry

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

    def _add_bundle(self, bundle: Bundle, place: str, outer: Page) -> None:
        links = {link.relation: link.url for link in bundle.link}
        named = _SEARCHED.search((links.get("self") or links.get("next") or "")[:2000])
        page = Page(set(outer.kinds or (named.groups() if named else ())), outer.key, links)
        self.pages.append(page)
        matches = 0
        for index, each in enumerate(bundle.entry):
            is_match = each.search is None or each.search.mode in (None, "match")
            where = f"{place}.entry[{index}].resource"
            entry = None if each.resource is None else self.add(each.resource, where, page, each.full_url)
            if entry and entry.kind == "OperationOutcome":
                page.failed |= any(_is_partial(issue) for issue in _issues(entry))
                continue
            page.failed |= bool(each.response and str(each.response.status).startswith(("4", "5")))
            if entry and entry.kind == "Observation":  # A search of another type may include them.
                page.kinds.add(entry.kind)
            page.matches += [entry] if entry and is_match else []
            matches += is_match
        is_search, is_first = bundle.type == "searchset", not links.keys() & {"previous", "prev"}
        page.has_more = "next" in links or (is_search and is_first and (bundle.total or 0) > matches)
        # What a collection or a batch holds says nothing of the search that failed in it.
        if is_search or not page.failed:
            page.kinds |= {entry.kind for entry in page.matches}

    def _keep(self, entry: Entry) -> None:
        if len(self.entries) == MAX_RESOURCES:
            raise LimitError(f"the request holds more than the limit of {MAX_RESOURCES:,} resources")
        self.entries.append(entry)


def read_bundle(body: object) -> Contents:
    if not isinstance(body, dict) or body.get("resourceType") != "Bundle":
        raise InputError('the body must be a FHIR Bundle, with "resourceType": "Bundle"')
    contents = Contents()
    contents.add(body, "Bundle", Page(set()))
    return contents


def split_reference(url: str | None) -> tuple[str | None, str | None]:
    """Split a literal reference into its server and its `Type/id`, without the version."""
    if match := _LITERAL.fullmatch(url or ""):
        return match[1], match[2]
    return None, url if url and _URN.fullmatch(url) else None


def is_error(entry: Entry) -> bool:
    return any(issue.get("severity") in ("error", "fatal") for issue in _issues(entry))


def _is_partial(issue: dict[str, Any]) -> bool:
    return issue.get("severity") in ("error", "fatal") or issue.get("code") in _PARTIAL_RESULTS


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
