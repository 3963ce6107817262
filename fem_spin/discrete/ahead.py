"""Lets the C compiler work on a kernel, while this process goes on to other forms.

Whoever gets the lock of its folder first compiles it, so if this fails nothing is lost.
"""

import threading
from contextlib import suppress

from fem_spin.discrete import form_cache, kernel
from fem_spin.discrete.assembler import Assembler
from fem_spin.discrete.compiler import kernel_path, kernel_recipe


def is_missing(form: Assembler) -> bool:
    """Whether this rank's cache lacks it."""
    return not form_cache.is_whole(kernel_path(form.form, unroll=form.unroll))


def compile_ahead(form: Assembler) -> threading.Thread:
    """Start on it. Call on one rank."""
    library, write, speed = kernel_recipe(form.form, unroll=form.unroll)
    text = write()

    def build() -> None:
        with suppress(OSError), form_cache.locked(library.parent, wait=False):
            if not form_cache.is_whole(library):
                kernel.build(text, speed, library)

    thread = threading.Thread(target=build, daemon=True)
    thread.start()
    return thread
