"""Writing a result's picture. Matplotlib is imported only if there is one to write."""

from aoecheck.support.display import Pictured
from aoecheck.support.files import PathLike


def save_picture(result: Pictured, path: PathLike | None, picture: str | None = None) -> None:
    if path:
        from aoecheck.studies.plots.figures import save

        save(result.plot(picture=picture), path)
