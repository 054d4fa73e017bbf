"""A front's file: an .npz of plain arrays, with a JSON header that says how they fit together."""

import contextlib
import dataclasses
import io
import json
import math
import os
import threading
import tokenize
import zipfile
import zlib
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._runtime.files import replacing
from lscg_jax.result import Result

# Beside arrays, format 2 added the header's "dtypes" and "attempt", and more kinds of keys.
# Format 3 added its "accuracy" and "constraint_names".
FORMAT = 3
_KIND = "lscg_jax.Front"
# NumPy parses headers with `ast`, which Python 3.11.7 cannot run in two threads at once.
_PARSING = threading.Lock()
_PLAIN = {
    "status": str,
    "message": str,
    "spacing": str,
    "n_solves": int,
    "n_iter": int,
    "n_fun": int,
    "n_jac": int,
}
# Each array, and the first format that has it.
_ARRAYS = dict.fromkeys(["dual", "fun", "converged", "weights", "violation"], 1) | {"error": 2}
_ARRAYS |= dict.fromkeys(["multipliers", "unique", "statuses"], 3)
_TREES = ("x", "aux")
# The fields with a row for each point.
ROWS = [name for name in (*_ARRAYS, *_TREES) if name != "dual"]
_RESULT = [field.name for field in dataclasses.fields(Result) if not field.metadata]  # its arrays
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError, EOFError, OSError),
    *(ValueError, LookupError, TypeError, AttributeError, RuntimeError, OverflowError),
)


def save(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    arrays = {name: np.asarray(fields[name]) for name in _ARRAYS}
    header = {"kind": _KIND, "format": FORMAT, "names": fields["names"]}
    header |= {name: kind(fields[name]) for name, kind in _PLAIN.items()}
    header |= {
        "accuracy": float(fields["accuracy"]),
        "constraint_names": fields["constraint_names"],
    }
    header["maximize"] = [bool(flag) for flag in fields["maximize"]]
    header |= {name: _encode(fields[name], name, arrays) for name in _TREES}
    attempt = fields["attempt"] and {name: getattr(fields["attempt"], name) for name in _RESULT}
    header["attempt"] = _encode(attempt, "attempt", arrays)
    # An .npy file cannot name bfloat16 and its like. Float32 holds all their values.
    narrow = {k: a.dtype.name for k, a in arrays.items() if a.dtype.type.__module__ == "ml_dtypes"}
    arrays |= {name: arrays[name].astype(np.float32) for name in narrow}
    arrays["header"] = np.array(json.dumps(header | {"dtypes": narrow}))
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive, _PARSING:
                names = archive.namelist()
                arrays = {name.removesuffix(".npy"): _array(archive.read(name)) for name in names}
            header = json.loads(str(arrays["header"]))
            if header["kind"] != _KIND or header["format"] < 1:
                raise ValueError("its header is that of something else")
            if header["format"] <= FORMAT:
                for name, dtype in header.get("dtypes", {}).items():
                    arrays[name] = arrays[name].astype(jnp.dtype(dtype))
                return _fields(header, arrays)
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is damaged, or is not a saved front: {cause}.") from error
    raise ValueError(
        f"{path} has format {header['format']}, but this release reads up to {FORMAT}. "
        "Upgrade lscg_jax."
    )


def _array(data: bytes) -> np.ndarray:
    """NumPy would allocate whatever size the header claims."""
    stream, npy = io.BytesIO(data), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError("an array is not as long as its header says")
    return npy.read_array(io.BytesIO(data), allow_pickle=False)


def shaped_like(tree: Any, like: Any, argument: str) -> Any:
    """The leaves of a front's x, in the containers of `like`: by their names if both have any,
    and otherwise by position. Where x has None, as for a model's activations, `like` stays."""
    parts = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is None)
    stored = {_path(path): leaf for path, leaf in parts if leaf is not None}
    given = {_path(path): leaf for path, leaf in jax.tree.leaves_with_path(like)}
    paths, structure = list(given), jax.tree.structure(like)
    if stored.keys() <= given.keys() <= {_path(path) for path, _ in parts}:
        return jax.tree.unflatten(structure, (given | stored).values())
    named = all(any(not key.isdigit() for path in side for key in path) for side in (stored, paths))
    if named or len(stored) != len(paths):
        have, want = (", ".join(map(".".join, side)) for side in (stored, paths))
        raise ValueError(
            f"`{argument}` does not fit: the front's x has {len(stored)} arrays ({have}), and the "
            f"variables have {len(paths)} ({want})."
        )
    return jax.tree.unflatten(structure, stored.values())


def _path(path: tuple[Any, ...]) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _fields(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    held = [name for name, since in _ARRAYS.items() if since <= header["format"]]
    fields: dict[str, Any] = {name: arrays[name] for name in held}
    fields |= {name: kind(header[name]) for name, kind in _PLAIN.items()}
    fields |= {name: _decode(header[name], arrays) for name in _TREES}
    names, maximize = header["names"], tuple(map(bool, header["maximize"]))
    count, m = arrays["fun"].shape
    rows = jax.tree.leaves([fields.get(name) for name in ROWS])
    widths = {m, len(maximize), len(names or maximize), arrays["dual"].shape[1]}
    if any(leaf.shape[:1] != (count,) for leaf in rows) or len(widths) > 1:
        raise ValueError("its arrays differ in size")
    labels: Any = {"names": names and tuple(map(str, names)), "maximize": maximize}
    if header["format"] >= 3:
        parts = _plain_key(header["constraint_names"])
        entries = sum(math.prod(shape) for _, shape in parts)
        if (arrays["multipliers"].shape[1], arrays["unique"].shape[1]) != (entries, m + entries):
            raise ValueError("its arrays differ in size")
        fields["accuracy"], labels["constraint_names"] = float(header["accuracy"]), parts
    attempt = _decode(header.get("attempt"), arrays)
    return fields | labels | {"attempt": attempt and Result(**attempt, **labels)}


def _encode(tree: Any, prefix: str, arrays: dict[str, np.ndarray]) -> Any:
    """The containers of a pytree as JSON. Its leaves go into `arrays`."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        name = f"{prefix}{len(arrays)}"
        arrays[name] = np.asarray(tree)
        return name
    parts = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    encoded = [_encode(part, prefix, arrays) for _, part in parts]
    if type(tree) in (list, tuple):
        return {type(tree).__name__: encoded}
    if isinstance(tree, dict):
        with contextlib.suppress(AttributeError, TypeError):
            keys = [_plain_key(path[0].key) for path, _ in parts]
            kind = "dict" if type(tree) is dict else "ordered"
            return {kind: list(zip(keys, encoded, strict=True))}
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in parts]
    return {"ordered": list(zip(keys, encoded, strict=True))}


def _plain_key(key: Any) -> Any:
    key = key.item() if isinstance(key, np.generic) else key
    if isinstance(key, tuple | list):  # JSON gives a tuple back as a list
        return tuple(map(_plain_key, key))
    if key is not None and type(key) not in (str, int, float, bool):
        raise TypeError(f"JSON cannot hold the key {key!r}")
    return key


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return None if node is None else arrays[node]
    ((kind, parts),) = node.items()
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](_decode(part, arrays) for part in parts)
    container = {"dict": dict, "ordered": OrderedDict}[kind]  # the latter keeps the leaves' order
    return container((_plain_key(key), _decode(part, arrays)) for key, part in parts)
