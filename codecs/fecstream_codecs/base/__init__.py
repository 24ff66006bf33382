"""What every room uses: buffers, errors, reports, the grammar, text and threads."""
