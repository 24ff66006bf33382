"""A case's bytes, read as a series of decisions. A small change to them is a small change to it."""

import random

from support import UNSEEN_BY_CRC


class Choices:
    def __init__(self, case):
        self._rest = case

    def take(self, count):
        taken, self._rest = self._rest[:count], self._rest[count:]
        return taken

    def below(self, limit):
        return int.from_bytes(self.take((limit.bit_length() + 7) // 8)) % max(1, limit)

    def chance(self, share):
        """False once the case is used up."""
        return self.below(100) >= 100 * (1 - share)

    def pick(self, options):
        return options[self.below(len(options))]

    def size(self, most):
        """As often in one order of magnitude as in another."""
        return self.below(min(most, 2 ** self.below(most.bit_length() + 1)) + 1)

    def data(self, most):
        size, seed = self.size(most), self.below(4)
        return random.Random(seed).randbytes(size) if seed else bytes(size)

    def field(self, sound, bits, share=0.15):
        """Mostly the sound value, and otherwise one that a field of so many bits might hold."""
        if not self.chance(share):
            return sound
        near = sound + 1, sound - 1, 2 * sound, sound // 2, 0, 1, -1, 2 ** (bits - 1)
        return self.pick([*near, self.size(2**bits), self.size(2**bits)]) % 2**bits

    def harm(self, blob):
        """Damage of every sort, some of which no CRC notices."""
        blob = bytearray(blob)
        for _ in range(self.below(5)):
            at, size = self.below(len(blob) + 1), self.size(len(blob))
            match self.below(7):
                case 0:
                    del blob[at : at + size]
                case 1:
                    blob[at:at] = self.data(size)
                case 2:
                    blob[at : at + size] = bytes(len(blob[at : at + size]))
                case 3:
                    blob[at:at] = blob[self.below(len(blob) + 1) :][: size // 2]
                case _:
                    step = max(len(blob) // 300, 1 + self.size(5000))
                    for place in range(at, min(at + size + 1, len(blob) - 4), step):
                        for offset, byte in enumerate(UNSEEN_BY_CRC):
                            blob[place + offset] ^= byte
        return bytes(blob)

    def chunks(self, blob):
        edges = [0, *sorted(self.below(len(blob) + 1) for _ in range(self.below(4))), len(blob)]
        return [blob[edges[i] : edges[i + 1]] for i in range(len(edges) - 1)]
