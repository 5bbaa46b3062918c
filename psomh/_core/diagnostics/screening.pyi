from psomh._typing import Floats

FIELDS: tuple[str, ...]

def screen(draws: Floats, per_half: int) -> Floats: ...
