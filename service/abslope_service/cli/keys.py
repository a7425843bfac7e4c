"""`abslope keys`: make named API keys, and list them."""

import json
import secrets
from hashlib import sha256
from pathlib import Path
from typing import Annotated

import typer

from abslope.errors import InputError
from abslope.files import decode_text, write_atomically
from abslope_service.console import say, show, show_table, warn

KeysFile = Annotated[
    Path,
    typer.Option("--file", metavar="FILE", envvar="ABSLOPE_KEYS_FILE", help="The TOML file of named keys."),
]

keys = typer.Typer(help="Make and list the service's named API keys.", no_args_is_help=True)


@keys.command()
def add(
    name: Annotated[str, typer.Argument(help="The caller's name in the log and the ledger.")],
    file: KeysFile,
    scopes: Annotated[
        list[str] | None,
        typer.Option(
            "--scope", metavar="SCOPE", help="predict, outcomes or monitor; repeat it.  [default: predict]"
        ),
    ] = None,
) -> None:
    """Make a key, add its hash to the file, and print the key. To revoke it, delete its entry."""
    from filelock import FileLock

    from abslope_service.settings import split_list
    from abslope_service.web.keys import read_entry, read_named_keys

    key = secrets.token_hex(24)
    entry = {
        "name": name,
        "sha256": sha256(key.encode()).hexdigest(),
        "scopes": list(dict.fromkeys(split_list(",".join(scopes or ["predict"])))),
    }
    read_entry(entry)
    table = "".join(f"{field} = {json.dumps(value, ensure_ascii=False)}\n" for field, value in entry.items())
    with FileLock(f"{file}.lock"):
        before = decode_text(file.read_bytes()) if file.exists() else ""
        callers = read_named_keys(file) if file.exists() else {}
        if file.suffix.lower() == ".json" or (callers and "[[" not in before):
            raise InputError(f"a key can be added only to a TOML file of [[key]] tables, which {file} is not")
        write_atomically(file, f"{before.rstrip()}\n\n[[key]]\n{table}".lstrip().encode())
    if any(caller.name == name for caller in callers.values()):
        warn(f"{name} already has a key, which works until you delete its entry")
    say(f"Added a key for {name} to {file}. Only its hash is kept, so this is the one time that it is shown.")
    show(key)


@keys.command("list")
def list_keys(file: KeysFile) -> None:
    """Check the file, and show each key's name, scopes and the start of its hash."""
    from abslope_service.web.keys import read_named_keys

    rows = [
        (caller.name, ", ".join(sorted(caller.scopes)), digest.hex()[:12])
        for digest, caller in read_named_keys(file).items()
    ]
    show_table(("name", "scopes", "sha256"), rows, text_columns=3)
