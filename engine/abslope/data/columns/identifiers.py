"""Columns that point to a person, known by title or by cells. None may reach a model or a report."""

import re
from collections import Counter

import numpy as np

from abslope.arrays import Floats
from abslope.schema.names import fold

_NUMBER_WORD = r"(id|no|nr|num|number|code|ref|key|#|n°)"
_PATIENT = re.compile(
    r"(record|patient|pat|pt|subject|subj|participant|person|study|dossier|medical record|nhs"
    rf"|chi) ?{_NUMBER_WORD}"
    r"|(id|no|n°|num|numero|identifiant|code) (de |du )?(patient|dossier)|(.* )?(mrn|ipp|nip|nir|ssn)"
    r"|patient|subject|participant|pid|u?subjid|id|identifier|identifiant|uuid|(.* )?(patient|subject) id"
)
_IDENTIFIER = re.compile(
    r"(.* )?(id|identifier|identifiant|uuid)|id .*|unnamed: \d+( level \d+)?|index level \d+"
    rf"|(stay|case|encounter|admission|visit|row|sejour) ?{_NUMBER_WORD}|(no|n°|num|numero) (de |du )?sejour"
    r"|(social security|insurance|health|card|chart|file|account|registry|trauma|incident|passport) (no|nr"
    r"|num|number)"
    r"|(n°|num|numero) (de )?(securite sociale|secu)|(.* )?((tele)?phone|mobile|fax) (no|number)|zip ?code"
    r"|post(al)? ?code|index|row|row ?names|#|n°"
)
_SITE = re.compile(
    r"\b(site|cent(re|er)|hospital|hopital|facility|ward|unit|service|region|arm|group|provider)"
)
_PERSON = (
    r"(patient|pt|subject|first|last|family|given|full|maiden|middle|mother|father|kin|contact|user|child)"
)
_CARER = (
    r"(surgeon|doctor|physician|clinician|consultant|nurse|paramedic|medecin|chirurgien|infirmiere?"
    r"|registrar)"
)
_PERSONAL = re.compile(
    rf"name|surname|forename|(nom|prenom)( .*)?|(.* )?initiale?s|(.* )?({_PERSON}"
    rf"|{_CARER})('?s)? ?(sur)?name( .*)?"
    rf"|name of (the )?({_PERSON}|{_CARER})|(.* )?(entered|completed|signed|seen|reviewed) by|next of kin"
    r"|(.* )?(address|adresse|e-?mail|(tele)?phone)|comments?|commentaires?|notes?|remarks?|remarques?"
    r"|(.* )?(narrative|free ?text|texte libre)( .*)?"
)
_CARER_TITLE = re.compile(rf"((attending|treating|lead|referring) )?{_CARER}")
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[A-Z]{2})(?=[A-Z][a-z])")

_COMMON_NAMES = frozenset(
    """adam adrien ahmed alain alan albert alex alexander alexandre ali alice amanda amelie amina
    amy ana andre andrea andrew angela anna anne anthony antoine antonio arthur barbara ben benjamin
    bernard betty bob brian brigitte bruno camille carlos carol caroline catherine celine charles
    charlotte chloe chris christian christine christophe christopher claire clara claude daniel
    david deborah denis dominique donald edward elena elise elizabeth emily emma emilie eric eva eve
    fatima francois francoise frank gabriel george georges gerard giovanni hannah hans harry helen
    helene henri henry hugo ines isabelle ivan jack jacques james jane jason jean jeanne jennifer
    jessica joao john jose joseph juan jules julia julie julien karen karim kevin laura laurent lea
    leo linda lisa louis louise luc lucas lucie lucy luis manon marc marcel margaret maria marie
    mark martin martine mary mathieu matthew michael michel michelle mohamed mohammed monique
    muhammad nancy nathalie nathan nicolas nicole noah oliver olivia olivier omar pascal patricia
    patrick paul peter philippe pierre priya rachel raj rebecca rene richard robert sandra sarah
    sebastien simon sophia sophie stephane stephen steven susan sylvie thierry thomas tom valerie
    victor vincent wei william yves zoe anderson bertrand bonnet chen clark davies davis dubois
    dupont durand evans fernandez fournier garcia girard gonzalez harris hernandez jackson johnson
    jones khan kim kumar lambert laurent lee lefebvre lefevre leroy lewis lopez martinez mercier
    miller moore moreau morel muller nguyen patel perez petit robinson rodriguez rossi rousseau roux
    sanchez schmidt schneider silva singh smith taylor thompson wang williams wilson wright zhang dr
    mr mrs ms miss mme mlle pr prof docteur monsieur madame""".split()  # noqa: SIM905
)
_PLACES = frozenset(
    "st saint sainte hospital hopital clinic clinique centre center chu ch university medical ward".split()  # noqa: SIM905
)
_WORD = re.compile(r"[^\W\d_]{2,}")
_SERIAL = re.compile(r"\d(?:[ .-]?\d){4}|\w@\w|\b[0-9a-f]{12}")
_CODE = re.compile(r"[^\W\d_]{1,10}[-_ /#]?(0\d+|\d{3,})[a-z]?|\d+[-_/]\d{3,}")
_RANGE = re.compile(r"[<>≤≥]?=? ?([\d ]+0 ?(-|to) ?[\d ]+[09]|[\d ]+00) ?\+?\D{0,10}")
_WORDS_IN_PROSE = 6
_MANY_LABELS = 10


