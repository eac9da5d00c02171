"""What to say when a desktop job is asked of the plain install."""

from collections.abc import Iterator
from contextlib import contextmanager

from shred_common.errors import InputError

DESKTOP = {
    "ai_edge_litert",
    "amqtt",
    "h5py",
    "jinja2",
    "joblib",
    "matplotlib",
    "onnx",
    "openpyxl",
    "pyarrow",
    "rich",
    "scipy",
    "skfem",
    "tomli_w",
    "torch",
}


@contextmanager
def desktop_extra(job: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in DESKTOP:
            raise
        raise InputError(
            f"{job} needs {error.name}, which comes with the desktop extra. "
            'In a checkout of shred-edge, run: pip install ".[desktop]"'
        ) from error
