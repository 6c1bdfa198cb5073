"""`musci discharge` and `musci occupancy`: dates in, and dates or beds out."""


def register(s):
    pass
