"""`save`, `load` and pickles. The format is a NumPy .npz file; see docs/format.md."""

import copyreg
import json
import os
from contextlib import suppress
from functools import partial
from itertools import groupby
from operator import itemgetter
from os import PathLike
from pathlib import Path
from shutil import copymode
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from qutip import Qobj
from qutip.core.data import Data, Dense
from qutip.core.dimensions import Compound, Dimensions, Space
from qutip.core.energy_restricted import EnrSpace
from scipy.sparse import csr_array

from .problem import Basis, Factors, Orbits, as_matrix
from .results import EXACT, LowRank, Result, State

VERSION = 1
#: The format's names for the arrays of a sparse matrix, and of a product that is not Hermitian.
_CSR = "data", "indices", "indptr"
_PRODUCT = "left", "weights", "right"

#: The bases in use, by the identity of their `orbit` array, so that a run's states share one.
_bases: WeakValueDictionary = WeakValueDictionary()


def _describe(space: Any) -> Any:
    """Return QuTiP's dims, or one side of them, as the format's lists, dicts and numbers."""
    if isinstance(space, Dimensions):
        return list(map(_describe, space))
    if hasattr(space, "oper"):
        return {"operators": _describe(space.oper), "rep": space.superrep}
    if isinstance(space, EnrSpace):
        return {"dims": list(map(int, space.dims)), "excitations": int(space.n_excitations)}
    return list(map(_describe, space.spaces)) if isinstance(space, Compound) else int(space.size)


def _dimensions(sides: list) -> Dimensions:
    """Return the dims that `_describe` has written."""
    return Dimensions(list(map(_space, sides)))


def _space(description: Any) -> Space:
    """Return one side of the dims that `_describe` has written."""
    match description:
        case {"operators": sides, "rep": rep}:
            return Space(_dimensions(sides), rep=rep)
        case {"dims": dims, "excitations": count}:
            return EnrSpace(tuple(dims), count)
        case list():
            return Compound(*map(_space, description))
    return Space(description)


def _factor_fields(factors: Factors) -> dict:
    """Return the format's arrays for factors. Its z has one matrix for each group in turn."""
    groups = groupby(factors.z, itemgetter(0))
    z = np.concatenate([np.hstack([factors.z[b] for b in blocks]) for _, blocks in groups], None)
    return factors.basis.orbits._asdict() | {
        "labels": factors.basis.labels,
        "ranks": factors.ranks,
        "z": z,
        "weights": factors.weights,
    }


def _factors(fields: dict) -> Factors:
    """Return the factors that these arrays stand for, or refuse arrays that do not fit."""
    orbits = Orbits(*map(fields.get, Orbits._fields))
    ranks = fields["ranks"]
    basis = _bases.get(id(orbits.orbit))
    if not (basis and basis.labels is fields["labels"]):
        basis = _bases[id(orbits.orbit)] = Basis(orbits, fields["labels"])
        # Both fail for an index out of range.
        np.ravel_multi_index(
            (orbits.orbit, orbits.element), (len(orbits.allowed), orbits.characters.shape[1])
        )
        np.unravel_index(orbits.leaders, basis.size)
    if ranks.shape != basis.dimensions.shape or ranks.sum() != len(fields["weights"]):
        raise ValueError("its arrays do not fit together")
    z = {}
    rest = fields["z"]
    for group, (members, own) in enumerate(zip(basis.members, ranks)):
        matrix, rest = np.split(rest, [len(members) * own.sum()])
        for sector, columns in enumerate(
            np.hsplit(matrix.reshape(len(members), own.sum()), own.cumsum())
        ):
            z[group, sector] = columns
    factors: Any = Factors(basis, z).weighted(fields["weights"])
    factors.rest = rest.copy()  # In old checkpoints of the printed form, the array goes on.
    return factors


def _data_fields(data: Data) -> dict:
    """Return the format's fields for a dense, sparse or factored matrix."""
    if isinstance(data, Dense):
        return {"dense": data.to_array()}
    if not isinstance(data, LowRank):
        matrix = csr_array(as_matrix(data))
        return {name: getattr(matrix, name) for name in _CSR}
    if not data.hermitian:
        return dict(zip(_PRODUCT, data.parts), errors=data.errors)
    *doubt, rest = (data.errors / (abs(data.factors.trace()) or 1)).tolist()
    return {"factors": data.factors, "doubt": doubt if doubt[0] else None, "untruncated": rest}


