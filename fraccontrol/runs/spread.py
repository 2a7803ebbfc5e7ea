"""Where a batch's chunks are computed (threads or a Dask cluster), and the folder that lets it resume."""

import hashlib
import json
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, quoted
from ..files.atomic import PathLike, write_text
from ..report.progress import progress_bar
from ..spec import checked, whole
from .batch import Rows

if TYPE_CHECKING:
    from .sweep import Piece, Sweeper

Job = tuple[np.ndarray, Sequence["Piece"]]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Spread:
    """How to compute batches. With `progress` None, progress shows once a batch has taken a second."""

    threads: int | None = None
    client: Any = None
    out: PathLike | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            checked(whole(1, 4096), self.threads, "threads")
        if self.client is not None and not hasattr(self.client, "scheduler_info"):
            raise InputError(f"{quoted(self.client)} is not a Dask client. Pass a dask.distributed.Client.", "client")

    def compute(
        self,
        sweeper: "Sweeper",
        values: np.ndarray,
        chunks: Sequence[Sequence["Piece"]],
        take: Callable[[Sequence["Piece"], Rows], None],
    ) -> None:
        """Solve every chunk and hand it to `take`, in no set order."""
        folder = None if self.out is None else _Folder(Path(self.out), sweeper, values)
        with progress_bar("runs", len(values), self.progress) as advance:
            jobs: list[Job] = []
            for pieces in chunks:
                if folder is not None and (stored := folder.read(pieces)) is not None:
                    take(pieces, stored)
                    advance(len(stored.status))
                else:
                    jobs.append((values[pieces[0].start : pieces[-1].stop], pieces))
            threads = min(int(self.threads or _cores()), len(jobs))
            solving = (
                _on_threads(sweeper, jobs, threads) if self.client is None else _on_cluster(sweeper, jobs, self.client)
            )
            with closing(solving):  # type: ignore[type-var]
                for pieces, rows in solving:
                    if folder is not None:
                        folder.write(pieces, rows)
                    take(pieces, rows)
                    advance(len(rows.status))


def _on_threads(sweeper: "Sweeper", jobs: list[Job], threads: int) -> Iterator[tuple[Sequence["Piece"], Rows]]:
    if threads <= 1 or sweeper._one_by_one:  # a law in Python may keep state, and would hold the interpreter anyway
        yield from ((pieces, sweeper.solve_chunk(values, pieces)) for values, pieces in jobs)
        return
    waiting = iter(jobs)
    running: dict[Any, Sequence[Piece]] = {}
    with ThreadPoolExecutor(threads) as pool:
        try:
            while True:
                for job in islice(waiting, 3 * threads - len(running)):
                    running[pool.submit(sweeper.solve_chunk, *job)] = job[1]
                if not running:
                    return
                for future in wait(running, timeout=0.25, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        except BaseException:
            sweeper.cancelled.set()
            raise


@lru_cache(maxsize=8)
def _unpacked(recipe: bytes) -> "Sweeper":
    return pickle.loads(recipe)  # sent by the user's own client, as all of Dask's tasks are


def _solve_remotely(recipe: bytes, values: np.ndarray, pieces: Sequence["Piece"]) -> Rows:
    return _unpacked(recipe).solve_chunk(values, pieces)


def _on_cluster(sweeper: "Sweeper", jobs: list[Job], client: Any) -> Iterator[tuple[Sequence["Piece"], Rows]]:
    """Each task carries all that it needs, so the scheduler can repeat those of a worker that dies."""
    import cloudpickle
    from distributed import as_completed

    recipe, waiting, running = cloudpickle.dumps(sweeper), iter(jobs), {}
    finished = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for job in islice(waiting, count):
            future = client.submit(_solve_remotely, recipe, *job, pure=False)
            running[future] = job[1]
            finished.add(future)

    try:
        submit(max(16, 4 * sum(client.nthreads().values())))
        for future in finished:
            yield running.pop(future), future.result()
            submit(1)
    finally:
        if running:
            client.cancel(list(running))


class _Folder:
    """Finished chunks on disk, under a note of which sweep they belong to."""

    def __init__(self, path: Path, sweeper: "Sweeper", values: np.ndarray) -> None:
        self.path, note = path, path / "sweep.json"
        about = [sweeper.task.to_dict(), sweeper.controller.to_dict(), sweeper.keys, sweeper.keep, sweeper.metric_names]
        digest = hashlib.sha256(json.dumps(about, sort_keys=True).encode() + values.tobytes()).hexdigest()
        text = json.dumps({"runs": len(values), "keys": sweeper.keys, "fingerprint": digest})
        if not note.is_file():
            if any(path.glob("runs-*.npz")):
                raise InputError(
                    f"{path} holds runs of an unknown sweep. Choose another folder, or empty this one.", "out"
                )
            write_text(note, text)
        elif note.read_bytes() != text.encode():
            raise InputError(f"{path} holds a different sweep. Choose another folder, or empty this one.", "out")

    def _file(self, pieces: Sequence["Piece"]) -> Path:
        return self.path / f"runs-{pieces[0].start:09d}-{pieces[-1].stop:09d}.npz"

    def read(self, pieces: Sequence["Piece"]) -> Rows | None:
        try:
            return Rows.load(self._file(pieces))[0]
        except InputError:  # missing or damaged, so it is computed again
            return None

    def write(self, pieces: Sequence["Piece"], rows: Rows) -> None:
        rows.save(self._file(pieces), {})
