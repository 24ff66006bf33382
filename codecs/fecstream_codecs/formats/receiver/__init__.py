"""The receiver: from the symbols of a demodulator to frames, for pipelines with `sync`."""
