"""Metadata for the splitter and the scorer of an estimator that cross-validates."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from slbfgs._support.types import Array


class RoutesMetadata:
    cv: Any

    def _routed_scorer(self) -> Any:
        """None if no scorer takes part."""
        return None

    def get_metadata_routing(self) -> Any:
        splitting = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(splitter=self.cv, method_mapping=splitting)
        if (scorer := self._routed_scorer()) is not None:
            scoring = MethodMapping().add(caller="fit", callee="score")
            if is_classifier(self):  # whose `score` uses the scorer too
                scoring.add(caller="score", callee="score")
            router.add(scorer=scorer, method_mapping=scoring)
        return router

    def _route(self, method: str, sample_weight: Any, params: dict[str, Any]) -> tuple[Any, Any]:
        """What the splitter gets, and what the scorer gets."""
        if not routing_enabled():
            if params:
                raise ValueError(
                    f"Passing extra keyword arguments to {type(self).__name__}.{method} is only "
                    f"supported if enable_metadata_routing=True, which sklearn.set_config sets. "
                    f"Extra parameters passed are: {set(params)}"
                )
            return {}, {} if sample_weight is None else {"sample_weight": sample_weight}
        routed = process_routing(self, method, sample_weight=sample_weight, **params)
        return (
            routed.get("splitter", {}).get("split", {}),
            routed.get("scorer", {}).get("score", {}),
        )


def routing_enabled() -> bool:
    return bool(get_config().get("enable_metadata_routing"))


def on_rows(metadata: dict[str, Any], rows: Array, n_rows: int) -> dict[str, Any]:
    """Values that have an entry for each row are cut to these rows."""
    found = {}
    for name, value in metadata.items():
        array = (
            np.asarray(value) if hasattr(value, "__array__") or isinstance(value, list) else None
        )
        if array is not None and array.shape[:1] == (n_rows,):
            found[name] = array[rows]
        elif value is not None and not (name == "sample_weight" and np.isscalar(value)):
            found[name] = value
    return found
