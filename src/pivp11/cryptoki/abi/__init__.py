"""The edge between C and Python. Nothing else sees a cffi type."""
