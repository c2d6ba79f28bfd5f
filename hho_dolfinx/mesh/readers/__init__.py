"""Each reader turns a file into a ``RawMesh``, or raises ``ValueError`` with why it cannot."""
