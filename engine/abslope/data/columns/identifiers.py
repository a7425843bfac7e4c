"""Heuristics that find columns which identify a person, by title or by cells.

They cannot tell every surname from a label, so the user is shown the labels that a model will store.
"""

import re
from collections import Counter
from functools import lru_cache

import numpy as np

from abslope.arrays import Floats
from abslope.data.columns.codes import ValueCounts
from abslope.data.columns.vocabulary import ALSO_SURNAMES, HONORIFICS, NAMES, NARRATIVE, ORDINARY, PLACES
from abslope.data.formats.source import MAX_COLUMNS
from abslope.schema.names import fold

_NUMBER_WORD = r"(id|no|nr|num|nummer|number|code|ref|key|#|n°)"
_PATIENT = re.compile(
    r"(record|patient(en)?|pat|pt|subject|subj|participant|person|study|dossier|medical record|nhs"
    rf"|chi) ?{_NUMBER_WORD}"
    r"|(id|no|n°|num|numero|identifiant|code) ?(de |du |del )?(pat|patient|pa[cz]iente|dossier)"
    r"|(.* )?(mrn|ipp|nip|nir|ssn|nhc|bsn)\d?|pa[cz]iente|patient\w{2,12}id"
    rf"|(stay|icustay|hadm|case|fall|inc|encounter|admission|sejour) ?{_NUMBER_WORD}|trauma ?(id|#)|g?uid"
    r"|encounter|patient|subject|participant|pid|u?subjid|id|identifier|identifiant|uuid"
    r"|(.* )?(patient|subject) id"
)
_IDENTIFIER = re.compile(
    r"(.* )?(id|identifier|identifiant|uuid)|id .*|unnamed: \d+( level \d+)?|index level \d+"
    rf"|(visit|row) ?{_NUMBER_WORD}|(no|n°|num|numero) (de |du )?sejour"
    r"|(social security|insurance|health|card|chart|file|account|registry|trauma|incident|passport) (no|nr"
    r"|num|number)"
    r"|(n°|num|numero) (de )?(securite sociale|secu)|(.* )?((tele)?phone|mobile|fax) (no|number)|zip ?code"
    r"|post(al)? ?code|index|row|row ?names|#|n°"
)
_SITE = re.compile(r"\b(site|cent(re|er)|hospital|hopital|facility|ward|unit|service|region|arm|group)")
_PERSON = (
    r"(patient|pt|subject|first|last|family|given|full|maiden|middle|mother|father|kin|contact|user|child)"
)
_CARER = (
    r"(surgeon|doctor|physician|clinician|consultant|nurse|paramedic|medecin|chirurgien|infirmiere?"
    r"|registrar|anaesthetist|anesthesiologist|anesthesiste|attending|provider|operator|operateur|author"
    r"|abstractor|arzt|behandler|untersucher|medico|victime?|user)"
)
_PERSONAL = re.compile(
    rf"name|surname|forename|(nom|prenom)( .*)?|(.* )?initiale?s|(.* )?({_PERSON}"
    rf"|{_CARER})('?s)? ?(sur)?name( .*)?"
    rf"|name of (the )?({_PERSON}|{_CARER})|(.* )?(entered|completed|signed|seen|reviewed) by|next of kin"
    r"|(.* )?(address|adresse|e-?mail|(tele)?phone)|comments?|commentaires?|notes?|remarks?|remarques?"
    r"|(.* )?(narrative|free ?text|texte libre|freitext|commentaires?)( .*)?|anamnes[ei]s?|bemerkung(en)?"
    r"|observaciones|(nach|vor|familien|patienten)name|apellidos?|nombre (completo|del? paciente|y apellidos)"
    r"|(cog)?nome|(achter|voor)?naam|nazwisko|imie|фио|фамилия|имя|姓名|氏名|名前"
)
_AT_A_SITE = re.compile(rf"{_CARER}|patient|contact|investigator|hospital (no|number)$")
_CARER_TITLE = re.compile(rf"((attending|treating|lead|referring) )?{_CARER}")
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[A-Z]{2})(?=[A-Z][a-z])")

