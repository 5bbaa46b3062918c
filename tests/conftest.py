import signal

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# A shell that starts the tests in the background makes them ignore Ctrl-C, which several send.
signal.signal(signal.SIGINT, signal.default_int_handler)
