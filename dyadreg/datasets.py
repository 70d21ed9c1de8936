"""The trade data of the paper's application, which is fetched and not shipped."""

import os
from pathlib import Path

import pandas as pd

from dyadreg.errors import DyadregError

__all__ = ["load_trade"]

_URL = (
    "https://raw.githubusercontent.com/GabrielaSzini/Codes-for-JMP/"
    "c48aa540e6a9681dd8e1ec5702578c0425d0e81d/trade.dta"
)
_SHA256 = "bc88885876288931708500200f557b373247144ff7508963710a74f0a603e210"
_IDS = {"expcode": "exporter", "impcode": "importer"}
_COVARIATES = "ldist legal border language religion colony currency fta islands landlock"


def load_trade(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Trade between 157 countries in 1986, from Helpman, Melitz and Rubinstein (2008).

    Parameters
    ----------
    path : path, optional
        The file ``trade.dta``, or its folder. By default it is read from the folder named in the
        environment variable ``DYADREG_DATA``; without one, it is downloaded once into the user's
        cache and checked against its hash.

    Returns
    -------
    pandas.DataFrame
        24,492 rows: ``exporter``, ``importer``, ``trade`` (thousands of dollars of 2000, from
        Feenstra's World Trade Flows), ``ldist``, ``legal``, ``border``, ``language``,
        ``religion``, ``colony``, ``currency``, ``fta``, ``islands`` and ``landlock``.

    See Also
    --------
    dyadreg.simulate.gravity : Simulated data of the same form, which needs no file.

    References
    ----------
    Helpman, Melitz and Rubinstein (2008), the source of the data.
    """
    given = path if path is not None else os.environ.get("DYADREG_DATA")
    file = Path(given).expanduser() if given else _download()
    if file.is_dir():
        file /= "trade.dta"
    if not file.is_file():
        origin = "path" if path is not None else "DYADREG_DATA"
        raise DyadregError(f"{origin} leads to {file}, which does not exist. Get it from {_URL}.")
    numbers = ["vtrade", *_COVARIATES.split()]
    try:
        raw = pd.read_stata(file, columns=[*_IDS, *numbers])
    except Exception as error:  # A truncated Stata file can raise several kinds of error.
        raise DyadregError(f"{file} is not the paper's trade.dta ({error}). See {_URL}.") from error
    # The diagonal rows are blank, and the file's own "trade" is only a 0/1 flag.
    rows = raw.dropna(subset=list(_IDS)).reset_index(drop=True)
    rows = rows.astype(dict.fromkeys(_IDS, str) | dict.fromkeys(numbers, float))
    return rows.rename(columns={**_IDS, "vtrade": "trade"})


def _download() -> Path:
    """The cached copy of the file, which is fetched first if need be."""
    import pooch

    try:
        downloader = pooch.HTTPDownloader(timeout=5)
        cache = pooch.os_cache("dyadreg")
        file = pooch.retrieve(
            _URL,
            known_hash=f"sha256:{_SHA256}",
            fname="trade.dta",
            path=cache,
            downloader=downloader,
        )
        return Path(file)
    except (OSError, ValueError) as error:
        cause = "it does not match its hash" if "SHA256" in str(error) else type(error).__name__
        raise DyadregError(
            f"Could not download the trade data ({cause}). Save {_URL} by hand, and pass its path "
            "or name its folder in DYADREG_DATA. dyadreg.simulate.gravity() needs no file."
        ) from error
