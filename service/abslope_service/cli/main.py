"""The `abslope` command: its subcommands, and the turning of errors into exit statuses."""

import io
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from abslope import AbslopeError, __version__
from abslope_service.cli.cohort import cohort
from abslope_service.cli.evaluate import evaluate
from abslope_service.cli.feed import feed
from abslope_service.cli.inspect import inspect
from abslope_service.cli.keys import keys
from abslope_service.cli.ledger import ledger
from abslope_service.cli.models import models
from abslope_service.cli.outcomes import outcomes
from abslope_service.cli.predict import predict
from abslope_service.cli.retrain import retrain
from abslope_service.cli.serve import serve
from abslope_service.cli.study import study
from abslope_service.cli.train import train
from abslope_service.cli.validate import validate
from abslope_service.console import say, show

BAD_INPUT = 2
TERMINATED = 128 + signal.SIGTERM

app = typer.Typer(
    help="Select variables and predict despite missing values, with Adaptive Bayesian SLOPE.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        show(f"abslope {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


for command in (inspect, train, predict, serve, feed, evaluate, validate, retrain, outcomes, cohort, study):
    app.command()(command)
app.add_typer(models, name="models")
app.add_typer(ledger, name="ledger")
app.add_typer(keys, name="keys")


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """SIGTERM unwinds as Ctrl-C does, so that workers are stopped and partial files removed."""
    terminated = False

    def interrupt(*_: object) -> None:
        nonlocal terminated
        if not terminated:  # a second one must not cut the clean-up short
            terminated = True
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        if terminated:
            sys.exit(TERMINATED)
        if signal.getsignal(signal.SIGTERM) is interrupt:
            signal.signal(signal.SIGTERM, before)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack × or ⁹
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _interrupted_by_sigterm():
            app(prog_name="abslope")
    except BrokenPipeError:  # as in `abslope predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except AbslopeError as error:
        say(f"error: {error}")
        sys.exit(BAD_INPUT)
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        sys.exit(BAD_INPUT)
