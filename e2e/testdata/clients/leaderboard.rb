require "redis"

def check(got, want) = got == want || abort("got #{got}, want #{want}")

r = Redis.new(port: ARGV[0].to_i)
check r.zadd("rb", [[100, "ada"], [85.5, "bob"]]), 2
check r.pipelined { |p| p.zincrby("rb", 20, "bob"); p.zrevrank("rb", "bob") }, [105.5, 0]
check r.watch("rb") { r.multi { |m| m.zincrby("rb", 100, "ada"); m.zcard("rb") } }, [200.0, 2]
puts r.bzpopmax("rb", timeout: 1).join(" ")
