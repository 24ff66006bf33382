"""Back ends that this processor cannot run.

`python foreign.py emulate NAME PYTEST-ARGUMENTS…` runs tests with each special instruction replaced
by a software model. `python foreign.py compile NAME` turns every kernel into machine code for the
real processor, which shows that the instructions exist and are used rightly.
"""

import importlib
import os
import pkgutil
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from llvmlite import binding, ir
from numba.core import cgutils

from fecstream_codecs import kernels
from fecstream_codecs.kernels.jit import Kernel
from fecstream_codecs.kernels.vector import BACKEND, gfni, nibbles, registers

TARGETS = {
    "avx512": ("x86_64-linux-gnu", "znver4", "", ["vgf2p8affineqb", "vgf2p8mulb", "vpclmulqdq"]),
    "neon": ("aarch64-linux-gnu", "cortex-a72", "+neon,+aes", ["tbl", "pmull"]),
}


def become(name, special_call):
    def call(builder, name, result, *arguments):
        special = name.startswith(("llvm.x86.", "llvm.aarch64."))
        return (special_call if special else registers.call)(builder, name, result, *arguments)

    BACKEND.__class__ = {"avx512": gfni.Avx512, "neon": nibbles.Neon}[name]
    BACKEND.has_carryless_multiply = True
    gfni.call = nibbles.call = call


def emulate(name, scratch, arguments):
    def model(builder, name, result, x, y, immediate=None):
        slots = [cgutils.alloca_once(builder, result)]
        slots += [cgutils.alloca_once_value(builder, value) for value in (x, y)]
        pointers = [builder.bitcast(slot, cgutils.voidptr_t) for slot in slots]
        function = name.removeprefix("llvm.").replace(".", "_")
        number = registers.I32(immediate.constant if immediate else 0)
        registers.call(builder, function, ir.VoidType(), *pointers, number)
        return builder.load(slots[0])

    source, models = Path(__file__).with_name("instructions.c"), f"{scratch}/models.so"
    subprocess.run(
        ["cc", "-O2", "-w", "-Wno-psabi", "-shared", "-fPIC", source, "-o", models], check=True
    )
    binding.load_library_permanently(models)
    become(name, model)
    return pytest.main(arguments)


def cross_compile(name):
    def placeholder(builder, name, result, *arguments):
        binding.add_symbol(f"foreign.{name}", 1)  # Linked here, but never run.
        return registers.call(builder, f"foreign.{name}", result, *arguments)

    become(name, placeholder)
    triple, processor, features, expected = TARGETS[name]
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(triple).create_target_machine(processor, features)
    found = set()
    for module in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}."):
        found |= {
            k for k in vars(importlib.import_module(module.name)).values() if isinstance(k, Kernel)
        }
    assembly = ""
    for kernel in found:
        text = kernel.compiled.inspect_llvm(kernel.signature).replace("@foreign.", "@")
        module = binding.parse_assembly(re.sub(r"(?m)^target .*", "", text))
        module.triple, module.data_layout = triple, str(machine.target_data)
        module.verify()
        assembly += machine.emit_assembly(module)
    missing = [word for word in expected if not re.search(rf"\b{word}\b", assembly)]
    print(f"compiled {len(found)} kernels for {processor}; instructions missing: {missing}")
    return len(missing)


if __name__ == "__main__":
    action, backend, *rest = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        os.environ["FECSTREAM_CACHE_DIR"] = folder  # No real run may ever load these kernels.
        sys.exit(emulate(backend, folder, rest) if action == "emulate" else cross_compile(backend))
