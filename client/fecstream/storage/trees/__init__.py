"""From the paths that a user names to the things that can be judged, each on its own."""
