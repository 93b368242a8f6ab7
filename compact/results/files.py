"""`save`, `load` and pickles. The format is a NumPy .npz file; see docs/format.md."""

import copyreg
import json
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from qutip import Qobj
from qutip.core import data as layer
from qutip.core.dimensions import Compound, Dimensions, Space
from qutip.core.energy_restricted import EnrSpace
from scipy.sparse import csr_array

from ..backend import Complex
from ..problem.basis import Basis, Orbits
from ..problem.factors import Factors
from .data import EXACT, LowRank
from .result import Result
from .state import State

VERSION = 1
PathLike = str | os.PathLike[str]

#: The bases in use, by the identity of their `orbit` array, so that a run's states share one.
_bases: WeakValueDictionary[int, Basis] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Variables(Factors):
    """Stored factors whose array goes on past z, as in old checkpoints of the printed form."""

    rest: Complex


def _describe(space: Space | Dimensions) -> Any:
    if isinstance(space, Dimensions):
        return [_describe(space[0]), _describe(space[1])]
    if hasattr(space, "oper"):
        return {"operators": _describe(space.oper), "rep": space.superrep}
    if isinstance(space, EnrSpace):
        return {"dims": [int(d) for d in space.dims], "excitations": int(space.n_excitations)}
    if isinstance(space, Compound):
        return [_describe(part) for part in space.spaces]
    return int(space.size)


def _dimensions(description: list[Any]) -> Dimensions:
    return Dimensions([_space(side) for side in description])


def _space(description: Any) -> Space:
    if isinstance(description, dict) and "operators" in description:
        return Space(_dimensions(description["operators"]), rep=description["rep"])
    if isinstance(description, dict):
        return EnrSpace(tuple(description["dims"]), description["excitations"])
    if isinstance(description, list):
        return Compound(*map(_space, description))
    return Space(description)


def _factor_fields(factors: Factors) -> dict:
    basis = factors.basis
    rows = dict[int, list[Complex]]()
    ranks = np.zeros_like(basis.dimensions)
    for block, z in factors.z.items():
        ranks[block] = z.shape[1]
        rows.setdefault(block[0], []).append(z)
    z = np.concatenate([np.empty(0, complex), *(np.hstack(own).ravel() for own in rows.values())])
    own = {"labels": basis.labels, "ranks": ranks, "z": z, "weights": factors.weights}
    return basis.orbits._asdict() | own


def _factors(fields: dict) -> Factors:
    orbits = Orbits(*(fields[name] for name in Orbits._fields))
    ranks = fields["ranks"]
    basis = _bases.get(id(orbits.orbit))
    if not (basis and basis.labels is fields["labels"]):
        basis = _bases[id(orbits.orbit)] = Basis(orbits, fields["labels"])
        np.ravel_multi_index(
            (orbits.orbit, orbits.element), orbits.allowed.shape[:1] + orbits.characters.shape[1:]
        )
        np.unravel_index(orbits.leaders, basis.size)  # Both fail for an index out of range.
    if ranks.shape != basis.dimensions.shape or ranks.sum() != len(fields["weights"]):
        raise ValueError("its arrays do not fit together")
    z, first = {}, 0
    for group, (members, own) in enumerate(zip(basis.members, ranks, strict=True)):
        size = len(members) * own.sum()
        matrix = fields["z"][first : (first := first + size)].reshape(len(members), own.sum())
        for sector, columns in enumerate(np.hsplit(matrix, own.cumsum()[:-1])):
            if own[sector]:
                z[group, sector] = np.ascontiguousarray(columns)
    if len(rest := fields["z"][first:]):
        return Variables(basis, z, fields["weights"], rest)
    return Factors(basis, z, fields["weights"])


def _data_fields(data: layer.Data) -> dict:
    if isinstance(data, LowRank) and data.right is not None:
        left, weights, right = data.parts
        return {"left": left, "weights": weights, "right": right, "errors": data.errors}
    if isinstance(data, LowRank):
        *doubt, rest = (data.errors / (abs(data.trace()) or 1)).tolist()
        return {"factors": data.factors, "doubt": doubt if doubt[0] else None, "untruncated": rest}
    if isinstance(data, layer.Dense):
        return {"dense": data.to_array()}
    matrix = layer.to(layer.CSR, data).as_scipy()
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}


def _low_rank(fields: dict) -> LowRank:
    if "left" in fields:
        left = fields["left"]
        weights = fields["weights"]
        right = fields["right"]
        if not left.shape[1:] == weights.shape == right.shape[1:]:
            raise ValueError("its arrays do not fit together")
        return LowRank.product(left, weights, right, fields.get("errors", EXACT))
    errors = np.array([*(fields.get("doubt") or (0, 0)), fields.get("untruncated") or 0], float)
    return LowRank(fields["factors"], None, errors * abs(fields["factors"].trace()))


def _qobj(fields: dict) -> Qobj:
    dims = _dimensions(fields["dims"])
    if "factors" in fields or "left" in fields:
        value = State.of(_low_rank(fields), dims)
    elif "dense" in fields:
        value = Qobj(fields["dense"], dims=dims)
    else:
        matrix = csr_array((fields["data"], fields["indices"], fields["indptr"]), dims.shape)
        matrix.check_format()
        value = Qobj(matrix, dims=dims)
    if fields.get("stats") is not None:
        value.stats = fields["stats"]
    return value


