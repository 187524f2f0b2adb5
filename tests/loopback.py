"""Starts `jax.distributed` on this machine alone."""

import socket

import jax


def host_name_is_loopback():
    """JAX's CPU collectives listen on the host name's address, with no public way to choose."""
    try:
        found = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(entry[4][0].startswith("127.") or entry[4][0] == "::1" for entry in found)


def join_cluster(address, processes, rank):
    jax.distributed.initialize(
        address,
        processes,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
