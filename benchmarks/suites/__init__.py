"""Each module has `rows()`, which yields rows that set fecstream beside a peer.

A suite runs on the processor's best back end, and on the others too if it sets EVERY_BACK_END.
"""

import importlib


def run(name, on_best_back_end):
    suite = importlib.import_module(f"{__name__}.{name}")
    wanted = on_best_back_end or getattr(suite, "EVERY_BACK_END", False)
    return list(suite.rows()) if wanted else []
