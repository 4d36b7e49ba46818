"""Compile for an NVIDIA A100 from its description, which needs JAX's CUDA plugin but no GPU."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import jax
from jax.experimental import topologies
from jax.stages import Compiled

from jaxvol.runtime import devices, xla

# The SXM card of 80 GB, in the fields of XLA's GpuDeviceInfoProto.
_CARD = {
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@cache
def device() -> jax.Device:
    """Return a device that can be compiled for, but runs nothing."""
    card = " ".join(f"{field}: {value}" for field, value in _CARD.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {card} }} dnn_version_info {{ major: 9 }}'
    # JAX finds its plugins when it first looks for devices.
    jax.devices()
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


@contextmanager
def accelerator_schedule() -> Iterator[None]:
    """Have jaxvol take an accelerator's schedule, whatever device it is on."""
    with patch.dict(os.environ, JAXVOL_SCHEDULE="accelerator"):
        yield


def compiled(function: Callable[..., object], *arguments: object) -> Compiled:
    """Compile a function as jaxvol would on the card. Only the arguments' types are read."""
    place = jax.sharding.SingleDeviceSharding(device())
    with devices.precision(), accelerator_schedule():
        types = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place),
            jax.eval_shape(lambda *given: given, *arguments),
        )
        lowered = jax.jit(function).lower(*types)
        return xla.compile_lowered(lowered, xla.options(xla.Effort.FULL, cpu=False))[0]


def peak_bytes(program: Compiled) -> int:
    """Return the device memory that a call holds: its arguments, results and working space."""
    use = program.memory_analysis()
    held = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
    return held + use.temp_size_in_bytes
