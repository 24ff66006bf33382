import pickle
import re
from collections import Counter

import fecstream
from support import ROOT


def test_one_name_means_one_class():
    folders = "client", "codecs", "proto", "server"
    sources = (p for f in folders for p in (ROOT / f).rglob("*.py") if "_pb2" not in p.name)
    names = Counter(n for p in sources for n in re.findall(r"^class (\w+)", p.read_text(), re.M))
    assert [name for name, count in names.items() if count > 1] == []


def test_pickles_that_name_the_former_modules_still_load():
    homes = {"code": "Code", "codec": "Recovered", "engine": "Pipeline", "local": "encode"}
    for module, name in homes.items():
        assert pickle.loads(f"cfecstream.{module}\n{name}\n.".encode()) is getattr(fecstream, name)
