from fecstream.cli import options
from fecstream.cli.console import say
from fecstream_codecs.base.errors import FecError, printable


def warm(quiet: options.Quiet = False) -> None:
    """Compile every kernel for this processor now, so that no later run waits for the compiler."""
    from fecstream_codecs.kernels import cache, warming

    compiled, kernels = warming.warm(), warming.all_kernels()
    if not all(kernel.is_cached for kernel in kernels):
        raise FecError("the cache cannot be written; name a folder in FECSTREAM_CACHE_DIR")
    if not quiet:
        folder = printable(str(cache.directory()))
        say(f"all {len(kernels)} kernels are in {folder}; {compiled} had to be compiled")
