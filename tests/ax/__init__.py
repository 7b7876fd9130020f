import warnings

with warnings.catch_warnings():
    # Ax imports a module that it has deprecated itself.
    warnings.simplefilter("ignore", DeprecationWarning)
    import ax  # noqa: F401
