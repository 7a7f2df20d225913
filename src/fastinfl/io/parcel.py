"""Packs a job for Dask's workers."""

import io
import pickle
from typing import Any

from ..design.source import Source
from ..errors import require
from ..executor import Lock

# All that a job may ask of a source, such as that of a model which goes with it.
_DESCRIPTION = "names", "response", "n_rows", "origin", "further", "factors", "prepare", "remote"


def _leave_rows_behind(item: Any) -> Any:
    described = {name: getattr(item, name) for name in _DESCRIPTION}
    return object.__new__, (type(item),), described


class Parcel:
    """A job as bytes, so that Dask neither takes it apart nor hands the kernels read-only arrays.

    A worker opens it once for all of its partitions.
    """

    def __init__(self, packed: bytes) -> None:
        self._packed, self.size = packed, len(packed)
        self._job, self._lock = None, Lock()

    @classmethod
    def of(cls, job: Any) -> "Parcel":
        class Packer(require("cloudpickle", "dask").Pickler):  # type: ignore[misc]
            def reducer_override(self, item: Any) -> Any:
                if isinstance(item, Source) and item.remote:
                    return _leave_rows_behind(item)
                return super().reducer_override(item)

        Packer(packed := io.BytesIO(), protocol=4).dump(job)
        return cls(packed.getvalue())

    def open(self) -> Any:
        with self._lock:
            if self._job is None:
                self._job = pickle.loads(self._packed)
        return self._job

    def __reduce__(self) -> tuple[type["Parcel"], tuple[bytes]]:
        return Parcel, (self._packed,)

    def __sizeof__(self) -> int:
        """For Dask, which weighs it against a partition in choosing what to move."""
        return self.size
