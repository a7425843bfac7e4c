"""Recognises the words in cells that mean "missing", and the different spellings of one label."""

import re
import string
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple


def _words(text: str) -> frozenset[str]:
    return frozenset(word.strip() for word in text.split(","))


PLAIN_GAPS = _words(r", na, n/a, #n/a, <na>, nan, null, \n, ., ?, nd, nr, nf, imp")
_NULL_FLAVOURS = {  # HL7's, which REDCap offers as its codes for missing data
    "ni": "no information",
    "unk": "unknown",
    "nask": "not asked",
    "asku": "asked but unknown",
    "nav": "temporarily unavailable",
    "navu": "not available",
    "msk": "masked",
    "inv": "invalid",
    "np": "not present",
    "qs": "sufficient quantity",
    "qi": "insufficient quantity",
    "trc": "trace",
    "unc": "unencoded",
    "der": "derived",
    "pinf": "positive infinity",
    "ninf": "negative infinity",
    "oth": "other",
    "na": "not applicable",
}
SHORT_GAPS = _words("ni, nav, msk, inv, np, qs, qi, trc, unc, der, oth, nk, nc, ns, inc, -, --, —, /")
"""Among other short codes these may be labels: NC is also a state, and MSK a kind of injury."""
MISSING_CODES = (
    PLAIN_GAPS
    | SHORT_GAPS
    | _NULL_FLAVOURS.keys()
    | {f"{label} ({code})" for code, label in _NULL_FLAVOURS.items()}
    | _words("unkn, n/k, n/r, n/d, *na, *nd, *bl, (blank), (vide), nat, nsp, #na, #nv, #n/d, #n/b, -nan")
)
"""These are the short codes. `says_missing` also knows the phrases, however they are punctuated."""

_NO_VALUE = "|".join(
    (
        "(not|un)(known|recorded|documented|reported|available|obtainable)|not(applicable|asked|assessed"
        "|collected|completed|determined|done|drawn|entered|evaluated|measured|obtained|ordered|performed"
        "|provided|specified|stated|taken|tested|valued|reporting)",
        "no(data|information|record|result|value)|nonerecorded|missing(data|value)?|masked|do(no|n)tknow"
        "|askedbutunknown|temporarilyunavailable|unableto(assess|obtain|complete)|unspecifiedunknown",
        "non(applicable|communique|connu|disponible|documente|dose|effectue|evalue|fait|mesure|precise"
        "|realise|renseigne)e?|inconnue?|(donnee|valeur|information)?manquante?|nesaitpas|sansobjet",
        "unbekannt|keineangabe|nicht(bekannt|erhoben|gemessen|dokumentiert|bestimmt)|fehlend|onbekend",
        "desconocid[oa]|noconsta|nodisponible|sindatos?|sconosciut[oa]|nonnoto|nondisponibile|desconhecido",
    )
)
_CODE = "unk|nask|asku|navu?|msk|null|n[adikr]"
# As in "Not Known/Not Recorded BIU 2", "UNK - Unknown" and "N.D."
_PHRASES = re.compile(rf"({_CODE})?({_NO_VALUE})((or)?({_NO_VALUE}))?({_CODE}){{0,2}}(biu\d)?")
_SIGNS = re.compile(
    r"n ?[./] ?[adr]\.?|k\. ?a\.|[<(\[](unk|n/a|null)[>)\]]|unk\.|nk/nr|[.?]{2,3}|---"
    r"|#[¡¿]?[^\W\d]{3,12}(/0!?|[!?])|#{3,}|#n/a n/a|err:5\d\d|-?1\.#(ind|qnan)"  # a spreadsheet's errors
)
_ONLY_WORDS = str.maketrans("", "", string.punctuation + " ")
_LONGEST_GAP_WORD = 50
LONGEST_PHRASE = 24
"""No usual word for a gap is longer, so longer text in a column of ids or prose need not be checked."""


