def holds(spec, stored):
    """Whether every stored setting is in the spec, with the same value."""
    return all(holds(spec[k], v) if isinstance(v, dict) else spec[k] == v for k, v in stored.items())
