package e2e

import (
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// A chaosQueue has a script number jobs, push them and publish them. Workers move them
// to another list, and a subscriber on each node listens.
type chaosQueue struct {
	*chaos
	sharded      bool
	mu           sync.Mutex
	acknowledged []string
	latest       int // of those
	taken        map[string]bool
	heard        int
}

// The calls that look at all keys would keep the database together, so they are for a cluster that is not to split.
const enqueue = `local n = redis.call('incr', KEYS[1] .. 'jobs')
redis.call('lpush', KEYS[1] .. 'waiting', n)
redis.call('publish', 'jobs', n)
local seen = ARGV[1] == 'false' and {redis.pcall('scan', 0), redis.pcall('randomkey')}
redis.call('set', KEYS[1], cjson.encode{math.random(1e9), redis.call('time'), seen})
return n`

func (q *chaosQueue) start(clients *sync.WaitGroup) {
	q.taken = map[string]bool{}
	for _, node := range q.Nodes {
		for _, role := range []func(*rig.Conn) bool{q.produce, q.work, q.listen} {
			clients.Go(func() {
				for ; !q.stopped.Load(); time.Sleep(20 * time.Millisecond) {
					if conn, err := rig.Dial(node.RESP, "", time.Second); err == nil {
						for !q.stopped.Load() && role(conn) {
							time.Sleep(15 * time.Millisecond)
						}
						_ = conn.Close()
					}
				}
			})
		}
	}
}

func (q *chaosQueue) produce(conn *rig.Conn) bool {
	reply, err := conn.Try("EVAL", enqueue, "1", q.tag, strconv.FormatBool(q.sharded))
	q.mu.Lock()
	defer q.mu.Unlock()
	if err == nil && reply.Kind == ':' {
		n, _ := strconv.Atoi(reply.Text)
		q.acknowledged, q.latest = append(q.acknowledged, reply.Text), max(q.latest, n)
	}
	return err == nil
}

func (q *chaosQueue) work(conn *rig.Conn) bool {
	reply, err := conn.Try("BLMOVE", q.tag+"waiting", q.tag+"taken", "RIGHT", "RIGHT", "0.2")
	q.mu.Lock()
	defer q.mu.Unlock()
	if err == nil && reply.Kind == '$' {
		if q.taken[reply.Text] {
			q.t.Errorf("job %s went to two workers", reply.Text)
		}
		q.taken[reply.Text] = true
	}
	return err == nil
}

// listen insists that one connection hears consecutive numbers, and none that was acknowledged
// before. It keeps changing between a channel and a pattern, without waiting for the answers.
func (q *chaosQueue) listen(conn *rig.Conn) bool {
	q.mu.Lock()
	earlier := q.latest
	q.mu.Unlock()
	if q.sharded { // a subscription does not wait for a shard that is down, and may hear its past
		earlier = 0
	}
	changes := [2]string{"SUBSCRIBE jobs\r\nPUNSUBSCRIBE\r\n", "PSUBSCRIBE job?\r\nUNSUBSCRIBE\r\n"}
	for last, kind, heard, err := 0, "", 0, conn.TrySend(changes[0]); err == nil && !q.stopped.Load(); {
		reply, lost := conn.TryReceive()
		if lost != nil || reply.Kind != '*' {
			break
		}
		words := reply.Texts()
		if !strings.HasSuffix(words[0], "message") {
			continue
		}
		n, _ := strconv.Atoi(words[len(words)-1])
		if both := n == last && words[0] != kind; n <= earlier || last != 0 && n != last+1 && !both {
			q.t.Errorf("a subscriber that came after job %d heard of job %d after job %d", earlier, n, last)
		}
		q.mu.Lock()
		last, kind, heard, q.heard = n, words[0], heard+1, q.heard+1
		q.mu.Unlock()
		if heard%5 == 0 {
			err = conn.TrySend(changes[heard/5%2])
		}
	}
	return false
}

// finish insists that every job is in one place, in order.
func (q *chaosQueue) finish() {
	var all []string
	rig.Until(q.t, "a last look at the queue", func() bool {
		reply := q.Nodes[0].Connect().Do("EVAL_RO", "return {redis.call('lrange', KEYS[1], 0, -1), redis.call('lrange', KEYS[2], 0, -1)}", "2", q.tag+"taken", q.tag+"waiting")
		if reply.Kind == '*' {
			waiting := reply.Items[1].Texts()
			slices.Reverse(waiting)
			all = append(reply.Items[0].Texts(), waiting...)
		}
		return reply.Kind == '*' || strings.Contains(reply.Text, "needs level") && len(q.acknowledged) == 0
	})
	for i, job := range all {
		if job != strconv.Itoa(i+1) {
			q.t.Fatalf("job %s is in the place of job %d", job, i+1)
		}
	}
	slices.Sort(q.acknowledged)
	if n := len(q.acknowledged); len(slices.Compact(q.acknowledged)) != n || slices.ContainsFunc(q.acknowledged, func(job string) bool { return !slices.Contains(all, job) }) {
		q.t.Errorf("of %d acknowledged jobs, one is missing or was numbered twice", n)
	}
	q.t.Logf("%d jobs, of which workers took %d and subscribers heard %d", len(all), len(q.taken), q.heard)
}
