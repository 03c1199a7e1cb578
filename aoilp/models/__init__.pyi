from ._blueprint import Blueprint as Blueprint, Built as Built
from ._build import build as build
from ._cap_effects import CapEffect as CapEffect, cap_effects as cap_effects
from ._cap_parameters import size_of as size_of
from ._cap_warning import (
    CapNotes as CapNotes,
    cap_notes as cap_notes,
    cap_remarks as cap_remarks,
    cap_warning as cap_warning,
    caps_text as caps_text,
    rates_note as rates_note,
)
from ._caps import caps_of as caps_of
from ._family import Family as Family, located_error as located_error
from ._growth import (
    CapGrowth as CapGrowth,
    DoesNotSettle as DoesNotSettle,
    Measurement as Measurement,
    TrackedValue as TrackedValue,
)
from ._members import (
    baseline_rules as baseline_rules,
    described as described,
    parameters_of as parameters_of,
)
from ._parameter import REQUIRED as REQUIRED
from ._protocol import Builder as Builder, Rules as Rules, Simulator as Simulator
