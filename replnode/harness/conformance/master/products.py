"""The servers that the kit's master can stand in for, and how they differ before PSYNC."""

from dataclasses import dataclass

from replnode.rdb import VALKEY_VERSION


@dataclass(frozen=True, slots=True)
class Product:
    name: str  # as `--master` takes it
    server: str
    version: str
    rdb_version: int
    options: tuple[bytes, ...] = ()  # what its REPLCONF takes, beyond what Redis 7.2's does

    @property
    def info_lines(self) -> list[str]:
        if self.server == "redis":
            return [f"redis_version:{self.version}", "redis_mode:standalone"]
        names = ["redis_version:7.2.4", "server_name:valkey", f"valkey_version:{self.version}"]
        return [*names, "server_mode:standalone"]


REDIS_7 = Product("redis-7.2", "redis", "7.2.6", 11)
REDIS_8 = Product(
    "redis-8.8",
    "redis",
    "8.8.0",
    14,
    (b"rdb-channel", b"main-ch-client-id", b"rdb-no-compress", b"rdb-no-checksum"),
)
VALKEY_9 = Product(
    "valkey-9",
    "valkey",
    "9.1.2",
    VALKEY_VERSION,
    (b"rdb-channel", b"set-rdb-client-id", b"version"),
)
PRODUCTS = {product.name: product for product in (REDIS_7, REDIS_8, VALKEY_9)}
