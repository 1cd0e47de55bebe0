"""How the names of maps that belong together are related."""


def parent_map(name: str) -> str:
    """The map that an uncertainty or flag map belongs to. Any other map is its own."""
    return name.removesuffix("_sigma").removesuffix("_flags")


def family_of(name: str) -> str:
    """A map before and after a change is one family, which shares a colour scale."""
    return name.removesuffix("_before").removesuffix("_after")
