"""Snakemake, for configs in UTF-16 and UTF-32 too: launch.py [SNAKEMAKE'S ARGUMENTS].

Snakemake decodes a --configfile as UTF-8 before the Snakefile runs, so only a launcher can help.
"""

import hashlib
import json
import sys
from pathlib import Path

_FLAGS = ("--configfile", "--configfiles")


def as_utf8(file: str) -> str:
    """The file if it is UTF-8, or else a copy that is. One that is missing is left to Snakemake."""
    if not Path(file).is_file():
        return file
    raw = Path(file).read_bytes()
    encoding = json.detect_encoding(raw)  # By the mark or the zero bytes, as YAML prescribes too.
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SystemExit(
            f"{file}, line {line}: the config's encoding is neither UTF-8 nor UTF-16. "
            "Save it as UTF-8."
        ) from None
    if encoding.startswith("utf-8"):
        return file
    # Under the checkout, where the nodes of a cluster find it.
    copy = Path(".snakemake", "configs", f"{hashlib.sha256(raw).hexdigest()}.yaml")
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_bytes(text.encode())
    return str(copy)


def converted(arguments: list[str]) -> list[str]:
    """The command line, with each config file through `as_utf8`."""
    result, flag = [], ""
    for argument in arguments:
        if argument.startswith("-"):
            flag, equals, value = argument.partition("=")
            result.append(f"{flag}={as_utf8(value)}" if equals and flag in _FLAGS else argument)
        else:
            result.append(as_utf8(argument) if flag in _FLAGS else argument)
    return result


if __name__ == "__main__":
    from snakemake.cli import main

    main(converted(sys.argv[1:]))
