"""Why a file is not read."""


class RefusalError(Exception):
    """What is wrong with the file, in words that follow its name."""


class TooLargeError(Exception):
    """Its arguments are the number of cells and their dimension."""


class IndivisibleError(Exception):
    """The file cannot be read in slices, so one process must read all of it."""
