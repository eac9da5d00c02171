"""The `shred-edge` command, called in the test's own process."""

import json

from shred_edge.cli.main import main


class Cli:
    def __init__(self, capture):
        self._capture = capture

    def __call__(self, *arguments, status=0):
        """What it printed, as `.out` and `.err`."""
        self._capture.readouterr()
        ended = main([str(argument) for argument in arguments])
        printed = self._capture.readouterr()
        assert ended == status, printed.err
        return printed

    def json(self, *arguments, status=0):
        return json.loads(self(*arguments, "--json", status=status).out)

    def refusal(self, *arguments):
        """The message with which it refuses bad input."""
        printed = self(*arguments, status=2)
        assert not printed.out
        return printed.err
