name: rytov
