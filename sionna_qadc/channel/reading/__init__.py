"""Reads users' channel files, without TensorFlow. ``read.py`` is the door.

``containers/`` lists the arrays of a file, ``tools/`` knows the layouts that particular programs
write, and every reader ends in one :class:`record.Record`.
"""