_WORD = re.compile(r"[^\W\d_]{2,}")
_TECHNICAL = re.compile(
    r".{3,}(tion|sion|ment|ive|ical|ary|ous|ogy|omy|itis|osis|emia|ism|ated|ique|aire|plasty)s?"
)
_SERIAL = re.compile(
    r"\d(?:[ .-]?\d){4}|\w@\w|https?://|\bwww |\b[0-9a-f]{12}|\b[a-z]{2,}[-/#]?(?!(19|20)\d\d|\d+00\b)\d{4}"
    r"|\b[a-z]{1,2}\d[a-z\d]? \d[a-z]{2}$"  # a British postcode
    r"|^\d+\w?,? (.* )?(street|st|road|rd|lane|avenue|ave|drive|close|rue|boulevard|bd|chemin|allee"
    r"|impasse)\b"
)
_KIND_OF_THING = re.compile(
    r"\b(icd|cim|diag|dx|ais|cause|proc|ccam|drg|ghm|type|kind|categ|class|mechan|mecan|mode|injur|lesion|drug|medica"
    r"|treat|trait|therap|agent|antib|organ|germ|patho|disease|race|ethn|relig|lang|national|countr|pays|state|city"
    r"|ville|town|county|depart|special|occupation|insur|payer|month|mois|day|jour|weapon|vehic|sport|activ|device"
    r"|stag|tnm|route|access|unfall|verletz|etiolog)"
)
_NUMBERED = re.compile(
    r".*(\b(no|nr|num|number|ref|key|code|zip|chart|n°)|nummer|#)|(no|num|numero|n°) (?!of ).*"
)
_MEASURED = re.compile(
    r"count|plat|plt|plaq|wbc|rbc|cell|cyte|vol|cost|charge|income|load|copies|sec|dose|total|level"
)
_CODE = re.compile(r"[^\W\d_]{1,10}[-_ /#]?(0\d+|\d{3,})[a-z]?|\d+[-_/]\d{3,}")
_RANGE = re.compile(
    r"[<>≤≥]?=? ?([\d ]+0 ?(-|to) ?[\d ]+[09]|[\d ]+00|(19|20)\d\d ?[-/] ?(19|20)?\d\d) ?\+?\D{0,10}"
)
_MIXED_CODE = re.compile(r"(?:[a-z]+\d+){3,}[a-z]*|(?:\d+[a-z]+){3,}\d*")
_INITIALS = re.compile(r"(?:[^\W\d_]\. ?){2,3}")
_SURNAME = re.compile(
    r"mac?[^aehiouryc].{3,}|mc.{3,}|.{3,}(sson|[ndr]son|[nrs]sen|mann|berg|stein|[sc]k[iya]|wicz|czyk|[ai]k|vic"
    r"|[oe]va?|enko|escu|oglu|poulos|akis|qvist|strom|[dglmnrv]ez|[ei]ni|elli|etti|ucci|eira|ault|moto|mura|ama)"
)
_WORDS_IN_PROSE = 6
_MANY_SURNAMES = 10
_MANY_LABELS = 6
_NAME_PARTS = re.compile(r"[\s,.]+")


def _forms(title: str) -> set[str]:
    return set(map(fold, {title, _CAMEL.sub(" ", title).replace("-", " ")}))


@lru_cache(MAX_COLUMNS)
def names_patients(title: str) -> bool:
    return any(map(_PATIENT.fullmatch, _forms(title)))


def names_sites(title: str) -> bool:
    name = fold(title)
    is_a_persons = names_patients(title) or is_personal(title) or _AT_A_SITE.search(name)
    return _SITE.search(name) is not None and not is_a_persons


@lru_cache(MAX_COLUMNS)
def is_identifier(title: str) -> bool:
    return not title or names_patients(title) or _IDENTIFIER.fullmatch(fold(title)) is not None


@lru_cache(MAX_COLUMNS)
def is_personal(title: str) -> bool:
    """Whether text under this title is a name, an address or a comment."""
    return any(map(_PERSONAL.fullmatch, _forms(title)))


def are_personal(title: str, labels: Counter[str]) -> bool:
    """Whether these labels, however often each occurs, are people's names, serial numbers or prose."""
    texts = [fold(label) for label in labels]
    words = [_WORD.findall(text) for text in texts]
    if _CARER_TITLE.fullmatch(fold(title)) and not _most(list(map(_has_ordinary_word, words))):
        return len(labels) > 2 and _most([len(text) > 3 for text in texts])
    if _most(list(map(_is_prose, words))) or _most(list(map(_is_serial, texts))):
        return True
    if names_sites(title):
        return False
    named = sum(map(_is_named, words))
    if named > 1 and 4 * named >= len(labels):
        return True
    if _KIND_OF_THING.search(fold(title)):
        return False
    for shape, fewest in ((_CODE, _MANY_LABELS), (_MIXED_CODE, 2), (_INITIALS, 4)):
        if len(labels) >= fewest and _most([shape.fullmatch(label.lower()) is not None for label in labels]):
            return True
    # Names that no list knows still have their shape, and none of their words is an ordinary one.
    shaped = [
        _has_name_shape(label, len(labels)) and not _has_ordinary_word(own)
        for label, own in zip(labels, words, strict=True)
    ]
    return len(labels) > 1 and 4 * sum(shaped) >= 3 * len(labels)