def _forms(title: str) -> set[str]:
    return {fold(title), fold(_CAMEL.sub(" ", title).replace("-", " "))}


def names_patients(title: str) -> bool:
    return any(map(_PATIENT.fullmatch, _forms(title)))


def names_sites(title: str) -> bool:
    return _SITE.search(fold(title)) is not None and not names_patients(title)


def is_identifier(title: str) -> bool:
    return not title or names_patients(title) or _IDENTIFIER.fullmatch(fold(title)) is not None


def is_personal(title: str) -> bool:
    """Whether text under this title is a name, an address or a comment."""
    return any(map(_PERSONAL.fullmatch, _forms(title)))


def are_personal(title: str, labels: Counter[str]) -> bool:
    """Whether these labels, however often each occurs, are people's names, serial numbers or prose."""
    texts = [fold(label) for label in labels]
    words = [_WORD.findall(text) for text in texts]
    if _CARER_TITLE.fullmatch(fold(title)) and len(labels) > 2 and _most([len(text) > 3 for text in texts]):
        return True
    named = sum(
        not _COMMON_NAMES.isdisjoint(own) and _PLACES.isdisjoint(own) and own != ["ms"] for own in words
    )
    serial = [bool(_SERIAL.search(text)) and not _RANGE.fullmatch(text) for text in texts]
    if (
        (named > 1 and 3 * named >= len(labels))
        or _most(serial)
        or _most([len(w) >= _WORDS_IN_PROSE for w in words])
    ):
        return True
    if len(labels) < _MANY_LABELS // 2:
        return False
    # Names share few words with each other, and every word has a capital.
    capitalised = [
        2 <= len(own) <= 4 and all(w[0].isupper() for w in _WORD.findall(label))
        for own, label in zip(words, labels, strict=True)
    ]
    varied = len({word for own in words for word in own}) >= 0.9 * sum(map(len, words))
    codes = [_CODE.fullmatch(text) is not None for text in texts]
    return len(labels) >= _MANY_LABELS and (
        (all(capitalised) and varied) or (_most(codes) and not names_sites(title))
    )


def may_be_kept(label: str) -> bool:
    """Whether one label among harmless ones is so too."""
    words = _WORD.findall(fold(label))
    is_name = sum(word in _COMMON_NAMES for word in words) > 1 and _PLACES.isdisjoint(words)
    is_serial = _SERIAL.search(fold(label)) and not _RANGE.fullmatch(fold(label))
    return len(words) < 2 * _WORDS_IN_PROSE and not is_name and not is_serial


def _most(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def are_serial_numbers(distinct: Floats) -> bool:
    """Whole numbers of six digits or more, of one length and not rounded as a measurement would be."""
    if len(distinct) < 3 or np.mean(distinct % 10 == 0) > 0.5 or np.mean(distinct >= 1e5) < 0.9:
        return False
    lengths = np.log10(distinct[distinct >= 1e5]).astype(np.int64)
    return bool(np.bincount(lengths).max() >= 0.8 * len(distinct))
