"""A front's file: an .npz of plain arrays, with a JSON header that says how they fit together."""

import json
import os
import zipfile
import zlib
from collections import OrderedDict
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT = 1
_KIND = "lscg_jax.Front"
_PLAIN = {
    "status": str,
    "message": str,
    "spacing": str,
    "n_solves": int,
    "n_iter": int,
    "n_fun": int,
    "n_jac": int,
}
_ARRAYS = ("fun", "converged", "weights", "violation", "dual")
_TREES = ("x", "aux")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, LookupError, TypeError)


def save(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    arrays = {name: np.asarray(fields[name]) for name in _ARRAYS}
    header = {"kind": _KIND, "format": FORMAT, "names": fields["names"]}
    header |= {name: kind(fields[name]) for name, kind in _PLAIN.items()}
    header["maximize"] = [bool(flag) for flag in fields["maximize"]]
    header |= {name: _encode(fields[name], name, arrays) for name in _TREES}
    arrays["header"] = np.array(json.dumps(header))

    # A write that is cut short must not take the place of an earlier file.
    partial = Path(f"{os.fspath(path)}.{os.getpid()}.part")
    try:
        with partial.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as stored:
                arrays = dict(stored)
            header = json.loads(str(arrays["header"]))
            if header["kind"] != _KIND or header["format"] < 1:
                raise ValueError("its header is that of something else")
            if header["format"] <= FORMAT:
                return _fields(header, arrays)
        except (*_DAMAGE, OSError, RuntimeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is damaged, or is not a saved front: {cause}.") from error
    raise ValueError(
        f"{path} has format {header['format']}, but this release reads up to {FORMAT}. "
        "Upgrade lscg_jax."
    )


def shaped_like(tree: Any, like: Any, argument: str) -> Any:
    """The leaves of a front's x, in the containers of `like`."""
    leaves, wanted = jax.tree.leaves(tree), len(jax.tree.leaves(like))
    if len(leaves) != wanted:
        raise ValueError(
            f"`{argument}` does not fit: the front's x has {len(leaves)} arrays, and the variables "
            f"have {wanted}."
        )
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _fields(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    fields = {name: arrays[name] for name in _ARRAYS}
    fields |= {name: kind(header[name]) for name, kind in _PLAIN.items()}
    fields |= {name: _decode(header[name], arrays) for name in _TREES}
    names, maximize = header["names"], tuple(map(bool, header["maximize"]))
    count, m = arrays["fun"].shape
    rows = jax.tree.leaves(
        [fields[name] for name in ("converged", "weights", "violation", *_TREES)]
    )
    widths = {m, len(maximize), len(names or maximize), arrays["dual"].shape[1]}
    if any(leaf.shape[:1] != (count,) for leaf in rows) or len(widths) > 1:
        raise ValueError("its arrays differ in size")
    return fields | {"names": names and tuple(map(str, names)), "maximize": maximize}


def _encode(tree: Any, prefix: str, arrays: dict[str, np.ndarray]) -> Any:
    """The containers of a pytree as JSON. Its leaves go into `arrays`."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        name, leaf = f"{prefix}{len(arrays)}", np.asarray(tree)
        arrays[name] = leaf.astype(np.float32) if leaf.dtype.kind == "V" else leaf  # as bfloat16
        return name
    parts = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    encoded = [_encode(part, prefix, arrays) for _, part in parts]
    if type(tree) in (list, tuple):
        return {type(tree).__name__: encoded}
    keys = [getattr(path[0], "key", None) for path, _ in parts]
    if type(tree) is dict and all(type(key) in (str, int) for key in keys):
        return {"dict": list(zip(keys, encoded, strict=True))}
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in parts]
    return {"ordered": list(zip(keys, encoded, strict=True))}


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return None if node is None else arrays[node]
    ((kind, parts),) = node.items()
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](_decode(part, arrays) for part in parts)
    container = {"dict": dict, "ordered": OrderedDict}[kind]  # the latter keeps the leaves' order
    return container((key, _decode(part, arrays)) for key, part in parts)
