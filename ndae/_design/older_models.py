"""An older design file's options and dynamic data, restated to give the model that it was made for."""

import math
from dataclasses import replace

from grid import Case, DynamicRecord
from ndae.models import MODELS

OLDER_OPTIONS = {"speed_voltage": False, "_older_controllers": True}
"""What a file of format 1 to 3 means by not naming these."""

_MACHINES = ("GENCLS", "ONEAXIS", "TWOAXIS", "GENROU", "GENSAL")
_DC_EXCITERS = ("IEEEX1", "ESDC1A", "IEEET1", "EXDC2")
_KNOWN_THEN = (*_DC_EXCITERS, *_MACHINES, "AVR", "SEXS", "PSS", "STAB1", "TGOV1", "HYGOV")
# Formats 1 and 2 took these zeros as they stand, where PSS/E and this version give them a meaning.
_NEARLY_ZERO = 1e-30
_INFINITE_INERTIA = 1e6
_ZEROS = {"S10": _NEARLY_ZERO, "SE1": _NEARLY_ZERO, "KE": _NEARLY_ZERO, "VRMAX": math.inf}


def as_designed(case: Case) -> Case:
    """For formats 1 and 2: without the records that had no model then, and with those zeros as they were meant."""
    kept = (record for record in case.dynamics if record.model in _KNOWN_THEN or _is_users_own(record.model))
    return replace(case, dynamics=tuple(map(_with_literal_zeros, kept)))


def _is_users_own(name: str) -> bool:
    return name in MODELS and not MODELS[name].__module__.startswith("ndae.models.")


def _with_literal_zeros(record: DynamicRecord) -> DynamicRecord:
    if _is_users_own(record.model):
        return record
    try:
        values = MODELS[record.model].read(record)
    except ValueError:  # it belongs to a unit that is not in the model
        return record
    literal = {name.lower(): meant for name, meant in _ZEROS.items() if values.get(name) == 0}
    literal |= {"h": _INFINITE_INERTIA} if record.model == "GENCLS" and values["H"] == 0 else {}
    return replace(record, parameters=record.parameters | literal)
