"""The default model of format 2, which stored fits and studies still need. It is frozen.

A saved fit needs only ``distribution`` and ``forecasts``. A study keeps no fit, and is worked out
again from its replies, so it needs the whole estimator and its sources' answers. Only the modules
that read such files import this package.
"""
