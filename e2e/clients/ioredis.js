// Usage: node ioredis.js PORT KEY...
// Prints the values as each of ioredis's ways to read gives them, and its error for a write.
const Redis = require("ioredis");

async function main(port, keys) {
  const redis = new Redis({ host: "127.0.0.1", port, connectionName: "test" });
  const values = (results) => results.map(([error, value]) => error?.message ?? value);
  const gets = keys.map((key) => ["get", key]);
  const reads = [
    await redis.mget(keys),
    await Promise.all(keys.map((key) => redis.get(key))),
    values(await redis.pipeline(gets).exec()),
    values(await redis.multi(gets).exec()),
  ];
  const write = await redis.set(keys[0], "x").catch((error) => error.message);
  console.log(JSON.stringify({ reads, write }));
  await redis.quit();
}

main(Number(process.argv[2]), process.argv.slice(3));
