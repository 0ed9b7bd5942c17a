"""Inherited members that would answer as if the model had no latent effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

Class = TypeVar("Class", bound=type)


def _refusal(name: str, alternative: str) -> Callable[..., NoReturn]:
    def refuse(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"{name} is not available for a GLGM. {alternative}")

    refuse.__name__ = name
    refuse.__doc__ = f"Not available for a GLGM. {alternative}"
    return refuse


def refusing(
    methods: dict[str, str], attributes: dict[str, str] | None = None
) -> Callable[[Class], Class]:
    """Decorate a class. Keys list names, with spaces; values give the alternative."""

    def decorate(cls: Class) -> Class:
        for members, wrap in ((methods, lambda f: f), (attributes or {}, property)):
            for names, alternative in members.items():
                for name in names.split():
                    setattr(cls, name, wrap(_refusal(name, alternative)))
        return cls

    return decorate
