"""`save` and `load`. The format is a NumPy .npz file without pickles; see docs/format.md."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from qutip import Qobj
from qutip.core import data as _data
from qutip.core.dimensions import Compound, Dimensions, Space
from qutip.core.energy_restricted import EnrSpace

from ..objects.result import Result
from ..objects.states import LowRank, State
from ..space.basis import Basis, Layout, Orbits
from ..space.factors import Factors

VERSION = 1
PathLike = str | os.PathLike[str]


def _describe(space: Space) -> Any:
    if isinstance(space, EnrSpace):
        return {"dims": [int(d) for d in space.dims], "excitations": int(space.n_excitations)}
    return (
        [_describe(part) for part in space.spaces]
        if isinstance(space, Compound)
        else int(space.size)
    )


def _space(description: Any) -> Space:
    if isinstance(description, dict):
        return EnrSpace(tuple(description["dims"]), description["excitations"])
    return (
        Compound(*map(_space, description)) if isinstance(description, list) else Space(description)
    )


class _Writer:
    """Turns values into JSON, setting arrays aside under numbered names."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._names: dict[int, str] = {}  # All states of a run share the arrays of one basis.

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        kind, content = self._tagged(value)
        return {kind: content}

    def _fields(self, **fields: Any) -> dict[str, Any]:
        return {name: self.encode(value) for name, value in fields.items()}

    def _tagged(self, value: Any) -> tuple[str, Any]:
        match value:
            case complex():
                return "complex", [value.real, value.imag]
            case tuple():
                return "tuple", self.encode(list(value))
            case dict():
                return "dict", [
                    [self.encode(key), self.encode(item)] for key, item in value.items()
                ]
            case os.PathLike():
                return "path", os.fspath(value)
            case np.ndarray() if not value.dtype.hasobject:
                name = self._names.setdefault(id(value), f"a{len(self._names)}")
                self.arrays[name] = value
                return "array", name
            case Factors():
                basis = value.layout.basis
                return "factors", self._fields(
                    **vars(basis.orbits),
                    labels=basis.labels,
                    ranks=value.layout.ranks,
                    z=value.z,
                    weights=value.weights,
                )
            case Qobj() if value.isket or value.isbra or value.isoper:
                dims = [_describe(value._dims[0]), _describe(value._dims[1])]
                return "qobj", {"dims": dims, **self._qobj(value)}
            case Result():
                options = {
                    k: v.__name__ if isinstance(v, type) else v for k, v in value.options.items()
                }
                options["progress_kwargs"] = {}  # These may hold open files.
                return "result", self._fields(
                    times=np.array(value.times, float),
                    rank=value.rank,
                    chi=value.chi,
                    error_bound=value.error_bound,
                    e_data={key: _packed(values) for key, values in value.e_data.items()},
                    states=value.states,
                    final_state=value._final_state,
                    options=options,
                    stats=value.stats,
                )
        raise TypeError(
            f"A {type(value).__name__} cannot be stored. The values of e_ops must be numbers, "
            "strings, arrays, Qobj, or lists, tuples and dicts of these."
        )

    def _qobj(self, value: Qobj) -> dict[str, Any]:
        if isinstance(value.data, LowRank):
            return self._fields(factors=value.data.factors, stats=getattr(value, "stats", None))
        if isinstance(value.data, _data.Dense):
            return self._fields(dense=value.full())
        matrix = value.to("CSR").data.as_scipy()
        return self._fields(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)


def _packed(values: list[Any]) -> Any:
    uniform = len({type(value) for value in values}) == 1 and isinstance(values[0], float | complex)
    return np.array(values) if uniform else values


class _Reader:
    def __init__(self, file: Any) -> None:
        self.file = file
        self._bases: dict[str, Basis] = {}

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        match kind:
            case "complex":
                return complex(*content)
            case "tuple":
                return tuple(self.decode(content))
            case "dict":
                return {self.decode(key): self.decode(item) for key, item in content}
            case "path":
                return Path(content)
            case "array":
                return self.file[content]
            case "factors":
                return self._factors(content)
            case "qobj":
                return self._qobj(content)
            case "result":
                return _result({name: self.decode(item) for name, item in content.items()})
        raise ValueError(f"unknown entry {kind!r}")

    def _factors(self, content: dict[str, Any]) -> Factors:
        name = content["labels"]["array"]
        if name not in self._bases:
            orbits = Orbits(*(self.decode(content[field]) for field in Orbits.__dataclass_fields__))
            self._bases[name] = Basis(orbits, self.decode(content["labels"]))
        layout = Layout(self._bases[name], self.decode(content["ranks"]))
        z, weights = self.decode(content["z"]), self.decode(content["weights"])
        if len(z) < layout.size or len(weights) != layout.rank:
            raise ValueError("its arrays do not fit together")
        return Factors(layout, z, weights)

    def _qobj(self, content: dict[str, Any]) -> Qobj:
        dims = Dimensions([_space(side) for side in content["dims"]])
        if "factors" in content:
            state = State.of(self.decode(content["factors"]), dims)
            if content["stats"] is not None:
                state.stats = self.decode(content["stats"])
            return state
        if "dense" in content:
            return Qobj(self.decode(content["dense"]), dims=dims)
        arrays = tuple(self.decode(content[name]) for name in ("data", "indices", "indptr"))
        return Qobj(sp.csr_matrix(arrays, shape=dims.shape), dims=dims)


def _result(fields: dict[str, Any]) -> Result:
    result = Result(None, fields["options"], solver="lrtdvp", stats=fields["stats"])
    result.times, result.states = fields["times"].tolist(), fields["states"]
    result.e_data = {
        k: v if isinstance(v, list) else v.tolist() for k, v in fields["e_data"].items()
    }
    result._final_state = fields["final_state"]
    columns = (fields[name].tolist() for name in ("rank", "chi", "error_bound"))
    result._records = list(zip(*columns, strict=True))
    return result


def write(content: Any, path: PathLike) -> None:
    """The file is complete before it takes the place of an older one."""
    writer, path = _Writer(), Path(path)
    header = {"format": "lrtdvp", "version": VERSION, "content": writer.encode(content)}
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        **writer.arrays,
    }
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike) -> Any:
    with open(path, "rb") as stream:
        try:
            file: Any = np.lib.npyio.NpzFile(stream, allow_pickle=False)
            header = json.loads(file["header"].tobytes())
            if header["format"] != "lrtdvp":
                raise ValueError("it is of another format")
            if header["version"] <= VERSION:
                # NumPy may stop reading an entry before its checksum is verified.
                if (entry := file.zip.testzip()) is not None:
                    raise ValueError(f"{entry} fails its checksum")
                return _Reader(file).decode(header["content"])
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            RuntimeError,
            LookupError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(f"{path} is damaged, or is not an lrtdvp file: {error}") from error
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this lrtdvp "
        f"can read (up to {VERSION}). Upgrade lrtdvp."
    )


def save(result: Result | Qobj, path: PathLike) -> None:
    """Write a result, or one state, to exactly this path. An older file is replaced atomically.

    Everything is kept except the e_ops themselves (their values are) and ``progress_kwargs``.
    """
    if not isinstance(result, Result | Qobj):
        raise TypeError(f"save takes a result of lrtdvp.mesolve or a state, not {type(result)}.")
    write(result, path)


def load(path: PathLike) -> Any:
    """Read what `save` wrote. From a ``checkpoint_file``, read what has been computed so far."""
    content = read(path)
    return content["so_far"] if isinstance(content, dict) else content
