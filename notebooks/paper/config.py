"""Read the workflow's config forgivingly, check it strictly, and cut it into jobs."""

import difflib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jsonschema
import yaml

SCHEMA = Path(__file__).parents[2] / "config" / "schema.yaml"

#: The data set that each figure is drawn from.
FIGURES = {
    2: "fig2",
    3: "fig3",
    4: "xyz",
    5: "xyz",
    6: "xyz",
    **{n: f"fig{n}" for n in range(7, 12)},
}
#: The notebook, and the module of `paper.compute`, behind each data set.
COMPUTATIONS = {
    "fig2": "rewinding",
    "fig3": "thresholds",
    "xyz": "xyz_sweep",
    "fig7": "footprint",
    "fig8": "cavities",
    "fig9": "ising",
    "fig10": "cats",
    "fig11": "inverses",
}


class ConfigError(ValueError):
    def __init__(self, path: Any, problem: str) -> None:
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
        super().__init__(f"config key '{key.lstrip('.')}': {problem}")


def _coerced(value: Any, schema: dict[str, Any], path: tuple[Any, ...]) -> Any:
    """YAML reads 1e-3 as a string, and --config passes nested values as strings."""
    kind = schema.get("type")
    if kind == "object" and isinstance(value, dict):
        known = schema["properties"]
        for key in value.keys() - known.keys():
            nearest = difflib.get_close_matches(str(key), known, 1, 0)[0]
            raise ConfigError((*path, str(key)), f"there is no such key. Did you mean '{nearest}'?")
        defaults = {key: entry["default"] for key, entry in known.items() if "default" in entry}
        return {k: _coerced(v, known[k], (*path, k)) for k, v in (defaults | value).items()}
    if kind == "array" and isinstance(value, list):
        return [_coerced(item, schema["items"], (*path, i)) for i, item in enumerate(value)]
    if (
        kind in ("number", "integer")
        and isinstance(value, str | int | float)
        and not isinstance(value, bool)
    ):
        try:
            number = float(value)
        except ValueError:
            return value
        if not math.isfinite(number):
            raise ConfigError(path, f"{value!r} is not a finite number")
        return int(number) if kind == "integer" and number.is_integer() else number
    if kind == "boolean" and isinstance(value, str):
        return {"true": True, "false": False}.get(value.lower(), value)
    return str(value) if kind == "string" and isinstance(value, int) else value


def checked(config: dict[str, Any]) -> dict[str, Any]:
    """The config with its defaults filled in and its numbers as numbers."""
    schema = yaml.safe_load(SCHEMA.read_text(encoding="utf-8"))
    config = _coerced(config, schema, ())
    for error in jsonschema.Draft202012Validator(schema).iter_errors(config):
        raise ConfigError(error.absolute_path, error.message)
    if config["fig9"]["eps_min"] >= config["fig9"]["eps_max"]:
        raise ConfigError(("fig9", "eps_min"), "it must be below eps_max")
    if config["fig9"]["initial_rank"] > 1 + math.prod(config["fig9"]["lattice"]):
        raise ConfigError(
            ("fig9", "initial_rank"), "it must be at most one more than the number of spins"
        )
    seen: set[tuple[float, ...]] = set()
    for i, sweep in enumerate(config["xyz"]):
        if sweep["jy_to"] < sweep["jy_from"]:
            raise ConfigError(("xyz", i, "jy_to"), "it must not be below jy_from")
        points = {(*sweep["lattice"], jy) for jy in _couplings(sweep)}
        if points & seen:
            raise ConfigError(("xyz", i), "it repeats a point of an earlier sweep")
        seen |= points
    jobs(config)
    return config


@dataclass(frozen=True)
class Job:
    parameters: dict[str, Any]
    threads: int = 1
    mem_mb: int = 1500
    minutes: int = 60


def _couplings(sweep: dict[str, Any]) -> list[float]:
    count = math.floor((sweep["jy_to"] - sweep["jy_from"]) / sweep["jy_step"] + 1e-9) + 1
    return [round(sweep["jy_from"] + i * sweep["jy_step"], 10) for i in range(count)]


def _pick(entry: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: entry[key] for key in keys}


def jobs(config: dict[str, Any]) -> dict[str, dict[str, Job]]:
    """The jobs of each data set, by name. A job's parameters hold only what it depends on."""
    table: dict[str, dict[str, Job]] = {dataset: {} for dataset in COMPUTATIONS}

    def add(dataset: str, name: str, entry: dict[str, Any], **parameters: Any) -> None:
        if name in table[dataset]:
            raise ConfigError((dataset,), f"it asks twice for {name}")
        resources = {key: entry[key] for key in ("threads", "mem_mb", "minutes") if key in entry}
        table[dataset][name] = Job(parameters, **resources)

    # These make one job for each entry of one list.
    for dataset, plural, singular in (
        ("fig2", "intervals", "interval"),
        ("fig3", "controls", "control"),
        ("fig11", "inverses", "pinv"),
    ):
        shared = {key: value for key, value in config[dataset].items() if key != plural}
        for value in config[dataset][plural]:
            add(dataset, f"{singular}-{value}", {}, **shared, **{singular: value})
    add("fig9", "ising", {}, **config["fig9"])

    for sweep in config["xyz"]:
        couplings, (nx, ny) = _couplings(sweep), sweep["lattice"]
        for first in range(0, len(couplings), sweep["chain"]):
            chain = couplings[first : first + sweep["chain"]]
            add(
                "xyz",
                f"{nx}x{ny}-jy{chain[0]}",
                sweep,
                couplings=chain,
                **_pick(sweep, "lattice", "tol", "max_rank"),
            )

    fig7 = config["fig7"]
    for entry in fig7["lattices"]:
        size, shared = (
            "{}x{}".format(*entry["lattice"]),
            _pick(fig7, "jy", "time") | _pick(entry, "lattice"),
        )
        for solver in ("lrtdvp", "ensemble"):
            duration = fig7["time"] if solver == "lrtdvp" else entry["ensemble_time"]
            if duration:
                add(
                    "fig7",
                    f"{size}-{solver}",
                    entry,
                    solver=solver,
                    ranks=entry["ranks"],
                    duration=duration,
                    dt=fig7["dt"],
                    **shared,
                )
        if entry["full_time"]:
            add("fig7", f"{size}-full", entry, solver="full", duration=entry["full_time"], **shared)
        if entry["trajectories"]:
            add(
                "fig7",
                f"{size}-mcsolve",
                entry,
                solver="mcsolve",
                trajectories=entry["trajectories"],
                seed=config["seed"],
                **shared,
            )

    for entry in config["fig8"]:
        for G in entry["drives"]:
            add(
                "fig8",
                f"{entry['cavities']}-G{G:g}",
                entry,
                G=G,
                **_pick(entry, "cavities", "per_mode", "tol", "max_rank"),
            )
    for entry in config["fig10"]:
        for alpha2 in entry["photons"]:
            add(
                "fig10",
                f"{entry['modes']}-alpha2-{alpha2:g}",
                entry,
                alpha2=alpha2,
                **_pick(entry, "modes", "tol", "exact"),
            )
    return table
