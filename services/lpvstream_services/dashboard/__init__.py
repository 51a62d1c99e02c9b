"""The read-only web pages and metrics, built from published topics alone."""

from lpvstream_services.dashboard.fleet import Fleet
from lpvstream_services.dashboard.web import serve_http

__all__ = ["Fleet", "serve_http"]
