"""An analysis from inputs to results."""

import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuexc.analysis.job import footprint
from gpuexc.backends.jit import large_job
from gpuexc.dynamics.tracking import follow
from gpuexc.engine import planning
from gpuexc.engine.chunk import TRACK_REACH, Chunk, Finished, load_item, run_chunk
from gpuexc.engine.digests import with_digests
from gpuexc.engine.files import check_output, exclusive
from gpuexc.engine.fragmenting import Anchor, Fragmenter, make_anchor
from gpuexc.engine.inputs import Item, gather
from gpuexc.engine.parts import PartStore
from gpuexc.engine.progress import progress_bar
from gpuexc.engine.resources import Resources
from gpuexc.engine.results import Layout, Results, header, stored_results, write_results
from gpuexc.engine.stack import spill
from gpuexc.engine.tables import Table
from gpuexc.engine.timeline import place
from gpuexc.engine.workers import Runner, choose_threads, choose_workers
from gpuexc.model.errors import InputError, NoteFilter, collect_notes, warn
from gpuexc.model.options import Options, parse_groups, parse_partition, parse_states
from gpuexc.readers.fragments import fragment_file, read_fragments
from gpuexc.readers.text import PathLike

if TYPE_CHECKING:
    import xarray

_SECONDS_WORTH_THREADS = 0.1
_CLUSTER_WORKERS = 8  # chunks are cut before the cluster's size is known, and it may grow


def analyze(
    inputs: Any,
    fragments: Any = "molecules",
    partition: str = "mulliken",
    quantities: str | Iterable[str] | None = None,
    *,
    states: Any = None,
    from_state: int = 0,
    dt: float | None = None,
    timeline: PathLike | None = None,
    track: bool = False,
    output: PathLike | None = None,
    resume: bool = False,
    keep_going: bool = False,
    backend: str = "auto",
    precision: str = "double",
    workers: int | None = None,
    scheduler: Any = None,
    client: Any = None,
    memory: str | int | None = None,
    progress: bool = False,
) -> "xarray.Dataset":
    """Analyse the excited states of many frames.

    Args:
        inputs: A frame, a path (file, folder, tree, glob or stack), or any iterable of those.
        fragments: "molecules", "atoms", text like "donor=1-6;acceptor=7-12", lists of atoms (from 1),
            a mapping of names to atoms, or a file.
        partition: "mulliken", "lowdin" or "mayer".
        quantities: Groups such as ["omega", "nto"], or "all". By default omega, nto, exciton and charges.
        states: Numbers (from 1) or labels, such as "1-3,5" or ["S1", "T1"]. By default all.
        from_state: Analyse the transitions from this excited state instead of the ground state.
        dt: Femtoseconds between consecutive frames.
        timeline: A CSV file with the columns source, trajectory, time and active.
        track: Follow states through crossings, and keep their signs continuous.
        output: An HDF5 file for the results. Finished chunks are kept beside it until the run ends.
        resume: Keep what an earlier run with this `output` has finished.
        keep_going: Record a bad frame's reason in `error` and go on.
        backend: "auto", "numpy" or "cupy".
        precision: "double" or "single".
        workers: Local processes. By default as many as the job is worth.
        scheduler: The address of a Dask scheduler.
        client: A `distributed.Client`.
        memory: For the whole run, such as "2GB"; on a cluster, for each task.
        progress: Draw a progress bar if standard error is a terminal.

    Returns:
        A dataset over (frame, state), padded with NaN where frames differ.

    Raises:
        InputError: For a bad option or, without `keep_going`, a bad frame.
    """
    request = Request(
        inputs,
        fragments,
        partition,
        quantities,
        states,
        from_state,
        dt,
        timeline,
        track,
        output,
        resume,
        keep_going,
        progress,
    )
    with run_analysis(request, Resources.parse(backend, precision, workers, scheduler, memory, client)) as results:
        if skipped := [reason for reason in results.variables.get("error", [""])[:] if reason]:
            warn(f"{len(skipped)} frame(s) were skipped; `error` holds each reason. The first: {skipped[0]}")
        return results.to_xarray()


