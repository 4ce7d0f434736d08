from .linalg import Floats

def blurred(
    loss: Floats, spread: Floats, spectrum: tuple[Floats, Floats, Floats] | None = None, scale: Floats | None = None
) -> list[int]: ...
