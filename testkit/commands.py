"""The `shred-edge` command, called in the test's own process."""

import json

from shred_edge.cli.main import main


class Cli:
    """Runs commands, checks their exit status and captures their output. The `cli` fixture is one."""

    def __init__(self, capture):
        self._capture = capture

    def __call__(self, *arguments, status=0):
        """Run a command, and return what it printed as `.out` and `.err`."""
        self._capture.readouterr()
        exit_status = main([str(argument) for argument in arguments])
        printed = self._capture.readouterr()
        assert exit_status == status, printed.err
        return printed

    def json(self, *arguments, status=0):
        """Run a command with --json, and return the parsed result."""
        return json.loads(self(*arguments, "--json", status=status).out)

    def refusal(self, *arguments):
        """Run a command that must refuse its input, and return its error message."""
        printed = self(*arguments, status=2)
        assert not printed.out
        return printed.err