@dataclass(frozen=True)
class Request:
    """The arguments of `analyze`, as given."""

    inputs: Any
    fragments: Any = "molecules"
    partition: str = "mulliken"
    quantities: Any = None
    states: Any = None
    from_state: int = 0
    dt: float | None = None
    timeline: PathLike | None = None
    track: bool = False
    output: PathLike | None = None
    resume: bool = False
    keep_going: bool = False
    progress: bool = False
    #: Files that the caller will write, which must not be inputs either.
    other_outputs: tuple[PathLike, ...] = ()

    def options(self) -> Options:
        if self.resume and self.output is None:
            raise InputError("--resume needs the output of the earlier run", "Give it with -o")
        if not isinstance(self.from_state, int) or self.from_state < 0:
            raise InputError(
                f"{self.from_state!r} is not a state to start from", "Give its number; 0 is the ground state"
            )
        return Options(
            read_fragments(self.fragments),
            parse_partition(self.partition),
            parse_groups(self.quantities),
            None if self.states is None else parse_states(self.states),
            self.from_state,
            bool(self.track),
        )


@contextmanager
def run_analysis(request: Request, resources: Resources) -> Iterator[Results]:
    """Run it, and hold the results open: in memory, or in the output file."""
    options = request.options()
    items = place(gather(request.inputs), request.dt, request.timeline, options.track)
    outputs = [path for path in (request.output, *request.other_outputs) if path is not None]
    if outputs:
        files = [file for item in items for file in item.paths()] if isinstance(items, list) else []
        for index, path in enumerate(outputs):
            check_output(path, [*files, request.timeline, fragment_file(request.fragments), *outputs[:index]])
    run = _Run(request, options, resources, items)
    if request.output is None:
        yield run.in_memory()
        return
    output = Path(request.output).expanduser()
    with exclusive(output):
        run.to_file(output)
    with stored_results(output) as results:
        yield results


