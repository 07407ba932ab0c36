package shard

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/slot"
)

// A command that names no key walks through the shards. Each says where its slots end, in the
// same step as it runs the command, so the walk meets every slot once, whatever splits meanwhile.

// A merge is how such a command's replies become one.
type merge struct {
	join     func([]resp.Reply) resp.Reply // nil to take the first
	tolerant bool                          // it does without shards that are down
}

var merges = map[string]merge{
	"dbsize":    {join: func(replies []resp.Reply) resp.Reply { return sum(replies, nil) }},
	"keys":      {join: concatenate},
	"randomkey": {join: pick, tolerant: true},
	// A shard that misses a script says NOSCRIPT later, and clients then load it again.
	"script|load":   {tolerant: true},
	"script|exists": {join: allOnes, tolerant: true},
}

// runAt runs an operation on the shard that has a slot. It also returns where that shard's slots end.
func (j *job) runAt(at int, op fsm.Op, writes bool) (reply resp.Reply, end int) {
	var pieces []piece
	step := &job{Router: j.Router, down: j.down, request: j.request, reading: j.reading}
	for done := false; !done; done = step.complete(pieces, step.sendRound(pieces, false), false) {
		step.rules = j.node.State().Rules()
		pieces = []piece{step.piece(at, writes, make([]resp.Reply, 2), op, fsm.EndOfSlots())}
	}
	if end = pieces[0].replies[1].Int(); end <= at {
		m := j.node.Map()
		end = m.Shards[m.Owner(at)].Slots.End
	}
	return pieces[0].replies[0], end
}

// eachShard does something with every shard from a slot on, all at once. Each answer says where the
// slots of its shard end, so it meets each slot, whatever splits meanwhile.
func eachShard[Answer interface{ end() int }](r Router, from int, do func(slot int) Answer) []Answer {
	shards := r.node.Map().Shards
	answers := make([][]Answer, len(shards))
	var wg sync.WaitGroup
	for i, s := range shards {
		wg.Go(func() {
			for at := max(from, s.Slots.First); at < s.Slots.End; {
				a := do(at)
				answers[i], at = append(answers[i], a), a.end()
			}
		})
	}
	wg.Wait()
	return slices.Concat(answers...)
}

func (j *job) runEverywhere(cmd *command.Spec, op fsm.Op) resp.Reply {
	switch cmd.Name {
	case "scan":
		return j.scan(op)
	case "zraft|restore":
		return j.restore(op)
	}
	var (
		g, writes = merges[cmd.Name], cmd.Has(command.Write)
		replies   []resp.Reply
		reply     resp.Reply
		end       int
	)
	for at := 0; at < slot.Count; at = end {
		switch reply, end = j.runAt(at, op, writes); {
		case !reply.IsError():
			replies = append(replies, reply)
		case g.tolerant && Failed(reply):
		case !writes || len(replies) == 0:
			return reply
		case Failed(reply):
			return resp.Error(cluster.ErrUncertain.Error())
		default:
			return resp.Error(fmt.Sprintf("UNCERTAIN the command ran on the slots %s, but the next shard says: %s", slot.Range{End: at}, reply.Message()))
		}
	}
	switch {
	case len(replies) == 0:
		return reply
	case g.join == nil:
		return replies[0]
	}
	return g.join(replies)
}

func concatenate(replies []resp.Reply) resp.Reply {
	total, items, ok := elements(replies)
	if !ok {
		return errTooLarge
	}
	return resp.Raw(slices.Concat(append([][]byte{arrayOf(total)}, items...)...))
}

func pick(replies []resp.Reply) resp.Reply {
	null := replies[0]
	if replies = slices.DeleteFunc(replies, resp.Reply.IsNull); len(replies) == 0 {
		return null
	}
	return replies[rand.IntN(len(replies))]
}

// allOnes joins arrays of ones and zeros.
func allOnes(replies []resp.Reply) resp.Reply {
	total, items, ok := elements(replies)
	if !ok {
		return errTooLarge
	}
	joined := bytes.Clone(items[0])
	for _, other := range items[1:] {
		for i := range joined {
			joined[i] = min(joined[i], other[i])
		}
	}
	return resp.Raw(append(arrayOf(total/len(items)), joined...))
}

// scan goes through one shard after another. Above its 32 bits, a cursor has the first slot of
// its shard. If that splits meanwhile, the scan meets the new shard later, from its start.
func (j *job) scan(op fsm.Op) resp.Reply {
	const cursorBits = 32
	cursor, err := strconv.ParseUint(strings.TrimPrefix(string(op.Args[1]), "+"), 10, 64)
	if cursor = min(cursor, slot.Count<<cursorBits-1); err != nil {
		return resp.Error("ERR invalid cursor")
	}
	at := cursor >> cursorBits
	op.Args[1] = strconv.AppendUint(nil, cursor&math.MaxUint32, 10)
	reply, end := j.runAt(int(at), op, false)
	if reply.IsError() {
		return reply
	}
	_, page, ok := elements([]resp.Reply{reply})
	if !ok {
		return errTooLarge
	}
	_, rest := resp.Cut(page[0])
	digits, names, _ := bytes.Cut(rest, []byte("\r\n"))
	if cursor, _ = strconv.ParseUint(string(digits), 10, 64); cursor == 0 {
		at = uint64(end % slot.Count)
	}
	next := strconv.FormatUint(at<<cursorBits|cursor, 10)
	return resp.Raw(append(fmt.Appendf(arrayOf(2), "$%d\r\n%s\r\n", len(next), next), names...))
}
