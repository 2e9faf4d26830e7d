"""Honest certificates as JSON records, and the means to change and check them."""

import base64
import json
from pathlib import Path

import numpy as np

import aoecheck
from helpers import write

_TYPES = {"float64": "<f8", "uint8": "<u1", "uint16": "<u2", "uint32": "<u4"}


def honest(call, *arguments, given=None, **options):
    """`given` is the model, if the certificate cannot name it."""
    call(*arguments, certificate="honest.json", **options)
    assert aoecheck.check("honest.json", model=given).verdict == "verified"
    return json.loads(Path("honest.json").read_text())


def checked(record, **options):
    return aoecheck.check(write("c.json", json.dumps(record)), **options)


def at(record, *path):
    for key in path:
        record = record[key]
    return record


def unpacked(array, part=0):
    data = base64.b64decode(array["base64"][part])
    return np.frombuffer(data, _TYPES[array["type"]]).reshape(array["shape"]).copy()


def repack(array, values):
    """Put other values in the place of a packed array's first part."""
    array["shape"] = list(values.shape)
    array["base64"][0] = base64.b64encode(values.astype(_TYPES[array["type"]]).tobytes()).decode()
