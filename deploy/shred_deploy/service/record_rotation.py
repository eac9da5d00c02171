"""One record for each start of the service, so that a restart never overwrites the one that shows why."""

import logging
from pathlib import Path

log = logging.getLogger(__name__)


def next_record(folder: Path, release: str, limit_bytes: int) -> Path | None:
    """Makes room for it: earlier ones get half the limit. They are numbered, since a board's clock jumps."""
    if not limit_bytes:
        return None
    try:
        earlier = sorted(folder.glob("[0-9]" * 6 + "-*.mcap"), reverse=True)
        number = int(earlier[0].name[:6]) + 1 if earlier else 1
        total = 0
        for path in earlier:
            size = path.stat().st_size
            total += size
            if not size or (total > limit_bytes // 2 and path.name[:6] != earlier[0].name[:6]):
                path.unlink()
        (record := folder / f"{number:06}-release-{release}.mcap").touch()
    except OSError as error:
        log.error(
            "%s: cannot be written (%s), so there is no record. Control goes on.", folder, error.strerror
        )
        return None
    return record
