"""`save` and `load`. The format is a NumPy .npz file without pickles; see docs/format.md."""

import copyreg
import json
import os
import stat
import time
import uuid
import weakref
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from qutip import Qobj
from qutip.core import data as _data

from ..objects.algebra import Product
from ..objects.private_qutip import Compound, Dimensions, EnrSpace, Space, dims_of
from ..objects.result import Result
from ..objects.states import Factored, LowRank, State, not_hermitian
from ..space.basis import Basis, Layout, Orbits
from ..space.doubt import Doubt, Look
from ..space.factors import Factors
from . import legacy

VERSION = 1
PathLike = str | os.PathLike[str]

#: Seconds between attempts to replace a file. Windows refuses while a reader has it open.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)

#: Bases in use, by the identity of their `orbit` array, so that a run's states share one.
_bases: weakref.WeakValueDictionary[int, Basis] = weakref.WeakValueDictionary()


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


def _factor_fields(factors: Factors) -> dict[str, Any]:
    basis = factors.layout.basis
    return {name: getattr(basis.orbits, name) for name in Orbits.__dataclass_fields__} | {
        "labels": basis.labels,
        "ranks": factors.layout.ranks,
        "z": factors.z,
        "weights": factors.weights,
    }


def _require_fitting(fitting: Any) -> None:
    """Compiled loops trust every index, so a wrong one in a file would crash the process."""
    if not fitting:
        raise ValueError("its arrays do not fit together")


def _are_orbits(orbits: Orbits) -> bool:
    size, count = len(orbits.orbit), len(orbits.leaders)
    ranges = (orbits.orbit, count), (orbits.element, orbits.order), (orbits.leaders, size)
    return (
        orbits.element.shape == orbits.amplitude.shape == (size,)
        and orbits.allowed.shape == (count, len(orbits.characters))
        and all(0 <= indices.min() <= indices.max() < end for indices, end in ranges)
    )


def _factors(fields: dict[str, Any]) -> Factors:
    basis = _bases.get(id(fields["orbit"]))
    orbits = Orbits(*(fields[name] for name in Orbits.__dataclass_fields__))
    if not (
        basis
        and all(getattr(basis.orbits, name) is array for name, array in vars(orbits).items())
        and np.array_equal(basis.labels, fields["labels"])
    ):
        _require_fitting(_are_orbits(orbits) and fields["labels"].shape == orbits.leaders.shape)
        basis = _bases[id(orbits.orbit)] = Basis(orbits, fields["labels"])
    ranks = fields["ranks"]
    _require_fitting(ranks.shape == basis.dimensions.shape and ranks.min() >= 0)
    _require_fitting(ranks.sum() == len(fields["weights"]))
    layout = Layout(basis, ranks)
    _require_fitting(len(fields["z"]) >= layout.size)
    return Factors(layout, fields["z"], fields["weights"])


def _data_fields(data: _data.Data) -> dict[str, Any]:
    if isinstance(data, LowRank):
        doubt = data.doubt and [float(data.doubt.lost), float(data.doubt.stepping)]
        untruncated = data.doubt and float(data.doubt.untruncated)
        return {"factors": data.factors, "doubt": doubt, "untruncated": untruncated}
    if isinstance(data, Product):
        return {"left": data.left, "weights": data.weights, "right": data.right}
    if isinstance(data, _data.Dense):
        return {"dense": data.to_array()}
    matrix = _data.to(_data.CSR, data).as_scipy()
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}


def _doubt(factors: Factors, fields: dict[str, Any]) -> Doubt | None:
    if not fields.get("doubt"):
        return None
    lost, stepping = fields["doubt"]
    return Doubt(lost, stepping, Look(factors.normalised()), None, fields.get("untruncated", 0.0))


def _product(fields: dict[str, Any]) -> Product:
    left, weights, right = fields["left"], fields["weights"], fields["right"]
    _require_fitting(left.shape[1:] == weights.shape == right.shape[1:])
    return Product(left, weights, right)


def _result_fields(result: Result) -> dict[str, Any]:
    return {
        "times": np.array(result.times, float),
        "rank": result.rank,
        "chi": result.chi,
        "error_bound": result.error_bound,
        "expect_error": getattr(result, "expect_error", None),
        "e_data": result.e_data,
        "states": result.states,
        "final_state": result._final_state,
        "solver": result.solver,
        "options": result.options,
        "stats": result.stats,
    }


def _result(fields: dict[str, Any]) -> Result:
    solver = fields.get("solver", "lrtdvp")
    result = Result(fields.get("e_ops"), fields["options"], solver=solver, stats=fields["stats"])
    result.times, result.states = fields["times"].tolist(), fields["states"]
    for key, values in fields["e_data"].items():
        listed = values if isinstance(values, list) else values.tolist()
        result.e_data.setdefault(key, []).extend(listed)
    result._final_state = fields["final_state"]
    columns = (fields[name].tolist() for name in ("rank", "chi", "error_bound"))
    result._records = list(zip(*columns, strict=True))
    legacy.set_attributes(result, {"expect_error": fields.get("expect_error")})
    return result


def _encode(value: Any, arrays: dict[int, tuple[str, np.ndarray]]) -> Any:
    """As JSON. Arrays are set aside with a name, by identity, as a run's states share a basis."""
    encode = partial(_encode, arrays=arrays)

    def each(fields: dict[str, Any]) -> dict[str, Any]:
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
            return {"qobj": {"dims": _describe(dims_of(value)), **each(fields)}}
        case Result():
            options = {
                k: v.__name__ if isinstance(v, type) else v for k, v in value.options.items()
            }
            options["progress_kwargs"] = {}  # These may hold open files.
            e_data = {key: _packed(values) for key, values in value.e_data.items()}
            return {"result": each(_result_fields(value) | {"options": options, "e_data": e_data})}
    raise TypeError(
        f"A {type(value).__name__} cannot be stored. The values of e_ops must be numbers, "
        "strings, arrays, Qobj, or lists, tuples and dicts of these."
    )


