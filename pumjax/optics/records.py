"""Optics as plain data, for result and sweep files."""

import dataclasses
from typing import Any

import jax
import numpy as np

from pumjax.optics.far_field import FarField
from pumjax.optics.interface import Optics
from pumjax.optics.near_field import NearField

_KINDS = {"FarField": FarField, "NearField": NearField}


def describe_optics(optics: Optics) -> dict[str, Any] | None:
    """Return the kind and the fields as JSON holds them, or None for the plain FFT."""
    if not isinstance(optics, FarField | NearField):
        return None
    fields = {field.name: np.asarray(getattr(optics, field.name)).tolist() for field in dataclasses.fields(optics)}
    return {"kind": type(optics).__name__} | fields


def restore_optics(record: dict[str, Any], dtype: np.dtype) -> Optics:
    """Undo `describe_optics`."""
    optics = _KINDS[record["kind"]](**{name: value for name, value in record.items() if name != "kind"})
    return jax.tree.map(lambda x: np.array(x, dtype), optics, is_leaf=lambda x: isinstance(x, list))