def says_missing(word: str) -> bool:
    """Whether a tidied cell is one of the standard words of registries and spreadsheets for no value."""
    if word in MISSING_CODES:
        return True
    if len(word) > _LONGEST_GAP_WORD or word[:2].isdigit() or word[-4:].isdigit():
        return False
    letters = (word if word.isascii() else label_key(word)).translate(_ONLY_WORDS)
    return bool(_PHRASES.fullmatch(letters) or _SIGNS.fullmatch(word))


_PUNCTUATION = re.compile(r"(?<=[^\W\d_])[ ._'-]+(?=[^\W\d_])|(?<=[^\W\d_])\.$")


def label_key(word: str) -> str:
    """Strip a tidied label of accents and of what stands between its words. A+ and A- stay apart."""
    if not word.isascii():
        word = "".join(c for c in unicodedata.normalize("NFD", word) if not "\u0300" <= c <= "\u036f")
    return _PUNCTUATION.sub("", word)


class Opposites(NamedTuple):
    """The spellings, as keys, of two labels that exclude each other."""

    first: frozenset[str]
    second: frozenset[str]
    ordered: bool
    """Whether they are a no and a yes, and so 0 and 1."""

    def side(self, key: str) -> int | None:
        return 0 if key in self.first else 1 if key in self.second else None


def _opposites(first: str, second: str, ordered: bool = False) -> Opposites:
    return Opposites(frozenset(first.split()), frozenset(second.split()), ordered)


PLAIN_YES_NO = _opposites("no non n false faux", "yes oui y o true vrai", True)
YES_NO = _opposites(
    "no non n false faux nein nee nej nao nie falsch falso unchecked unticked noncoche decoche negative neg "
    "negatif absent absente absence ✗ ✘ ☐",
    "yes oui y o true vrai ja si sim tak wahr verdadero vero checked ticked coche positive pos positif "
    "present presente presence ✓ ✔ ☑ ☒",
    True,
)
SEXES = _opposites(
    "f female fem woman women girl femme feminin fille w weiblich frau femenino femmina vrouw",
    "m male masc man men boy h homme masculin garcon mannlich mann masculino maschio",
)
_OPPOSITES = (
    YES_NO,
    SEXES,
    _opposites("n nein nee", "j ja", True),
    _opposites("f false", "t true", True),
    _opposites("- neg negative", "+ pos positive", True),
    _opposites("l left lt g gauche", "r right rt d droit droite"),
    _opposites("alive survived survivor vivant vivante", "dead died deceased dcd decede decedee deces mort"),
    _opposites("blunt ferme contondant", "penetrating penetrant"),
)
_NEGATIONS = (
    "no",
    "not",
    "non",
    "pas",
    "pasde",
    "pasd",
    "sans",
    "without",
    "un",
    "a",
    "kein",
    "keine",
    "sin",
)
_NUMBERED = re.compile(r"^\d{1,2} ?[-,.:=_)]? ?(?=[^\W\d_])| ?\(\d{1,2}\)$")
"""This matches the code that some exports write with a label: "1 - Yes", "No (2)"."""


def opposites_in(keys: Collection[str]) -> Opposites | None:
    """Find the pair of opposites among labels with at most two others. Thus M is male only beside F."""
    for pair in _OPPOSITES:
        sides = [pair.side(key) for key in keys]
        if 0 in sides and 1 in sides and sides.count(None) <= 2:
            return pair
    return None


def yes_among(keys: Sequence[str]) -> int | None:
    """Find which of two labels says yes, as Checked does beside Unchecked, and X beside No X."""
    if all(map(_NUMBERED.search, keys)):
        keys = [_NUMBERED.sub("", key) for key in keys]
    pair = opposites_in(keys)
    if pair is not None:
        return [pair.side(key) for key in keys].index(1) if pair.ordered else None
    for yes, (label, other) in enumerate((keys, keys[::-1])):
        denials = {negation + label.removeprefix("with") for negation in _NEGATIONS if len(label) > 2}
        if other in denials or other in ("no", "non", "none", "aucun", "aucune"):
            return yes
    return None
