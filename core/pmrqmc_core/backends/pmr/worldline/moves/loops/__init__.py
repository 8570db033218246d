"""Directed loops on a list of vertices, for terms that no faster move can make and undo."""
