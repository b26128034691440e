"""Recognise the files of SAM's configuration, which the state-space age model then translates."""

import json
import re
from pathlib import Path

from jaxfish.data.tables import text

USUAL_FILE = "model.cfg"
_UNDERSTOOD = """minAge maxAge maxAgePlusGroup keyLogFsta corFlag keyLogFpar keyQpow keyVarF keyVarLogN
    keyVarObs obsCorStruct keyCorObs stockRecruitmentModelCode noScaledYears keyScaledYears
    keyParScaledYA fbarRange predVarObsLink"""
_OPTIONAL = """keyBiomassTreat obsLikelihoodFlag fixVarToWeight keyXtraSd fracMixF fracMixN fracMixObs
    constRecBreaks logNMeanAssumption initState keyVarLogP stockWeightModel keyStockWeightMean
    keyStockWeightObsVar catchWeightModel keyCatchWeightMean keyCatchWeightObsVar matureModel
    keyMatureMean mortalityModel keyMortalityMean keyMortalityObsVar"""
OPTIONAL = _OPTIONAL.split()
"""The keys of options that are off by default. While they are off, the keys' shapes do not matter."""
UNDERSTOOD = [*_UNDERSTOOD.split(), *OPTIONAL]
"""The keys of a configuration that jaxfish follows."""
_SUFFIXES = (".cfg", ".conf", ".config", ".txt", ".dat", ".json", "")


def is_configuration(path: Path) -> bool:
    """Return whether a file holds a SAM configuration, by its usual name or else by its keys."""
    if path.name.casefold() == USUAL_FILE:
        return True
    if path.suffix.lower() not in _SUFFIXES:
        return False
    try:
        decoded = text.decode(text.read_bytes(path, text.LARGEST_SETTINGS), str(path))[0]
        if decoded.lstrip().startswith("{"):
            return any(name in UNDERSTOOD for name in json.loads(decoded))
    except (ValueError, RecursionError):
        return False
    return any(name in UNDERSTOOD for name in re.findall(r"^\s*\$(\w+)", decoded, re.MULTILINE))
