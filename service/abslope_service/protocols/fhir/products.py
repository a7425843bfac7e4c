"""Whether what was given is red cells or a volume expander, by its code or else by its name."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from abslope_service.protocols.fhir.codes import CodeIndex, Meaning
from abslope_service.protocols.fhir.resources import Concept, Medication
from abslope_service.protocols.fhir.terminology import ANY_TRANSFUSION, keys_of

_LONGEST_NAME = 200


class Product(NamedTuple):
    meaning: Meaning
    named: str = ""
    """The name by which it was recognised, where no code was."""
    vague: bool = False
    """A transfusion that may or may not be of red cells."""


class _Names(NamedTuple):
    """A name counts only if it has no other words than these: a drug in saline is no volume expander."""

    core: re.Pattern[str]
    words: frozenset[str]

    def fit(self, name: str) -> bool:
        text = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
        words = set(re.findall("[a-z]+", text))
        # Potassium and calcium are in Ringer's lactate, but in saline they are drugs.
        mixed = words & {"potassium", "calcium"} and not words & {"lactate", "acetate"}
        return bool(self.core.search(text)) and words <= self.words and not mixed


def _names(core: str, words: str) -> _Names:
    plain = (
        "of for in into the iv intravenous infusion injection injectable solution soln bolus bag bottle "
        "ml mg meq l g unit units product procedure substance de s administration infusionslosung perfusion "
        "plastic container usp"
    )
    return _Names(re.compile(core), frozenset(f"{plain} {words}".split()))


_RED_CELLS = _names(
    r"red (blood )?cell|packed cell|\bp?rbcs?\b|whole blood|ltowb|\bcgr\b|globules rouges|erythro[cz]yte",
    "red blood cell cells packed rbc rbcs prbc prbcs whole ltowb cgr transfusion transfuse transfused "
    "leukoreduced leukocyte leukocytes leucodepleted reduced irradiated washed uncrossmatched crossmatched "
    "emergency release low titer titre group type o neg negative negatif pos positive positif "
    "nonautologous peripheral central vein percutaneous approach concentrate concentre concentres "
    "globules rouges erythrocyte erythrocytes erythrozytenkonzentrat",
)
_FLUIDS = _names(
    r"saline|sodium chloride|chlorure de sodium|natriumchlorid|nacl|\b(ns|lr)\b|ringer|hartmann"
    r"|plasma-? ?lyte|isolyte|normosol|fundin|jonosteril|crystalloid|colloid|gelofusin|gelatin|starch"
    r"|voluven|albumin|sodium lactate|serum physiologique",
    "normal isotonic balanced compound saline ns sodium chloride chlorure natriumchlorid nacl lactated "
    "lactate laktat lactat acetate acetat ringer ringers lr hartmann hartmanns plasma lyte plasmalyte a "
    "electrolyte isolyte normosol r ph sterofundin isofundine ringerfundin iso jonosteril crystalloid "
    "colloid fluid gelofusine gelofusin gelatin succinylated hetastarch hydroxyethyl starch voluven "
    "albumin human calcium potassium serum physiologique",
)
_TRANSFUSIONS = _names("transfus", "transfusion transfuse blood massive protocol products components or")
# Flushes and drugs in saline often carry the code of saline, but are no volume expanders.
_NO_EXPANDER = re.compile(r"flush|\block\b|irrigat|nebul|inhal|\w in \w|\+", re.IGNORECASE)


def recognise(concepts: Sequence[Concept], lookup: CodeIndex) -> Product | None:
    keys = [key for concept in concepts for key in keys_of(concept)]
    names = [name for concept in concepts for name in concept.names() if len(name) <= _LONGEST_NAME]
    diluent = any(_NO_EXPANDER.search(name) and not _FLUIDS.fit(name) for name in names)
    if known := sorted((key not in lookup.local, key) for key in keys if key in lookup.treatments):
        standard, key = known[0]
        meaning = lookup.treatments[key]
        return None if standard and diluent and meaning.variables == (lookup.fluid,) else Product(meaning)
    if lookup.fluid and not diluent and (name := next(filter(_FLUIDS.fit, names), "")):
        return Product(Meaning((lookup.fluid,)), name)
    if lookup.red_cells is None:
        return None
    if name := next(filter(_RED_CELLS.fit, names), ""):
        return Product(Meaning((lookup.red_cells,)), name)
    vague = any(key in ANY_TRANSFUSION for key in keys) or any(map(_TRANSFUSIONS.fit, names))
    return Product(Meaning((lookup.red_cells,)), vague=True) if vague else None


def recognise_medication(medication: Medication, lookup: CodeIndex) -> Product | None:
    """Recognise a Medication by its code or name, or by its ingredient if it has only one."""
    only = [each.item_codeable_concept for each in medication.ingredient if len(medication.ingredient) == 1]
    return recognise([medication.code, *only], lookup)
