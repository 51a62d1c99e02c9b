"""Streaming identification of linear parameter-varying state-space models."""
