"""The description of a study: a function that measures one table, and the place in the docs where that table goes."""

from importlib import metadata
from typing import NamedTuple


class StudyError(Exception):
    """A study cannot give its table. The message says why, and what to do."""


class Peer(NamedTuple):
    """Another library, which a study compares with jaxsde.

    Attributes:
        distribution: Its name on PyPI.
        install_command: The command that installs it.
    """

    distribution: str
    install_command: str


class Study(NamedTuple):
    """A measurement with a place in the docs.

    Attributes:
        name: What `--only` calls it. Studies named `group.a` and `group.b` are both picked by `--only group`.
        module: The dotted name of the module that holds its function.
        function: The name of a function that takes a `worker.Run` and returns Markdown.
        page: The page that shows the result, relative to the folder docs.
        section: The result goes between the markers `<!-- section -->` and `<!-- /section -->` of that page.
        peers: The other libraries that it needs.
    """

    name: str
    module: str
    function: str
    page: str
    section: str
    peers: tuple = ()

    @property
    def command(self):
        """Return the command that runs this study alone."""
        return f"python -m experiments --only {self.name}"

    def require_peers(self):
        """Raise `StudyError` unless every library that the study needs is installed."""
        missing = [peer for peer in self.peers if installed_version(peer.distribution) is None]
        if missing:
            names = ", ".join(peer.distribution for peer in missing)
            commands = " and ".join(sorted({f"`{peer.install_command}`" for peer in missing}))
            raise StudyError(f"Not installed: {names}. Run {commands}.")


def installed_version(distribution):
    """Return the version of an installed distribution, or None if it is not installed."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None
