"""Published registers, downloaded on request."""

import os

import pandas as pd

from capjax.errors import InputError, choose
from capjax.files.reading import read_table
from capjax.runtime.cache import cache_folder

SOURCE = (
    "https://raw.githubusercontent.com/ncn-foreigners/singleRcapture/"
    "b78f2b302dcdf276ff7e972c2853f1c96b907368/data/"
)
SHA256 = {
    "netherlandsimmigrant": "57403d99f658f9a623c4431f66cb2ba1713284fd478d69b298c8953487027dba",
    "farmsubmission": "88438191be19935dfddbb2fc8606eae5a2772ffb5866c2ea39f79eff665aeaa1",
    "carcassubmission": "7418c0e609d4a12f4be43b63c5ee0c3679d28de2f7769ae1bb6f7b23470a7d95",
}


def fetch(
    name: str, *, cache_dir: str | os.PathLike[str] | None = None, base_url: str = SOURCE
) -> pd.DataFrame:
    """Download a data set of the R package singleRcapture (MIT licence) once, and keep it.

    The file comes from a fixed commit and is checked by its SHA-256. Reading it needs the package
    rdata, which is in capjax's extra "files".

    Args:
        name: "netherlandsimmigrant" (1,880 people apprehended in four Dutch cities; van der
            Heijden and others, 2003), or "farmsubmission" or "carcassubmission" (12,036 and 1,858
            British farms that sent samples to a laboratory; Böhning and others, 2013).
        cache_dir: Where to keep the file. The default is `data` in the folder named by
            `CAPJAX_CACHE_DIR`, else in the user's cache folder.
        base_url: A mirror of the folder that holds the .rda files.
    """
    import pooch

    name = choose("data set", name, SHA256)
    folder = cache_folder(cache_dir, "data")
    file = f"{name}.rda"
    url = f"{base_url.rstrip('/')}/{file}"
    store = pooch.create(folder, "", registry={file: SHA256[name]}, urls={file: url})
    logger = pooch.get_logger()
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        path = store.fetch(file)
    except OSError as error:
        raise OSError(
            f"Cannot download {url} to {folder} ({error}). Put the file there yourself, or pass "
            "another `base_url=` or `cache_dir=`."
        ) from error
    except ValueError as error:
        raise InputError(f"{url} was not kept. {error} Check `base_url=`.") from error
    finally:
        logger.disabled = was_disabled
    return read_table(path)