def _result_fields(result: Result) -> dict:
    names = "rank chi error_bound expect_error e_data states solver options stats"
    own = {"times": np.array(result.times, float), "final_state": result._final_state}
    return own | {name: getattr(result, name) for name in names.split()}


def _result(fields: dict) -> Result:
    solver = fields.get("solver", "lrtdvp")
    result = Result(fields.get("e_ops"), fields["options"], solver=solver, stats=fields["stats"])
    result.times = fields["times"].tolist()
    result.states = fields["states"]
    for key, values in fields["e_data"].items():
        listed = values if isinstance(values, list) else values.tolist()
        result.e_data.setdefault(key, []).extend(listed)
    result._final_state = fields["final_state"]
    columns = (fields[name].tolist() for name in ("rank", "chi", "error_bound"))
    result._records = list(zip(*columns, strict=True))
    errors = fields.get("expect_error")
    result.expect_error = np.full(len(result.e_data), np.nan) if errors is None else errors
    return result


def _encode(value: Any, arrays: dict[int, tuple[str, np.ndarray]]) -> Any:
    """Return the value as JSON. Arrays are set aside by identity, as a run's states share some."""
    encode = partial(_encode, arrays=arrays)

    def each(fields: dict) -> dict:
        return {name: encode(field) for name, field in fields.items()}

    match value.item() if isinstance(value, np.generic) else value:
        case None | int() | float() | str() as plain:
            return plain
        case complex() as number:
            return {"complex": [number.real, number.imag]}
        case list():
            return [encode(item) for item in value]
        case tuple():
            return {"tuple": encode(list(value))}
        case dict():
            return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
        case os.PathLike():
            return {"path": os.fspath(value)}
        case np.ndarray() if not value.dtype.hasobject:
            return {"array": arrays.setdefault(id(value), (f"a{len(arrays)}", value))[0]}
        case Factors():
            return {"factors": each(_factor_fields(value))}
        case Qobj():
            fields = _data_fields(value.data) | {"stats": getattr(value, "stats", None)}
            return {"qobj": {"dims": _describe(value._dims), **each(fields)}}
        case Result():
            options = {
                k: v.__name__ if isinstance(v, type) else v for k, v in value.options.items()
            }
            options["progress_kwargs"] = {}  # These may hold open files.
            return {"result": each(_result_fields(value) | {"options": options})}
    raise TypeError(
        f"A {type(value).__name__} cannot be stored. The values of e_ops must be numbers, "
        "strings, arrays, Qobj, or lists, tuples and dicts of these."
    )


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    decode = partial(_decode, arrays=arrays)
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    match kind:
        case "complex":
            return complex(*content)
        case "tuple":
            return tuple(decode(content))
        case "dict":
            return {decode(key): decode(item) for key, item in content}
        case "path":
            return Path(content)
        case "array":
            return arrays[content]
    fields = {name: item if name == "dims" else decode(item) for name, item in content.items()}
    return {"factors": _factors, "qobj": _qobj, "result": _result}[kind](fields)


def _require_known(version: int, what: PathLike) -> None:
    if version > VERSION:
        raise ValueError(
            f"{what} has format version {version}, which is newer than this lrtdvp can read "
            f"(up to {VERSION}). Upgrade lrtdvp."
        )


def write(content: Any, path: PathLike) -> None:
    """Write a file that is complete before it takes the place of an older one.

    The draft has a fixed name, so the next write clears away what a killed one has left.
    """
    named = dict[int, tuple[str, Any]]()
    path = Path(path).resolve()
    header = {"format": "lrtdvp", "version": VERSION, "content": _encode(content, named)}
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        kind = IsADirectoryError if path.is_dir() else OSError
        raise kind(f"Cannot write {path}: it is a folder, a device or a pipe.")
    draft = path.with_name(f".{path.name[-200:]}.tmp")
    text = json.dumps(header).encode()
    try:
        with draft.open("wb") as file:
            with suppress(OSError):
                shutil.copymode(path, draft)
            np.savez(file, header=np.frombuffer(text, np.uint8), **dict(named.values()))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike) -> Any:
    """Return what `write` was given."""
    with open(path, "rb") as stream:
        try:
            file: Any = np.lib.npyio.NpzFile(stream, allow_pickle=False)
            # This comes first, since NumPy acts on an entry before its checksum is verified.
            if (entry := file.zip.testzip()) is not None:
                raise ValueError(f"{entry} fails its checksum")
            header = json.loads(file["header"].tobytes())
            if header["format"] != "lrtdvp":
                raise ValueError("it is of another format")
            if header["version"] <= VERSION:
                return _decode(header["content"], dict(file))
        except MemoryError:
            raise
        except Exception as error:  # Each of the parsers and decompressors has errors of its own.
            raise ValueError(f"{path} is damaged, or is not an lrtdvp file: {error}") from error
    _require_known(header["version"], path)


def save(result: Result | Qobj, path: PathLike) -> None:
    """Write a result, or one state, to exactly this path. An older file is replaced atomically.

    Everything is kept except ``progress_kwargs`` and the e_ops themselves. Their values are kept.
    """
    if not isinstance(result, Result | Qobj):
        raise TypeError(f"save takes a result of lrtdvp.mesolve or a state, not {type(result)}.")
    write(result, path)


def load(path: PathLike) -> Any:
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


def _reduce(value: Any) -> tuple[Any, ...]:
    """Attributes that the format does not know, such as the user's own, go along as they are."""
    if isinstance(value, LowRank):
        fields = _data_fields(value)
        if value.right is not None:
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
