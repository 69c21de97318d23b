"""What every fitted object can do: describe itself, and refuse early use."""

from html import escape
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError


class Summarized:
    """A repr and a notebook table, both made from ``_summary``."""

    def _summary(self) -> dict[str, Any]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = ", ".join(f"{key}: {value}" for key, value in self._summary().items())
        return f"<{type(self).__name__} | {rows}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{escape(key)}</th><td>{escape(str(value))}</td></tr>"
            for key, value in self._summary().items()
        )
        head = f'<tr><th colspan="2">{escape(type(self).__name__)}</th></tr>'
        return f'<table class="table table-sm">{head}{rows}</table>'

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


class Estimator(Summarized, BaseEstimator):
    """A scikit-learn estimator that is fitted once it has ``ch_names_``."""

    def _describe(self) -> dict[str, Any]:
        """Give the rows that describe a fit."""
        raise NotImplementedError

    def _complete(self) -> None:
        """Set the attributes that follow from those which a file holds."""

    def _summary(self) -> dict[str, Any]:
        return self._describe() if self.__sklearn_is_fitted__() else {"fitted": "no"}

    def __sklearn_is_fitted__(self) -> bool:
        return "ch_names_" in vars(self)

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit first."
            )
