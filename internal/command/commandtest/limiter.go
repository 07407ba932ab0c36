package commandtest

// Limiter is the script that the benchmarks run. It lets the user in KEYS[1] make ARGV[1] requests in a minute.
const Limiter = `local time = redis.call('TIME')
local now, window = time[1] * 1000000 + time[2], 60000000
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now - window)
if redis.call('ZCARD', KEYS[1]) >= tonumber(ARGV[1]) then return 0 end
redis.call('ZADD', KEYS[1], now, now)
redis.call('PEXPIRE', KEYS[1], window / 1000)
return 1`
