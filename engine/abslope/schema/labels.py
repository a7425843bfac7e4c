"""Words in cells: those that mean "missing", and those that are spellings of one label."""

import re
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
    | _words(  # registries
        "not recorded (nr), not known (nk), not done (nd), not documented (nd), not applicable (n/a), "
        "not known/not recorded (nk/nr), not performed, not taken, not entered, not provided, not "
        "determined, "
        "unspecified/unknown, unknown/missing, missing/unknown, don't know, do not know, unable to assess, "
        "unknown, unkn, unk., no information, not asked, asked but unknown, temporarily unavailable, masked, "
        "not available, unavailable, not applicable, not known, not recorded, not documented, not reported, "
        "not measured, not done, not tested, not assessed, not obtained, not collected, not specified, "
        "not stated, not valued, undocumented, unrecorded, unobtainable, unable to obtain, missing, no data, "
        "not known/not recorded, not known / not recorded, not known/not recorded biu 2, not applicable biu "
        "1, "
        "unknown/not recorded, unknown/not documented, not known/nr, nk/nr, n/k, n/r, n/d, n.a., n.d., n.r., "
        "*na, *nd, *bl, <unk>, <n/a>, <null>, (null), (blank), (missing), nat, ??, ???, ---"
    )
    | _words(
        "inconnu, inconnue, non renseigné, non renseignée, non renseigne, non disponible, non applicable, "
        "non fait, non faite, non mesuré, non mesurée, non mesure, non connu, non documenté, non précisé, "
        "non dosé, non réalisé, manquant, manquante, donnée manquante, ne sait pas, nsp, sans objet, (vide)"
    )
    | _words(  # a spreadsheet's errors
        "#div/0!, #value!, #ref!, #name?, #num!, #null!, #spill!, #calc!, #error!, #na, #valeur!, #nom?, "
        "#nombre!, #nul!, #nv, #wert!, #zahl!, #bezug!, #n/d, #¡div/0!, #¡valor!, err:502, err:503"
    )
)

_PUNCTUATION = re.compile(r"(?<=[^\W\d_])[ ._'-]+(?=[^\W\d_])|(?<=[^\W\d_])\.$")


def label_key(word: str) -> str:
    """A tidied label without accents, and without what stands between its words. A+ and A- stay apart."""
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
    "no non n false faux nein unchecked unticked noncoche decoche negative neg negatif absent absente "
    "absence",
    "yes oui y o true vrai ja si checked ticked coche positive pos positif present presente presence",
    True,
)
SEXES = _opposites(
    "f female fem woman women girl femme feminin fille w", "m male masc man men boy h homme masculin garcon"
)
_OPPOSITES = (
    YES_NO,
    SEXES,
    _opposites("f false", "t true", True),
    _opposites("- neg negative", "+ pos positive", True),
    _opposites("l left lt g gauche", "r right rt d droit droite"),
    _opposites("alive survived survivor vivant vivante", "dead died deceased dcd decede decedee deces mort"),
    _opposites("blunt ferme contondant", "penetrating penetrant"),
)
_NEGATIONS = ("no", "not", "non", "pas", "pasde", "pasd", "sans", "without", "un", "ab", "a")


def opposites_in(keys: Collection[str]) -> Opposites | None:
    """The pair that these labels spell out, with at most two others beside it. So M is male only beside F."""
    for pair in _OPPOSITES:
        sides = [pair.side(key) for key in keys]
        if 0 in sides and 1 in sides and sides.count(None) <= 2:
            return pair
    return None


def yes_among(keys: Sequence[str]) -> int | None:
    """Which of two labels says yes, if they have a natural order: Checked beside Unchecked, X beside No X."""
    pair = opposites_in(keys)
    if pair is not None:
        return [pair.side(key) for key in keys].index(1) if pair.ordered else None
    for yes, (label, other) in enumerate((keys, keys[::-1])):
        denials = {negation + label.removeprefix("with") for negation in _NEGATIONS if len(label) > 2}
        if other in denials or other in ("no", "non", "none", "aucun", "aucune"):
            return yes
    return None