def _packed(values: list[Any]) -> Any:
    uniform = len({type(value) for value in values}) == 1 and isinstance(values[0], float | complex)
    return np.array(values) if uniform else values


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
        case "factors" | "qobj" | "result":
            fields = {k: item if k == "dims" else decode(item) for k, item in content.items()}
            return {"factors": _factors, "qobj": _qobj, "result": _result}[kind](fields)
    raise ValueError(f"unknown entry {kind!r}")


def _qobj(fields: dict[str, Any]) -> Qobj:
    dims = _dimensions(fields["dims"])
    if "factors" in fields:
        value = State.of(fields["factors"], dims, _doubt(fields["factors"], fields))
    elif "left" in fields:
        value = not_hermitian(_product(fields), dims)
    elif "dense" in fields:
        value = Qobj(fields["dense"], dims=dims)
    else:
        arrays = fields["data"], fields["indices"], fields["indptr"]
        (matrix := sp.csr_matrix(arrays, shape=dims.shape)).check_format()
        value = Qobj(matrix, dims=dims)
    if fields.get("stats") is not None:
        value.stats = fields["stats"]
    return value


def _require_known(version: int, what: PathLike) -> None:
    if version > VERSION:
        raise ValueError(
            f"{what} has format version {version}, which is newer than this lrtdvp "
            f"can read (up to {VERSION}). Upgrade lrtdvp."
        )


def _inherit_access(draft: Path, older: Path) -> None:
    """As far as the file system and the user's rights allow."""
    with suppress(OSError):
        status = older.stat()
        with suppress(OSError, AttributeError):  # Windows has no chown.
            os.chown(draft, -1, status.st_gid)
            os.chown(draft, status.st_uid, -1)
        draft.chmod(stat.S_IMODE(status.st_mode))


def _replace(draft: Path, path: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(pause)
    os.replace(draft, path)


def write(content: Any, path: PathLike) -> None:
    """The file is complete before it takes the place of an older one. Links are followed."""
    named, path = dict[int, tuple[str, Any]](), Path(os.path.realpath(path))
    header = {"format": "lrtdvp", "version": VERSION, "content": _encode(content, named)}
    arrays = dict(named.values())
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        kind = IsADirectoryError if path.is_dir() else OSError
        raise kind(f"Cannot write {path}: it is a folder, a device or a pipe.")
    draft = path.with_name(f".lrtdvp-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            _inherit_access(draft, path)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


def read(path: PathLike) -> Any:
    with open(path, "rb") as stream:
        try:
            file: Any = np.lib.npyio.NpzFile(stream, allow_pickle=False)
            # First, since NumPy acts on the start of an entry before its checksum is verified.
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

    Everything is kept except the e_ops themselves (their values are) and ``progress_kwargs``.

    Examples
    --------
    >>> a = qutip.destroy(4)
    >>> result = lrtdvp.mesolve(a + a.dag(), qutip.basis(4, 0), [0, 1], [a])
    >>> lrtdvp.save(result, "run.npz")
    >>> lrtdvp.load("run.npz").final_state == result.final_state
    True
    """
    if not isinstance(result, Result | Qobj):
        raise TypeError(f"save takes a result of lrtdvp.mesolve or a state, not {type(result)}.")
    write(result, path)


def load(path: PathLike) -> Any:
    """Read what `save` wrote. From a ``checkpoint_file``, read what has been computed so far.

    Examples
    --------
    >>> lrtdvp.save(qutip.fock_dm(3, 1), "state.npz")
    >>> lrtdvp.load("state.npz").diag()
    array([0., 1., 0.])
    """
    content = read(path)
    return content["so_far"] if isinstance(content, dict) else content


def unpickle(version: int, kind: str, fields: dict[str, Any]) -> Any:
    """The only name of ours in a pickle. The fields are the format's, but may hold any object."""
    _require_known(version, "The pickle")
    if kind == "factors":
        factors = _factors(fields)
        return LowRank(factors, _doubt(factors, fields))
    if kind == "product":
        return _product(fields)
    if kind in ("state", "operator"):
        cls = State if kind == "state" else Factored
        return cls(fields["data"], dims=_dimensions(fields["dims"]), copy=False)
    return _result(fields)


def _reduce(value: Any) -> tuple[Any, ...]:
    """Attributes that the format does not know, such as the user's own, go along as they are."""
    if isinstance(value, LowRank):
        fields = _data_fields(value)
        return unpickle, (VERSION, "factors", _factor_fields(fields.pop("factors")) | fields)
    if isinstance(value, Product):
        return unpickle, (VERSION, "product", _data_fields(value))
    if isinstance(value, Factored):
        kind = "state" if isinstance(value, State) else "operator"
        fields = {"data": value.data, "dims": _describe(dims_of(value))}
        others = {k: v for k, v in vars(value).items() if k not in ("_data", "_dims")}
    else:
        e_ops = {key: e_op.op for key, e_op in value.e_ops.items()}
        kind, fields = "result", _result_fields(value) | {"e_ops": e_ops}
        others = {k: v for k, v in vars(value).items() if k not in fields and k[0] != "_"}
    return unpickle, (VERSION, kind, fields), others


unpickle.__module__ = "lrtdvp.storage"  # A path that `legacy` keeps open wherever this file moves.
for _kind in (LowRank, Product, State, Factored, Result):
    copyreg.pickle(_kind, _reduce)
