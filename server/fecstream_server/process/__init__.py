"""Starting, warming, supervising and stopping the processes that serve."""
