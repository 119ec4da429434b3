"""Ways to see which code ran."""

from contextlib import contextmanager

import jax


def calls_of(monkeypatch, module, name):
    """A list that gains the arguments of each call of a module's function."""
    function, calls = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *args: calls.append(args) or function(*args))
    return calls


@contextmanager
def compilations():
    seen = []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
