"""What can be done with a container that can be read at any offset: inspect, seek and restore."""
