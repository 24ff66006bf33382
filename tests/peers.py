"""C libraries that our codes must agree with."""

import ctypes

from support import need


def library(name, package):
    try:
        return ctypes.CDLL(name)
    except OSError:
        return need(False, f"Debian's {package}")


class LibfecRs:
    def __init__(self, n, k, poly, fcr, step):
        self.n, self.k, self.libfec = n, k, library("libfec.so.0", "libfec-dev")
        self.libfec.init_rs_char.restype = ctypes.c_void_p
        self.code = ctypes.c_void_p(self.libfec.init_rs_char(8, poly, fcr, step, n - k, 255 - n))

    def encode(self, message):
        parity = ctypes.create_string_buffer(self.n - self.k)
        self.libfec.encode_rs_char(self.code, message, parity)
        return message + parity.raw

    def decode(self, word):
        """The message and the number of corrections, which is negative on failure."""
        buffer = ctypes.create_string_buffer(word, self.n)
        count = self.libfec.decode_rs_char(self.code, buffer, None, 0)
        return buffer.raw[: self.k], count
