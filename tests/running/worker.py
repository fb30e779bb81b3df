"""One process of a run over several devices: worker.py OUT DEVICES [PORT PROCESS]."""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxsde
from tests.support import linear_path, optimise_the_long_loops


def drawn(draws=300, **options):
    model = jaxsde.Model(prior=jaxsde.priors.Horseshoe())
    fit = jaxsde.fit(
        linear_path(400, 0), 0.05, model=model, chains=5, warmup=50, draws=draws, progress=False, **options
    )
    return fit.drift_draws([0.0, 0.5])


def by_default():
    """Its statistics come from several chunks."""
    x = np.column_stack([linear_path(3000, 0), linear_path(3000, 1)])
    return jaxsde.fit(x, 0.05, effects=[], chains=5, warmup=20, draws=300, progress=False).drift_draws([[0.0, 0.5]])


if __name__ == "__main__":
    optimise_the_long_loops()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
    if len(sys.argv) > 3:
        address = f"127.0.0.1:{sys.argv[3]}"
        jax.distributed.initialize(
            coordinator_address=address,
            coordinator_bind_address=address,
            num_processes=2,
            process_id=int(sys.argv[4]),
            local_device_ids=[0],
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    # By way of a checkpoint, which the first process writes and the second comes to late.
    folder = Path(sys.argv[1]).with_name(f"checkpoint-{sys.argv[2]}")
    time.sleep(2 * jax.process_index())
    drawn(100, checkpoint=folder)
    np.save(sys.argv[1], [drawn(checkpoint=folder, resume=True).ravel(), by_default().ravel()])