def _is_prose(words: list[str]) -> bool:
    return len(words) >= _WORDS_IN_PROSE or _is_narrative(words)


def _is_narrative(words: list[str]) -> bool:
    return len(words) > 2 and not NARRATIVE.isdisjoint(words)


def _is_a_name(word: str) -> bool:
    """Whether a word is a listed name, a login such as jsmith, or has the ending of a surname."""
    is_login = len(word) > 4 and word[1:] in NAMES
    return word in NAMES or ((is_login or bool(_SURNAME.fullmatch(word))) and not _has_ordinary_word([word]))


def _is_named(words: list[str]) -> bool:
    if len(words) == 2 and words[0] in NAMES and words[1] in ALSO_SURNAMES:  # Grace Green
        return True
    return any(map(_is_a_name, words)) and not _has_ordinary_word(words) and words != ["ms"]


def may_be_kept(title: str, label: str) -> bool:
    """Whether one label of an otherwise harmless column may be stored. A hospital may bear a name."""
    text = fold(label)
    words = _WORD.findall(text)
    if len(words) >= 2 * _WORDS_IN_PROSE or _is_serial(text) or _is_narrative(words):
        return False
    if (
        not HONORIFICS.isdisjoint(words[:-1])
        and PLACES.isdisjoint(words)
        and not _has_ordinary_word(words[-1:])
    ):
        return False
    if len(words) < 2 or names_sites(title) or not PLACES.isdisjoint(words):
        return True
    # "Smith fracture" starts with an eponym; a name further on is somebody's.
    return not _is_named(words) and NAMES.isdisjoint(words[1:])


def _has_ordinary_word(words: list[str]) -> bool:
    return any(
        word in ORDINARY or word in PLACES or word.removesuffix("s") in ORDINARY or _TECHNICAL.fullmatch(word)
        for word in words
    )


def _has_name_shape(label: str, labels: int) -> bool:
    """Whether a label is two to four capitalised words. Among many labels, one of the two signs is enough."""
    parts = _NAME_PARTS.split(label.strip(". "))
    if (
        not all(part.replace("-", "").replace("'", "").isalpha() for part in parts)
        or max(map(len, parts)) < 4
    ):
        return False
    has_capitals = parts[0][:1].isupper() and parts[-1][:1].isupper()
    if len(parts) == 1:
        return has_capitals and labels >= _MANY_SURNAMES
    is_lettered = len(parts[-1]) == 1 and not label.endswith(".")  # "Arm A" has no initial
    return len(parts) <= 4 and not is_lettered and (has_capitals or labels >= _MANY_LABELS)


def _is_serial(text: str) -> bool:
    return bool(_SERIAL.search(text)) and not _RANGE.fullmatch(text)


def _most(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def are_serial_numbers(title: str, values: Floats) -> bool:
    """Whether the values are long whole numbers of one length, not rounded as a measurement would be.

    Six digits are enough, or five if they repeat, or four under a title such as "hospital no".
    """
    distinct, name = ValueCounts.of(values).values, fold(_CAMEL.sub(" ", title))
    if (len(distinct) < 3 and distinct[0] < 1e7) or (distinct % 1).any() or _MEASURED.search(name):
        return False
    if _NUMBERED.fullmatch(name):
        may_count = name.startswith("num ") or name.endswith(" num")  # NumRetired
        return bool(np.mean(distinct >= 1e3) >= 0.9) and (not may_count or _have_one_length(distinct))
    least = 1e4 if 2 * len(distinct) <= len(values) and 20 * len(distinct) < np.ptp(distinct) else 1e5
    is_long = np.mean(distinct % 10 == 0) <= 0.5 and np.mean(distinct >= least) >= 0.9
    return bool(is_long) and _have_one_length(distinct)


def _have_one_length(distinct: Floats) -> bool:
    return bool(np.bincount(np.log10(distinct.clip(min=1)).astype(np.int64)).max() >= 0.8 * len(distinct))


def are_numbering(title: str, values: Floats) -> bool:
    """Whether whole numbers that group similar rows are ids: they are consecutive, or long."""
    distinct = ValueCounts.of(values).values
    is_long = distinct[0] >= 1000 and distinct[-1] > 2100 and np.mean(distinct % 5 == 0) < 0.5
    is_unbroken = np.ptp(distinct) + 1 == len(distinct) and (distinct[0] <= 1 or distinct[0] % 100 <= 1)
    return bool(is_long or is_unbroken) and not _MEASURED.search(fold(title)) and not names_sites(title)
