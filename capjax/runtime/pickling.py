"""Pickling for results, which may hold the user's own functions."""

import pickle

import cloudpickle


class Picklable:
    """An object that `pickle` can store even if it holds a lambda or a notebook's function."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(pickle.loads(state))
