import sys

import redis

r = redis.Redis(port=int(sys.argv[1]))
assert r.zadd("py", {"ada": 100, "bob": 85.5}) == 2
assert r.pipeline(transaction=False).zincrby("py", 20, "bob").zrevrank("py", "bob").execute() == [105.5, 0]


def double(pipe):
    score = pipe.zscore("py", "ada")
    pipe.multi()
    pipe.zadd("py", {"ada": 2 * score}, ch=True)


assert r.transaction(double, "py") == [1]
assert dict(r.zscan_iter("py")) == {b"ada": 200, b"bob": 105.5}
assert r.info()["role"] == "master" and r.client_info()["db"] == 0
print(*r.bzpopmax("py", 1))
