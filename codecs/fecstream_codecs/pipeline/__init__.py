"""From a line of text to stages."""
