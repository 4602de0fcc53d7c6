"""Where released programs import this from. It lives in `columns/`."""

from spark_enet.sources.columns.roles import Roles

__all__ = ["Roles"]
