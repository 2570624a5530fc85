// Increments a key through Sentinel, and prints the kind of each error that a command meets.
// Its arguments are `ioredis` or `node-redis`, which is also the key, and the Sentinels' ports.
import { setTimeout as sleep } from "node:timers/promises";

const [library, ...ports] = process.argv.slice(2);
const sentinels = ports.map((port) => ({ host: "127.0.0.1", port: Number(port) }));

async function connect() {
  if (library === "ioredis") {
    const { Redis } = await import("ioredis");
    return new Redis({ sentinels, name: "mymaster", failoverDetector: true }).on("error", () => {});
  }
  const { createSentinel } = await import("redis");
  const client = createSentinel({ name: "mymaster", sentinelRootNodes: sentinels });
  return client.on("error", () => {}).connect();
}

const app = await connect();
for (;;) {
  await app.incr(library).catch((error) => {
    const code = /^[A-Z]{4,}\b/.exec(error.message);
    console.log(code ? code[0] : `${error.constructor.name}: ${error.message}`);
  });
  await sleep(20);
}
