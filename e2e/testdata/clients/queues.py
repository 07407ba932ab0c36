"""Runs one program's usual path against the port given, and prints what came of it.

With a second argument, it does so again and again, until that file exists.
"""
import os
import subprocess
import sys
import time
import uuid

import redis

PORT = int(os.environ["PORT"])
URL = f"redis://127.0.0.1:{PORT}/{os.environ.get('DB', 0)}"
client = redis.Redis.from_url(URL)


def double(n):
    return 2 * n


def lock():
    first, second = client.lock("lock", timeout=30), client.lock("lock", timeout=30)
    taken = [first.acquire(), second.acquire(blocking=False), first.extend(5)]
    first.release()
    taken.append(second.acquire(blocking=False))
    second.release()
    return taken


def limiter():
    import limits

    storage, rule = limits.storage.storage_from_string(URL), limits.parse("3/day")
    kinds = [limits.strategies.MovingWindowRateLimiter, limits.strategies.FixedWindowRateLimiter]
    user = uuid.uuid4().hex
    return [[kind(storage).hit(rule, kind.__name__, user) for _ in range(4)] for kind in kinds]


def rq_jobs():
    import rq

    queue = rq.Queue(connection=client)
    first = queue.enqueue("queues.double", 21)
    jobs = [first, queue.enqueue("queues.double", 4, depends_on=first), queue.enqueue("queues.double")]
    rq.Worker([queue], connection=client).work(burst=True, logging_level="CRITICAL")
    return [(job.get_status(), job.return_value()) for job in jobs]


if "celery" in " ".join(sys.argv):
    import celery

    app = celery.Celery("queues", broker=URL, backend=URL)
    task = app.task(name="double")(double)


def celery_tasks():
    command = [sys.executable, "-m", "celery", "-A", "queues:app", "worker", "--pool=solo", "--without-mingle"]
    worker = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        chained = (task.s(1) | task.s()).delay().get(timeout=60)
        # Celery sends SUBSCRIBE and the task without waiting in between, so each group is a race.
        groups = {str(celery.group(task.s(n) for n in range(3)).delay().get(timeout=20)) for _ in range(10)}
        return [chained, *groups, len(app.control.ping(timeout=30, limit=1))]
    finally:
        worker.kill()


if __name__ == "__main__":
    program = globals()[sys.argv[1]]
    print(program(), flush=True)
    while sys.argv[2:] and not os.path.exists(sys.argv[2]):
        time.sleep(0.02)
        print(program(), flush=True)
