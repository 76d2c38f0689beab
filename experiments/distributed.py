"""One batch across several processes. Start it once on each, as docs/scaling.md shows."""

import argparse

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxsip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("coordinator", help="host:port of process 0, which listens only there")
    parser.add_argument("processes", type=int)
    parser.add_argument("index", type=int)
    options = parser.parse_args()
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.index,
        # Without these JAX listens on every interface and may ask a cloud's metadata service.
        coordinator_bind_address=options.coordinator,
        cluster_detection_method="deactivate",
    )
    sharding = NamedSharding(Mesh(jax.devices(), ("batch",)), PartitionSpec("batch"))
    local = np.random.default_rng(options.index).standard_normal((1024, 3), np.float32)
    starts = jax.make_array_from_process_local_data(sharding, local)

    sets = [jaxsip.Ball(0.0, 1.0), jaxsip.Box(0.0, np.inf)]
    solution = jaxsip.batch(lambda x: jaxsip.nearest_point(x, sets))(starts)

    mine = jax.tree.map(lambda a: np.concatenate([s.data for s in a.addressable_shards]), solution)
    clipped = np.maximum(local, 0)
    exact = clipped / np.maximum(1, np.linalg.norm(clipped, axis=1, keepdims=True))
    error = np.abs(mine.check().x - exact).max()
    print(f"process {options.index}: {len(local)} of {len(starts)} instances, error {error:.1e}")


if __name__ == "__main__":
    main()
