import sys

import pytest


@pytest.fixture
def abslope_command(monkeypatch, capsys):
    """Run `abslope` in this process and check its exit status; gives what it printed."""
    from abslope_service.cli.main import main

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["abslope", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        printed = capsys.readouterr()
        assert (ending.value.code or 0) == status, printed.err
        return printed

    return run
