"""The jobs behind `shred-edge handover`, `handback`, `resume` and `status`: ask a running controller."""

import os
from pathlib import Path
from typing import Any

from shred_common.errors import InputError, ShredError
from shred_common.operator_requests import ask, handover_request, local_address, parse_request
from shred_deploy.desktop.ssh import Board

StrPath = str | os.PathLike[str]


def handover(
    *, rig: StrPath | None = None, board: str | None = None, for_s: float | None = None
) -> dict[str, Any]:
    """Let the policy drive, in place of the incumbent. Name either `rig` or `board`.

    Args:
        rig: The rig file of a `shred-edge run` on this machine.
        board: A flashed board, as "[USER@]HOST".
        for_s: Hand back by itself after this many seconds.

    Returns:
        The controller's status, after the tick that obeyed.

    Raises:
        ShredError: No controller is running there, or it refused. The message says why.
    """
    return make_request(handover_request(for_s), rig, Board(board) if board else None)


def handback(*, rig: StrPath | None = None, board: str | None = None) -> dict[str, Any]:
    """Let the incumbent drive, with the policy in shadow. All else is as for `handover`."""
    return make_request("handback", rig, Board(board) if board else None)


def make_request(request: str, rig: StrPath | None, board: Board | None) -> dict[str, Any]:
    """Make a request of a local run or of a board, and return the status after it."""
    verb, _ = parse_request(request)
    if (rig is None) == (board is None):
        raise InputError("Name either a board, or with --rig the rig file of a run on this machine.")
    if board:
        status: dict[str, Any] | None = (
            board.request(verb) if verb in ("status", "resume") else board.request("ask", text=request)
        )
    else:
        assert rig is not None
        status = ask(local_address(Path(rig)), request)
    if status is None:
        raise ShredError(
            f"{rig}: no run of yours with this rig file takes requests. One does if it is in shadow, or its "
            'rig file has an incumbent, a trip or resume = "manual".'
        )
    if refusal := status.pop("refusal", ""):
        raise ShredError(f"Refused: {refusal}. The mode is still {status['mode']}.")
    return status
