"""Our own reading of a model file, from its text to its states."""

from aoecheck.models.languages.explorer.exploration import explore
from aoecheck.models.languages.jani.system import read_jani
from aoecheck.models.languages.locations import Unreadable
from aoecheck.models.languages.model_file import ModelFile
from aoecheck.models.languages.network import Network
from aoecheck.models.languages.prism.modules import read_prism
from aoecheck.models.languages.state_space import ExploredSpace
from aoecheck.support.errors import InputError
from aoecheck.support.progress import progress


def read_network(source: ModelFile) -> Network:
    """Raises `Unreadable` for what is left to Storm, and `InputError` for a faulty model."""
    progress(f"Reading {source.path}")
    if source.format == "prism":
        return read_prism(source)
    if source.format == "jani":
        return read_jani(source)
    if source.given:
        raise InputError(f"{source.path}: this format has no constants. Leave out `constants`.")
    raise Unreadable(f"it is {source.format.upper()}")


def read_space(source: ModelFile, seconds: float) -> ExploredSpace:
    network = read_network(source)
    return ExploredSpace(network, explore(network, source.path, seconds))
