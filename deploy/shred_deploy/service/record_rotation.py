"""Name the service's records, and delete the oldest.

Each start of the service gets a new record, so that a restart never overwrites the one that shows its cause.
"""

import logging
from pathlib import Path

log = logging.getLogger(__name__)


def next_record(folder: Path, release: str, limit_bytes: int) -> Path | None:
    """Create an empty record for this start. Return None if `limit_bytes` is 0, or it cannot be written.

    Earlier records are deleted, oldest first, until they fit in half the limit. Empty ones always go, and
    the previous start's otherwise always stay. Records are numbered, not dated, since a board's clock jumps.
    """
    if not limit_bytes:
        return None
    try:
        earlier = sorted(folder.glob("[0-9]" * 6 + "-*.mcap"), reverse=True)
        number = int(earlier[0].name[:6]) + 1 if earlier else 1
        total = 0
        for path in earlier:
            size = path.stat().st_size
            total += size
            from_previous_start = path.name[:6] == earlier[0].name[:6]
            if not size or (total > limit_bytes // 2 and not from_previous_start):
                path.unlink()
        record = folder / f"{number:06}-release-{release}.mcap"
        record.touch()
    except OSError as error:
        log.error(
            "%s: cannot be written (%s), so there is no record. Control goes on.", folder, error.strerror
        )
        return None
    return record
