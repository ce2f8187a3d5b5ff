"""``sojourn compile``."""

import click

from sojourn import _cache
from sojourn._compile import NOTICE
from sojourn._progress import progress


def _cannot_write(what: str) -> OSError:
    places = ", ".join(map(str, _cache.roots()))
    return OSError(
        f"{what}; the places for the cache are {places}. Set NUMBA_CACHE_DIR to a folder that can "
        "be written to and has room, both now and when pricing"
    )


@click.command("compile")
def compile_() -> None:
    """Fill the compile cache, so that no later run waits for the compiler.

    It takes a minute or two, or seconds if the cache is full already. The cache may then be
    read-only. Exits with 1 if a kernel was left out, and with 2 if the cache cannot be written.
    """
    from sojourn.cli import warmup

    kernels = warmup.kernels()
    if any(_cache.Entry.of(function) is None for function in kernels):
        raise _cannot_write("no compile cache can be written")
    NOTICE.text = ""  # The bar says as much.
    with progress("compiling", len(warmup.CALLS)) as advance:
        warmup.run(advance)
    missed = warmup.unreached()
    entries = [None if k.unsaved else k.entry for k in kernels.values() if k.dispatcher is not None]
    folders = [entry.folder.parent for entry in entries if entry is not None and entry.is_sound()]
    if unsaved := len(entries) - len(folders):
        raise _cannot_write(f"{unsaved} of {len(kernels)} kernels could not be saved")
    click.echo(f"{len(folders)} kernels are compiled in {', '.join(map(str, sorted({*folders})))}")
    if missed:
        click.echo(f"Error: these will still compile on first use: {', '.join(missed)}", err=True)
        raise SystemExit(1)
