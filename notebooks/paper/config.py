"""Cut the workflow's config into jobs. The Snakefile checks it against config/schema.yaml."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

#: The data set that each figure is drawn from. The gap is ours, and not in the paper.
FIGURES = {
    **{f"fig{n}": "xyz" if n in (4, 5, 6) else f"fig{n}" for n in range(2, 12)},
    "gap": "gap",
}
#: The notebook behind each data set.
COMPUTATIONS = {
    "fig2": "rewinding",
    "fig3": "thresholds",
    "xyz": "xyz_sweep",
    "fig7": "footprint",
    "fig8": "cavities",
    "fig9": "ising",
    "fig10": "cats",
    "fig11": "inverses",
    "gap": "gap",
}
#: The table of exact values that each data set is compared with.
REFERENCES = {"xyz": "xyz", "fig7": "xyz", "fig8": "cavities", "fig10": "cats", "gap": "gap"}
#: Jobs with so many spins or modes run on the config's `device`. Their dimensions are in the
#: thousands. Figure 7 is about the host's memory, and stays there.
_MANY_SPINS, _MANY_MODES = 12, 3

Entry = dict[str, Any]
#: A job's name, the config's entry that has its resources, and its parameters.
Plan = Iterator[tuple[str, Entry, Entry]]


def typed(value: Any) -> Any:
    """Return a config whose numbers are numbers, and whole where they can be.

    YAML reads 1e-3 as a string, and --config passes nested values as strings. NaN and infinity
    become strings, which the schema refuses.
    """
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(typed, value))
    if not isinstance(value, str | float):
        return value
    try:
        number = float(value)
    except ValueError:
        return {"true": True, "false": False}.get(str(value).lower(), value)
    if not math.isfinite(number):
        return str(value)
    return int(number) if number.is_integer() else number


def _require(condition: bool, key: str, problem: str) -> None:
    """Refuse what the schema cannot, since it depends on several keys."""
    if not condition:
        raise SystemExit(f"Error in the config key '{key}': {problem}.")


def name_as_written(parsed: Any, files: Sequence[Path], arguments: Sequence[str]) -> Any:
    """Snakemake and YAML read 007, 2026_12_21 or 1.10 as numbers, so go back to the text.

    `files` and the `arguments` of --config are in the order in which they override each other.
    """
    if isinstance(parsed, str | list | dict | None):
        return parsed
    texts = [yaml.load(Path(file).read_bytes(), yaml.BaseLoader).get("name") for file in files]
    texts += [pair.removeprefix("name=") for pair in arguments if pair.startswith("name=")]
    return next(filter(None, reversed(texts)), parsed)


@dataclass(frozen=True)
class Job:
    """One run of a notebook, and what it asks of the machine."""

    notebook: str
    parameters: Entry
    threads: int = 1
    mem_mb: int = 1500
    minutes: int = 60

    @property
    def gpus(self) -> int:
        return int(self.parameters.get("device") == "gpu")


def _couplings(sweep: dict[str, Any]) -> list[float]:
    count = math.floor((sweep["jy_to"] - sweep["jy_from"]) / sweep["jy_step"] + 1e-9) + 1
    return [round(float(sweep["jy_from"] + i * sweep["jy_step"]), 10) for i in range(count)]


def _pick(entry: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: entry[key] for key in keys}


def _one_for_each(entry: Entry, plural: str, singular: str) -> Plan:
    shared = {key: value for key, value in entry.items() if key != plural}
    for value in entry[plural]:
        name = value if isinstance(value, str) else float(value)
        yield f"{singular}-{name}", {}, shared | {singular: value}


def _sweeps(config: Entry, key: str) -> Plan:
    seen: set[tuple[float, ...]] = set()
    for i, sweep in enumerate(config[key]):
        couplings, (nx, ny) = _couplings(sweep), sweep["lattice"]
        _require(bool(couplings), f"{key}[{i}].jy_to", "it must not be below jy_from")
        points = {(nx, ny, jy) for jy in couplings}
        _require(not points & seen, f"{key}[{i}]", "it repeats a point of an earlier sweep")
        seen |= points
        shared = _pick(sweep, "lattice", "tol", "max_rank")
        shared["device"] = config["device"] if nx * ny >= _MANY_SPINS else "cpu"
        for first in range(0, len(couplings), sweep["chain"]):
            chain = couplings[first : first + sweep["chain"]]
            yield f"{nx}x{ny}-jy{chain[0]}", sweep, shared | {"couplings": chain}


def _ising(fig9: Entry) -> Plan:
    _require(fig9["eps_min"] < fig9["eps_max"], "fig9.eps_min", "it must be below eps_max")
    most = 1 + math.prod(fig9["lattice"])
    _require(fig9["initial_rank"] <= most, "fig9.initial_rank", f"it must be at most {most}")
    yield "ising", {}, fig9


def _footprints(fig7: Entry, seed: int) -> Plan:
    for entry in fig7["lattices"]:
        ranked = _pick(entry, "ranks") | _pick(fig7, "dt")
        for solver, key, amount, others in (
            ("lrtdvp", "duration", fig7["time"], ranked),
            ("ensemble", "duration", entry["ensemble_time"], ranked),
            ("full", "duration", entry["full_time"], {}),
            ("steadystate", "tol", entry["steady_tol"], {}),
            ("mcsolve", "trajectories", entry["trajectories"], {"seed": seed}),
        ):
            if amount:
                shared = _pick(fig7, "jy", "time") | _pick(entry, "lattice")
                name = "{}x{}-{}".format(*entry["lattice"], solver)
                yield name, entry, {"solver": solver, key: amount} | others | shared


def _cavities(entries: list[Entry], device: str) -> Plan:
    for entry in entries:
        shared = _pick(entry, "cavities", "per_mode", "tol", "max_rank", "extra_levels")
        shared["device"] = device if entry["cavities"] >= _MANY_MODES else "cpu"
        for G in entry["drives"]:
            yield f"{entry['cavities']}-G{G:g}", entry, shared | {"G": G}


def _gates(entries: list[Entry], device: str) -> Plan:
    for entry in entries:
        # These two defaults depend on other keys, so the schema cannot hold them.
        defaults = {"phase_tol": entry["tol"], "extra_levels": [12] if entry["modes"] == 1 else []}
        shared = _pick(defaults | entry, "modes", "tol", "exact", *defaults)
        shared["device"] = device if entry["modes"] >= _MANY_MODES else "cpu"
        for alpha2 in entry["photons"]:
            yield f"{entry['modes']}-alpha2-{alpha2:g}", entry, shared | {"alpha2": alpha2}


def jobs(config: dict[str, Any]) -> dict[str, dict[str, Job]]:
    """The jobs of each data set, by name. A job's parameters hold only what it depends on."""
    plans: dict[str, Plan] = {
        "fig2": _one_for_each(config["fig2"], "intervals", "interval"),
        "fig3": _one_for_each(config["fig3"], "controls", "control"),
        "xyz": _sweeps(config, "xyz"),
        "fig7": _footprints(config["fig7"], config["seed"]),
        "fig8": _cavities(config["fig8"], config["device"]),
        "fig9": _ising(config["fig9"]),
        "fig10": _gates(config["fig10"], config["device"]),
        "fig11": _one_for_each(config["fig11"], "inverses", "pinv"),
        "gap": _sweeps(config, "gap"),
    }
    table: dict[str, dict[str, Job]] = {dataset: {} for dataset in plans}
    for dataset, plan in plans.items():
        notebook = f"compute_{COMPUTATIONS[dataset]}.ipynb"
        for name, entry, parameters in plan:
            _require(name not in table[dataset], dataset, f"it asks twice for {name}")
            resources = {k: entry[k] for k in ("threads", "mem_mb", "minutes") if k in entry}
            table[dataset][name] = Job(notebook, parameters, **resources)
    return table