def _low_rank(fields: dict) -> LowRank:
    """Return the factored matrix that `_data_fields` has described."""
    if "left" in fields:
        left, weights, right = itemgetter(*_PRODUCT)(fields)
        if not left.shape[1:] == weights.shape == right.shape[1:]:
            raise ValueError("its arrays do not fit together")
        return LowRank(Factors.plain(left, weights), right, fields.get("errors", EXACT))
    errors = np.append(fields.get("doubt") or (0, 0), fields.get("untruncated") or 0)
    return LowRank(fields["factors"], None, errors * abs(fields["factors"].trace()))


def _qobj(fields: dict) -> Qobj:
    dims = _dimensions(fields["dims"])
    if "indptr" in fields:
        fields["dense"] = csr_array(itemgetter(*_CSR)(fields), dims.shape)
        fields["dense"].check_format()
    value = Qobj(fields["dense"], dims) if "dense" in fields else State.of(_low_rank(fields), dims)
    if fields.get("stats") is not None:
        value.stats = fields["stats"]
    return value


def _result_fields(result: Result) -> dict:
    names = "rank chi error_bound expect_error e_data states solver options stats"
    own = {"times": np.array(result.times, float), "final_state": result._final_state}
    return own | {name: getattr(result, name) for name in names.split()}


def _result(fields: dict) -> Result:
    """Return the result with these fields, of which earlier releases lack some."""
    result = Result(
        fields.get("e_ops"),
        fields["options"],
        solver=fields.get("solver", "lrtdvp"),
        stats=fields["stats"],
    )
    result.times = fields["times"].tolist()
    result.states = fields["states"]
    for key, values in fields["e_data"].items():
        result.e_data.setdefault(key, []).extend(
            values if isinstance(values, list) else values.tolist()
        )
    result._final_state = fields["final_state"]
    result._records = list(zip(fields["rank"], fields["chi"], fields["error_bound"]))
    if fields.get("expect_error") is not None:
        result.expect_error = fields["expect_error"]
    return result


def _each(fields: dict) -> dict:
    """Return the same names, with their values encoded."""
    return {name: _encode(field) for name, field in fields.items()}


def _encode(value: Any) -> Any:
    """Return the value in JSON's types, except that arrays stay as they are."""
    match value.item() if isinstance(value, np.generic) else value:
        case None | int() | float() | str() as plain:
            return plain
        case complex() as number:
            return {"complex": [number.real, number.imag]}
        case list():
            return list(map(_encode, value))
        case tuple():
            return {"tuple": _encode(list(value))}
        case dict():
            return {"dict": _encode(list(map(list, value.items())))}
        case PathLike():
            return {"path": os.fspath(value)}
        case np.ndarray() if not value.dtype.hasobject:
            return value
        case Factors():
            return {"factors": _each(_factor_fields(value))}
        case Qobj():
            fields = _data_fields(value.data) | {"stats": getattr(value, "stats", None)}
            return {"qobj": _each(fields) | {"dims": _describe(value._dims)}}
        case Result():
            options = {name: getattr(v, "__name__", v) for name, v in value.options.items()}
            options["progress_kwargs"] = {}  # These may hold open files.
            return {"result": _each(_result_fields(value) | {"options": options})}
    raise TypeError(
        f"A {type(value).__name__} cannot be stored. The values of e_ops must be numbers, "
        "strings, arrays, Qobj, or lists, tuples and dicts of these."
    )


def _decode(arrays: dict, value: dict) -> Any:
    """Return what one JSON object stands for. Those inside it are decoded already."""
    kinds: dict = {
        "complex": lambda parts: complex(*parts),
        "tuple": tuple,
        "dict": dict,
        "path": Path,
        "array": arrays.__getitem__,
        "factors": _factors,
        "qobj": _qobj,
        "result": _result,
    }
    (kind, content), *fields = value.items()
    return value if fields else kinds[kind](content)


