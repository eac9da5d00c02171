"""Time and peak memory of training a windowed policy, on some episodes and on ten times as many.

    python benchmarks/accuracy/training_scale.py DATA      DATA: a folder from `generate`

The plant is left out, so that only training is measured: processor time, on one thread.
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path


def measure(paths: list[Path]) -> tuple[float, float]:
    """Train on these files, and return the processor time in seconds and the peak memory in megabytes."""
    import torch

    from shred_data.dataset import read_demonstrations
    from shred_train.fit.checkpoints import CheckpointStore
    from shred_train.pipeline import train_run
    from shred_train.settings import Settings

    torch.set_num_threads(1)
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        train_run(
            read_demonstrations(paths),
            Settings(encoder="window"),
            CheckpointStore(Path(folder, "run"), ""),
            simulator=None,
        )
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    every = sorted(Path(sys.argv[1]).glob("*.npz"))
    results = []
    for paths in (every[::10], every):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            results.append(fresh.submit(measure, paths).result())
        on_disk = sum(path.stat().st_size for path in paths) >> 20
        print(f"{len(paths)} episodes, {on_disk} MB on disk: {results[-1][0]:.0f} s, {results[-1][1]:.0f} MB")
    time_ratio, memory_ratio = (many / few for few, many in zip(*results, strict=True))
    print(f"Ten times the episodes: {time_ratio:.1f} times the time, {memory_ratio:.1f} times the memory")


if __name__ == "__main__":
    main()
