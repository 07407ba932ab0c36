package server

import (
	"slices"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
	"github.com/zraft/zraft/server/internal/shard"
)

// A party is the blocked pops that a request is likely to serve. Their attempts go at the end
// of that request. So a job reaches a worker on the same node in one commit, and whoever pushed
// it finds it taken, as in Redis.
//
// That is a guess from the keys that the request names. An attempt too many finds nothing, and
// waiters that are left out are woken by the replica, like those on other nodes.
type party struct {
	guests  int
	pops    []byte
	over    chan struct{} // is closed once the rest is set
	replies []resp.Reply  // of the guests whose attempt has run
	err     error
}

// A filling is a guess that a key will get so many members.
type filling struct {
	key     fsm.Key
	members int
}

// maxFillings bounds the keys that one request's guess covers.
const maxFillings = 1024

// fillings returns what these operations may add to the keys of one group's type.
func fillings(ops []byte, group string) (all []filling) {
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
			} else if places[key], all = len(all), append(all, filling{key, members}); len(all) == maxFillings {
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

// invite returns the party for some writes, or nil. The caller must run it.
func (s *Server) invite(ops []byte) *party {
	if s.paused.Load() == 0 || !s.router.OneTurn(ops) { // guests must not wait for what their keys have no part in
		return nil
	}
	p := &party{over: make(chan struct{})}
	for group, list := range s.waitlists {
		if list.len() > 0 {
			list.invite(p, fillings(ops, group))
		}
	}
	if p.guests == 0 {
		return nil
	}
	return p
}

// invite adds the first waiters on these keys, and then those whom their moves may serve.
func (l *waitlist) invite(p *party, filled []filling) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for room := maxWakeBytes - len(p.pops); len(filled) > 0; {
		var due []*waiter
		for _, f := range filled {
			for _, w := range l.queues[f.key] {
				if w.party == p {
					continue
				} else if f.members <= 0 || room <= 0 || w.trying || !w.asleep { // none may overtake another
					break
				}
				w.party, due, f.members, room = p, append(due, w), f.members-1, room-len(w.pop)
			}
		}
		filled = nil
		slices.SortFunc(due, byArrival)
		for _, w := range due {
			l.begin(w, &attempt{wait: p.waitFor(p.guests)})
			if p.guests, p.pops = p.guests+1, append(p.pops, w.pop...); w.destination != nil {
				filled = append(filled, filling{*w.destination, 1})
			}
		}
	}
}

func (p *party) waitFor(guest int) func() ([]resp.Reply, error) {
	return func() ([]resp.Reply, error) {
		switch <-p.over; {
		case p.err != nil:
			return nil, p.err
		case guest >= len(p.replies), p.replies[guest].IsError() && string(p.replies[guest].ErrorCode()) != "UNCERTAIN":
			return nil, cluster.ErrUnavailable // a wrong guess ends no wait, and if there is a member the error comes again
		}
		return p.replies[guest:], nil
	}
}

// run runs a request with the party's attempts, and returns the request's own replies.
func (p *party) run(router *shard.Client, r cluster.Request) ([]resp.Reply, error) {
	defer close(p.over)
	own := r.Count
	r.Ops, r.Count = wire.Append(slices.Clip(r.Ops), p.pops), own+p.guests
	replies, err := router.Do(r, shard.Write)
	own = min(own, len(replies))
	p.replies, p.err = replies[own:], err
	return replies[:own], err
}
