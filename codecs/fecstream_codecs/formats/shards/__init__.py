"""Sets of k + m files, any k of which give the data back."""
