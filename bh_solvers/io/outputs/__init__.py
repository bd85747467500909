"""Our own files: how they are written, and read again."""
