"""What a search that failed or was cut may hide. Such a search must never pass for an empty one."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple
from urllib.parse import parse_qs

from abslope_service.protocols.fhir.bundle import Page
from abslope_service.protocols.fhir.timeline import Timeline
from abslope_service.protocols.fhir.times import time_or_none, time_text

NO_ESTIMATE_CODES = {
    "too_little": "too little to go on",
    "no_readings": "too little to go on",
    "cut_page": "results could not be seen, as a list was cut short",
    "not_fetched": "results could not be seen, as a search failed",
    "results_unseen": "laboratory results could not be seen",
    "stay_unseen": "the stay's Encounters could not be seen",
}
"""Each stable code has the words for a card's summary."""


class Gap(NamedTuple):
    code: str
    text: str
    withholds: bool = True
    """If False, the estimate is still made, but a low risk is not shown."""
    may_be_current: bool = False
    """Whether what is hidden may be newer than all that was sent."""


def search_parameters(page: Page) -> dict[str, list[str]]:
    """Return the parameters that the server says that it applied."""
    return parse_qs((page.links.get("self") or "")[:20_000].partition("?")[2])


def complete_since(page: Page, kind: str) -> float:
    """Return the time after which a partial page holds every match, or infinity if there is none.

    Servers may ignore `_sort`. So the page's times must fall, or be equal under a link that says so.
    """
    dated = [(entry, time_or_none(time_text(entry))) for entry in page.matches if entry.kind == kind]
    times = [time for _, time in dated if time]
    sort = search_parameters(page).get("_sort", [""])[0].partition(",")[0]
    if page.failed or not times or any(later.start > earlier.end for earlier, later in pairwise(times)):
        return math.inf
    if sort not in ("-date", "-effective-time") and (sort or times[0].start <= times[-1].end):
        return math.inf
    return min((time.end for entry, time in dated if time and not entry.foreign), default=math.inf)


def misses_the_stay(pages: Sequence[Page], kind: str, timeline: Timeline) -> bool:
    """Tell whether a page may lack resources of this kind from the stay."""
    begins = timeline.stay.opens.start if timeline.stay else timeline.anchor.start if timeline.anchor else 0
    return any(complete_since(page, kind) >= begins for page in pages if kind in page.kinds)


def gaps_of(pages: Sequence[Page], timeline: Timeline, target: str) -> Iterator[Gap]:
    """Yield what the partial pages hide that an estimate cannot do without."""
    hidden = f"So some results could not be seen, and {target} may already have been measured."
    for page in pages:
        if not page.may_hold("Observation") and "DiagnosticReport" not in page.kinds:
            continue
        since = complete_since(page, "Observation" if "Observation" in page.kinds else "DiagnosticReport")
        if page.failed:
            what = f"The prefetch {page.key}" if page.key else "A search"
            yield Gap("not_fetched", f"{what} could not be fetched whole. {hidden}", may_be_current=True)
        elif since == math.inf:
            text = "Only one page of a search was given, and it is not known to hold the newest readings."
            yield Gap("cut_page", f"{text} {hidden}", may_be_current=True)
        elif not timeline.is_reached_by(since):
            text = "Only one page of the readings was given, and it does not reach back to the arrival."
            yield Gap("cut_page", f"{text} {hidden}")
    is_unseen = any(visit.entry is None for visit in (timeline.stay.visits if timeline.stay else ()))
    is_named = is_unseen and any("Encounter" in page.kinds for page in pages)
    if (is_named or misses_the_stay(pages, "Encounter", timeline)) and not _is_placed(timeline):
        text = (
            "The Encounters were cut to one page or could not be fetched, and this stay's are missing. "
            "So the ambulance's readings cannot be told from the arrival's."
        )
        yield Gap("stay_unseen", text, withholds=is_unseen)


def gap_warnings(pages: Sequence[Page], timeline: Timeline) -> Iterator[str]:
    for page in pages:
        kinds = ", ".join(sorted(page.kinds)[:3])
        if page.failed:
            yield f"Some of the patient's data could not be fetched{f' ({kinds})' if kinds else ''}."
        elif page.kinds != {"Encounter"}:
            yield "Only one page of a search was given, so readings or treatments may be missing."
        elif misses_the_stay([page], "Encounter", timeline):
            yield "Only one page of the Encounters was given, so some of this stay's may be missing."


def _is_placed(timeline: Timeline) -> bool:
    """Tell whether the Encounters that were sent fix the arrival, whatever others there are."""
    if timeline.arrival is None or timeline.stay is None or timeline.passed_over:
        return False
    door, missions = timeline.arrival.door, timeline.arrival.missions
    if door is None or (door.entry and door.setting == "emergency"):
        unseen = (each for each in timeline.stay.visits if each.entry is None and each not in missions)
        first = door.first.start if door and door.first else math.inf
        return not any(each.first and each.first.start < first for each in unseen)
    return any(each.entry and each.closes for each in missions)