class _Run:
    def __init__(
        self, request: Request, options: Options, resources: Resources, items: list[Item] | Iterator[Item]
    ) -> None:
        self.request, self.options, self.resources = request, options, resources
        self.total = len(items) if isinstance(items, list) else None
        self.large = planning.is_large(items)
        self.notes = NoteFilter()
        self.anchor: Anchor | None = None
        self.workers, self.threads, self.chunk_size = resources.workers or 1, 1, 1
        #: The first good item, already loaded, so that a run of one frame reads it once.
        self.first: tuple[Item, Item] | None = None
        self.items: Iterable[Item] = self._plan_from_first(iter(items))

    def _plan_from_first(self, stream: Iterator[Item]) -> Iterator[Item]:
        """Size the run by its first good frame. Bad fragments stop it here, before any worker starts."""
        seen = []
        for item in stream:
            seen.append(item)
            try:
                with collect_notes() as notes, large_job(self.large):
                    frame = item.load(self.options.from_state)
            except InputError:
                if not self.request.keep_going:
                    raise
                continue
            if (
                self.request.quantities is None
                and frame.state_densities
                and not frame.channels
                and frame.atomic_omega is None
            ):
                self.options = replace(self.options, groups=parse_groups("densities"))
            with collect_notes() as more:
                self.anchor = make_anchor(self.options.fragments, frame)
                loaded = load_item(Item(frame), self.options, Fragmenter(self.options.fragments, self.anchor))
            self.notes.show(notes + more)
            seconds = planning.seconds_per_frame(item, loaded.frame, self.options)
            # Frames in memory would have to be written out for workers; threads serve them better.
            spreadable = seconds * self.total if self.total and self.total > 1 and item.paths() else 0
            task_bytes = sum(footprint(loaded.frame, loaded.fragments, loaded.methods))
            self.workers = choose_workers(self.resources, spreadable, task_bytes)
            if self.workers == 1 and seconds * (self.total or 0) > _SECONDS_WORTH_THREADS:
                self.threads = choose_threads(self.resources, self.total or 0, task_bytes)
            n_fragments = len(loaded.fragments.names) if loaded.fragments else 0
            row_bytes = 8 * frame.n_states * (50 + frame.n_ao + 8 * frame.n_atoms + 2 * n_fragments**2)
            parallel = _CLUSTER_WORKERS if self.resources.scheduler is not None else self.workers * self.threads
            if self.resources.backend_used() == "cupy":
                seconds /= 20  # longer chunks: reading overlaps the device's work only within one
            self.chunk_size = planning.frames_per_chunk(self.total, seconds, row_bytes, parallel)
            if self.total == 1 and not self.resources.wants_processes:
                self.first = item, Item(frame)
            break
        return chain(seen, stream)

    def _settings(self) -> dict[str, str]:
        return self.options.as_attributes() | {"precision": self.resources.precision}

    def _attributes(self) -> dict[str, Any]:
        return header("analysis", **self._settings(), backend=self.resources.backend_used())

    def _groups(self) -> tuple[str, ...]:
        return (*self.options.groups, *(["track"] if self.options.track else []))

    def _finished(self, tables: Iterable[Table]) -> Iterable[Table]:
        return follow(tables) if self.options.track else tables

    def in_memory(self) -> Results:
        done: dict[int, Table] = {}

        def keep(index: int, digests: list[str], finished: Finished) -> None:
            if isinstance(finished.table, dict):
                done[index] = finished.table

        self._compute(((item, "") for item in self.items), None, keep)
        tables = list(self._finished(done[index] for index in sorted(done)))
        return Results.from_tables(tables, Layout.of(tables, self._groups()), self._attributes())

    def to_file(self, output: Path) -> None:
        store = PartStore(output, self._settings())
        order: list[str] = []

        def noting_order() -> Iterator[tuple[Item, str]]:
            for item, digest in with_digests(self.items, self.anchor, TRACK_REACH * self.options.track):
                order.append(digest)
                yield item, digest

        def keep(index: int, digests: list[str], finished: Finished) -> None:
            if isinstance(finished.table, Path):
                store.add(finished.table, digests[: finished.count_])

        succeeded = False
        try:
            store.open(self.request.resume)
            self._compute(noting_order(), store, keep)
            layout = Layout.of(store.tables(order), self._groups())
            write_results(output, lambda: self._finished(store.tables(order)), layout, self._attributes(), store.folder)
            succeeded = True
        except InputError as error:
            if not store.has_work() or error.path == output:
                raise
            kept = "The finished frames are kept: run again with --resume, and --keep-going to skip this one"
            raise InputError(
                error.problem, f"{error.fix.rstrip('.')}. {kept}".removeprefix(". "), error.path, error.line
            ) from None
        finally:
            store.close(succeeded)

    def _compute(self, entries: Iterable[tuple[Item, str]], store: PartStore | None, keep: Any) -> None:
        digests_of: list[list[str]] = []
        with ExitStack() as cleanup:
            advance = cleanup.enter_context(progress_bar(self.request.progress, "Analysing", self.total))
            if self.workers > 1 or self.resources.scheduler is not None:
                entries = self._on_disk(entries, store, cleanup)

            def on_result(index: int, finished: Finished) -> None:
                keep(index, digests_of[index], finished)
                advance(finished.count_)
                if finished.error:
                    raise finished.error

            def chunks() -> Iterator[Chunk]:
                for before, run in self._runs(entries, set(store.located) if store else set(), advance):
                    digests_of.append([digest for _, digest in run])
                    items = [self.first[1] if self.first and item is self.first[0] else item for item, _ in run]
                    yield Chunk(
                        items,
                        self.options,
                        self.anchor,
                        before,
                        self.request.keep_going,
                        self.large,
                        store.folder if store else None,
                        digests_of[-1],
                    )

            Runner(run_chunk, on_result, self.resources, self.workers, self.notes, self.threads).run(chunks())

    def _on_disk(
        self, entries: Iterable[tuple[Item, str]], store: PartStore | None, cleanup: ExitStack
    ) -> Iterable[tuple[Item, str]]:
        folder = cleanup.enter_context(
            tempfile.TemporaryDirectory(prefix="gpuexc-", dir=store.folder if store else None)
        )
        digests: list[str] = []

        def noting_digests() -> Iterator[Item]:
            for item, digest in entries:
                digests.append(digest)
                yield item

        return zip(spill(noting_digests(), Path(folder) / "frames.h5"), digests, strict=True)

    def _runs(
        self, entries: Iterable[tuple[Item, str]], finished: set[str], advance: Any
    ) -> Iterator[tuple[tuple[Item, ...], list[tuple[Item, str]]]]:
        """Runs of consecutive unfinished items, each with the items just before it."""
        recent: deque[Item] = deque(maxlen=TRACK_REACH * self.options.track)
        before: tuple[Item, ...] = ()
        run: list[tuple[Item, str]] = []
        held = 0
        for item, digest in entries:
            if digest in finished:
                advance(1)
            else:
                before = before if run else tuple(recent)
                run.append((item, digest))
                # A stream's frames are alive only here, so a chunk of them must fit in memory.
                held += getattr(item.origin, "nbytes", 0) if self.total is None else 0
            if run and (digest in finished or len(run) >= self.chunk_size or held > self.resources.share(1) // 8):
                yield before, run
                run, held = [], 0
            recent.append(item)
        if run:
            yield before, run