def _require_known(version: int, what: Any) -> None:
    if version > VERSION:
        raise ValueError(
            f"{what} has format version {version}, which is newer than this lrtdvp can read "
            f"(up to {VERSION}). Upgrade lrtdvp."
        )


def write(content: Any, path: Any) -> None:
    """Write a file that is complete before it takes the place of an older one.

    The draft has a fixed name, so the next write clears away what a killed one has left.
    """
    named: dict = {}
    path = Path(path).resolve()
    header = json.dumps(
        {"format": "lrtdvp", "version": VERSION, "content": _encode(content)},
        # Arrays are set aside by identity, as a run's states share some.
        default=lambda array: {"array": named.setdefault(id(array), (f"a{len(named)}", array))[0]},
    )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        kind = IsADirectoryError if path.is_dir() else OSError
        raise kind(f"Cannot write {path}: it is a folder, a device or a pipe.")
    draft = path.with_name(f".{path.name[-200:]}.tmp")
    try:
        with draft.open("wb") as file:
            with suppress(OSError):
                copymode(path, draft)
            np.savez(file, header=bytearray(header, "utf-8"), **dict(named.values()))
            file.flush()
            os.fsync(file)
        draft.replace(path)
    finally:
        draft.unlink(True)


def read(path: Any) -> Any:
    """Return what `write` was given."""
    with open(path, "rb") as stream:
        try:
            file: Any = np.lib.npyio.NpzFile(stream)
            # This comes first, since NumPy acts on an entry before its checksum is verified.
            if entry := file.zip.testzip():
                raise ValueError(f"{entry} fails its checksum")
            header = json.loads(text := file["header"].tobytes())
            if header["format"] != "lrtdvp":
                raise ValueError("it is of another format")
            if header["version"] <= VERSION:
                return json.loads(text, object_hook=partial(_decode, dict(file)))["content"]
        except MemoryError:
            raise
        except Exception as error:  # Each of the parsers and decompressors has errors of its own.
            raise ValueError(f"{path} is damaged, or is not an lrtdvp file: {error}") from error
    _require_known(header["version"], path)


def save(result: Result | Qobj, path: str | PathLike) -> None:
    """Write a result, or one state, to exactly this path. An older file is replaced atomically.

    Everything is kept except ``progress_kwargs``, the samples of where weight has leaked to, and
    the e_ops themselves. Their values are kept.
    """
    if not isinstance(result, Result | Qobj):
        raise TypeError(f"save takes a result of lrtdvp.mesolve or a state, not {type(result)}.")
    write(result, path)


def load(path: str | PathLike) -> Any:
    """Read what `save` wrote. From a ``checkpoint_file``, read what has been computed so far."""
    content = read(path)
    return content["so_far"] if isinstance(content, dict) else content


def unpickle(version: int, kind: str, fields: dict) -> Any:
    """Rebuild an object from the format's fields. This is the only name of ours in a pickle."""
    _require_known(version, "The pickle")
    if kind == "result":
        return _result(fields)
    if kind in ("factors", "product"):
        return _low_rank(fields if kind == "product" else fields | {"factors": _factors(fields)})
    wrap = State.of if isinstance(fields["data"], LowRank) else Qobj
    return wrap(fields["data"], _dimensions(fields["dims"]))


def _reduce(value: Any) -> tuple:
    """Attributes that the format does not know, such as the user's own, go along as they are."""
    if isinstance(value, LowRank):
        fields = _data_fields(value)
        if not value.hermitian:
            return unpickle, (VERSION, "product", fields)
        return unpickle, (VERSION, "factors", _factor_fields(fields.pop("factors")) | fields)
    if isinstance(value, State):
        kind = "state"
        fields = {"data": value.data, "dims": _describe(value._dims)}
    else:
        e_ops = {key: e_op.op for key, e_op in value.e_ops.items()}
        kind = "result"
        fields = _result_fields(value) | {"e_ops": e_ops}
    others = {k: v for k, v in vars(value).items() if k not in fields and k[0] != "_"}
    return unpickle, (VERSION, kind, fields), others


for _kind in (LowRank, State, Result):
    copyreg.pickle(_kind, _reduce)
