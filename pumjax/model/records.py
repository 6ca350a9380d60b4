"""Optics and instruments as plain data, for result and sweep files."""

import dataclasses
from typing import Any, NoReturn

import jax
import numpy as np

from pumjax.model.defects import KINDS
from pumjax.model.instrument import Defect, Instrument
from pumjax.model.optics.far_field import FarField
from pumjax.model.optics.interface import Optics
from pumjax.model.optics.microscope import Microscope
from pumjax.model.optics.near_field import NearField

_OPTICS = {"FarField": FarField, "NearField": NearField, "Microscope": Microscope}
_LIGHT = {"gap": "gap", "mask_first": "gap", "bandwidth": "bandwidth", "line_count": "bandwidth"}
"""The fields that are left out where they mean nothing, each with the one that must be set."""


def describe_optics(optics: Optics) -> dict[str, Any] | None:
    """Return the kind and the fields as JSON holds them, or None for the plain FFT."""
    if not isinstance(optics, FarField | NearField | Microscope):
        return None
    fields = {
        field.name: np.asarray(getattr(optics, field.name)).tolist()
        for field in dataclasses.fields(optics)
        if field.name[0] != "_" and not (field.name in _LIGHT and getattr(optics, _LIGHT[field.name]) is None)
    }
    return (
        {"kind": type(optics).__name__}
        | fields
        | ({"pixelated": bool(optics.pixelated)} if "pixelated" in fields else {})
    )


def restore_optics(record: dict[str, Any], dtype: np.dtype) -> Optics:
    """Undo `describe_optics`."""
    optics = _OPTICS[record["kind"]](**{name: value for name, value in record.items() if name != "kind"})
    return jax.tree.map(lambda x: np.array(x, dtype), optics, is_leaf=lambda x: isinstance(x, list))


def describe_instrument(instrument: Instrument) -> dict[str, Any]:
    """Return the numbers as JSON holds them. A user's defect keeps its value, but no file can hold its function."""
    return {name: np.asarray(value).tolist() for name, value in instrument.numbers.items()}


def restore_instrument(record: dict[str, Any], dtype: np.dtype) -> Instrument:
    """Undo `describe_instrument`."""
    numbers = {name: np.array(value, dtype) for name, value in record.items()}
    defects = {name: Defect(_unknown_function, value) for name, value in numbers.items() if name not in KINDS}
    return Instrument(defects=defects).with_numbers(numbers)


def _unknown_function(value: Any, stack: Any) -> NoReturn:
    raise ValueError(
        "This instrument has a defect of your own, whose function no file can hold. "
        "Put it back with dataclasses.replace(instrument, defects={name: Defect(function, value)})."
    )
