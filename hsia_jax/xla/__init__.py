"""Every workaround for the compiler, and every use of JAX's internals.

Nothing here knows about optimisation. Each workaround gives its reason, and is needed on every
supported version of JAX, 0.10 to 0.12, unless it names one.
"""
