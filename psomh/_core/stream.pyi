from threading import Event

import numpy as np

class Cancelled(BaseException): ...

class Stream:
    generator: np.random.Generator
    def __init__(self, generator: np.random.Generator, stop: Event | None = None) -> None: ...
    def check(self) -> None: ...
