const assert = require("assert");
const { createClient } = require("redis");

(async () => {
  const r = createClient({ socket: { host: "127.0.0.1", port: Number(process.argv[2]) } });
  await r.connect();
  assert.equal(await r.zAdd("js", [{ value: "ada", score: 100 }, { value: "bob", score: 85.5 }]), 2);
  assert.deepEqual(await Promise.all([r.zIncrBy("js", 20, "bob"), r.zRevRank("js", "bob")]), [105.5, 0]);
  await r.watch("js");
  assert.deepEqual(await r.multi().zIncrBy("js", 100, "ada").zCard("js").exec(), [200, 2]);
  const { key, value, score } = await r.bzPopMax("js", 1);
  console.log(key, value, score);
  await r.quit();
})();
