"""Dicts that show a prior's settings, and write any edit back."""

from collections.abc import Callable, Mapping
from typing import Any


class View(dict[str, Any]):
    """A dict that calls `edited` after each change. A copy of it is a plain dict."""

    def __init__(self, content: Mapping[str, Any], edited: Callable[[], None]) -> None:
        super().__init__(content)
        self.edited = edited

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def nested_view(content: Mapping[str, Any], edited: Callable[[], None]) -> View:
    sections = {name: nested_view(value, edited) for name, value in content.items() if isinstance(value, dict)}
    return View({**content, **sections}, edited)


def _reporting(method: Callable[..., Any]) -> Callable[..., Any]:
    def edit(view: View, /, *arguments: Any, **keywords: Any) -> Any:
        result = method(view, *arguments, **keywords)
        view.edited()
        return result

    return edit


for _name in ("__setitem__", "__delitem__", "__ior__", "update", "setdefault", "pop", "popitem", "clear"):
    setattr(View, _name, _reporting(getattr(dict, _name)))
