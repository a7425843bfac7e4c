"""The `abslope` command: its subcommands, and the turning of errors into exit statuses."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from abslope import AbslopeError
from abslope_service.cli.output import say

BAD_INPUT = 2

app = typer.Typer(
    help="Select variables and predict despite missing values, with Adaptive Bayesian SLOPE.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def options() -> None:
    pass


for name in ("train", "predict", "serve", "evaluate", "cohort", "study", "retrain", "models"):
    if find_spec(f"abslope_service.cli.{name}"):
        command = getattr(import_module(f"abslope_service.cli.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)


def main() -> None:
    try:
        app(prog_name="abslope")
    except BrokenPipeError:  # as in `abslope predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except AbslopeError as error:
        say(f"error: {error}")
        sys.exit(BAD_INPUT)
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        sys.exit(BAD_INPUT)
