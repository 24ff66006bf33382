"""A codec's pipeline, as an array's metadata stores it."""

from fecstream.incremental import Pipeline
from fecstream.matrix_files import with_matrices_inline


def self_contained(pipeline: object) -> str:
    """With matrices in place of their files' names, which mean nothing to a later reader."""
    text = with_matrices_inline(pipeline)
    Pipeline(text)  # Refuses a wrong one now, not at the first chunk.
    return text
