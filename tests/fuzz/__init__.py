"""Fuzzing of everything that we parse. `python -m fuzz --help`, from tests/, says how to run it.

A target turns any bytes into one case, and fails on anything but a right result or a named error.
"""

TARGETS = {
    "container": "containers:damaged_container",
    "forged-container": "containers:forged_container",
    "sidecar": "storage:sidecar",
    "shard": "storage:shard",
    "store": "stores:store",
    "pipeline": "texts:pipeline",
    "matrix": "texts:matrix_file",
    "messages": "messages:message_order",
    "packets": "packets:packet_stream",
}
