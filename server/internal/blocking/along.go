package blocking

import (
	"slices"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
	"github.com/zraft/zraft/server/internal/shard"
)

// Write runs a request that writes, and sends along the blocked pops that it is likely to
// serve. So a job reaches a worker on the same node in one commit, and whoever pushed it
// finds it taken, as in Redis. It returns the request's own replies.
//
// Which pops those are is a guess from the keys that the request names. An attempt too many
// finds nothing, and waiters that are left out are woken by the replica, like those on other nodes.
func (ws *Waiters) Write(c Cluster, r cluster.Request) ([]resp.Reply, error) {
	if ws.Len() == 0 || !ws.router.OneTurn(r.Ops) { // a pop must not wait for what its keys have no part in
		return c.Do(r, shard.Write)
	}
	along := &popsAlong{done: make(chan struct{})}
	defer close(along.done)
	for group, list := range ws.pops {
		if list.waiters.Load() > 0 {
			list.sendAlong(along, guessPushes(r.Ops, group))
		}
	}
	own := r.Count
	if along.count > 0 {
		r.Ops, r.Count = wire.Append(slices.Clip(r.Ops), along.ops), own+along.count
	}
	replies, err := c.Do(r, shard.Write)
	own = min(own, len(replies))
	along.replies, along.err = replies[own:], err
	return replies[:own], err
}

// popsAlong are the attempts at the end of another client's request.
type popsAlong struct {
	count   int
	ops     []byte
	done    chan struct{} // is closed once the rest is set
	replies []resp.Reply  // of the attempts that have run
	err     error
}

// add returns the attempt for one more waiter.
func (a *popsAlong) add(w *waiter) *attempt {
	place := a.count
	a.count, a.ops = a.count+1, append(a.ops, w.pop...)
	return &attempt{place: place, wait: func() ([]resp.Reply, error) {
		switch <-a.done; {
		case a.err != nil:
			return nil, a.err
		case place >= len(a.replies), a.replies[place].IsError() && string(a.replies[place].ErrorCode()) != "UNCERTAIN":
			// A wrong guess must not end a wait. If there is a member, the error comes again.
			return nil, cluster.ErrUnavailable
		}
		return a.replies, nil
	}}
}

// A push is a guess that a key will get so many members.
type push struct {
	key     fsm.Key
	members int
}

// maxPushes bounds the keys that the guess about one request covers.
const maxPushes = 1024

// guessPushes returns what these operations may add to the keys of one group's type.
func guessPushes(ops []byte, group string) (all []push) {
	places := map[fsm.Key]int{}
	for cmd, op := range fsm.Specs(ops) {
		members := mayAdd(cmd, op.Args, group)
		if members == 0 {
			continue
		}
		names, _ := cmd.Keys.Of(op.Args)
		for _, name := range names {
			key := fsm.Key{DB: op.DB, Name: string(name)}
			if i, ok := places[key]; ok {
				all[i].members += members
			} else if places[key], all = len(all), append(all, push{key, members}); len(all) == maxPushes {
				return all
			}
		}
	}
	return all
}

// mayAdd guesses how many members a command adds to each of its keys.
func mayAdd(cmd *command.Spec, args [][]byte, group string) int {
	switch grows := cmd.Group == group && cmd.Has(command.Grows); {
	case grows && cmd.Keys == command.OneKey && group == "list":
		return len(args) - 2
	case grows && cmd.Keys == command.OneKey:
		return (len(args) - 2) / 2
	case grows, cmd.Has(command.Write) && (cmd.Group == "scripting" || cmd.Group == "generic" && cmd.Keys == command.TwoKeys):
		return 1
	}
	return 0
}

// sendAlong adds the first waiters on the pushed keys, and then those whom their moves may serve.
func (l *waitlist) sendAlong(along *popsAlong, pushes []push) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for room := maxAttemptBytes - len(along.ops); len(pushes) > 0; {
		var due []*waiter
		for _, p := range pushes {
			for _, w := range l.queues[p.key] {
				if w.along == along {
					continue
				} else if p.members <= 0 || room <= 0 || w.trying || !w.asleep { // none may overtake another
					break
				}
				w.along, due, p.members, room = along, append(due, w), p.members-1, room-len(w.pop)
			}
		}
		pushes = nil
		slices.SortFunc(due, byArrival)
		for _, w := range due {
			if l.begin(w, along.add(w)); w.destination != nil {
				pushes = append(pushes, push{*w.destination, 1})
			}
		}
	}
}
