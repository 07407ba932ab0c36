package shard

import (
	"fmt"
	"slices"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

// scattered says how the replies are joined of each command with keys that placement.Scatters.
// Key i went to the part numbered parts[i].
var scattered = map[string]func(replies []resp.Reply, parts []int) resp.Reply{
	"del": sum, "unlink": sum, "exists": sum, "touch": sum, "mget": interleave,
}

// scatter adds a piece for each slot of a command.
func (j *job) scatter(s *stage, u *unit, reply *resp.Reply) {
	var (
		whole, join, writes = u.ops[0], scattered[u.cmd.Name], u.writes
		ops                 []fsm.Op
		slots, parts        []int
		bySlot              = map[int]int{}
	)
	for _, key := range whole.Args[1:] {
		home := j.rules.Slot(whole.DB, key)
		part, ok := bySlot[home]
		if !ok {
			part, bySlot[home], slots = len(ops), len(ops), append(slots, home)
			ops = append(ops, fsm.Op{DB: whole.DB, RESP3: whole.RESP3, Args: whole.Args[:1:1]})
		}
		ops[part].Args, parts = append(ops[part].Args, key), append(parts, part)
	}
	replies := make([]resp.Reply, len(ops))
	for i, op := range ops {
		s.pieces = append(s.pieces, j.piece(slots[i], writes, replies[i:i+1], op))
	}
	s.then = append(s.then, func() {
		switch failed := slices.IndexFunc(replies, resp.Reply.IsError); {
		case failed < 0:
			*reply = join(replies, parts)
		case writes && slices.ContainsFunc(replies, func(r resp.Reply) bool { return !r.IsError() || Failed(r) && !Unavailable(r) }):
			*reply = resp.Error(cluster.ErrUncertain.Error())
		default:
			*reply = replies[failed]
		}
	})
}

func sum(replies []resp.Reply, _ []int) resp.Reply {
	total := 0
	for _, reply := range replies {
		total += reply.Int()
	}
	var w resp.Writer
	w.Int(total)
	return w.Cut()
}

// interleave joins arrays of strings and nulls.
func interleave(replies []resp.Reply, parts []int) resp.Reply {
	_, items, ok := elements(replies)
	if !ok {
		return errTooLarge
	}
	joined := arrayOf(len(parts))
	for _, part := range parts {
		size, rest := resp.Cut(items[part])
		end := len(items[part]) - len(rest)
		if items[part][0] == '$' && size >= 0 {
			end += size + len("\r\n")
		}
		joined, items[part] = append(joined, items[part][:end]...), items[part][end:]
	}
	return resp.Raw(joined)
}

var errTooLarge = resp.Error(resp.ErrOverflow.Error())

// elements returns how many some arrays have in all, and the bytes of each one's, unless that is too much.
func elements(arrays []resp.Reply) (total int, items [][]byte, ok bool) {
	room := resp.MaxReplyBytes
	for _, array := range arrays {
		data, err := array.Bytes(room)
		if err != nil {
			return 0, nil, false
		}
		n, rest := resp.Cut(data)
		total, items, room = total+n, append(items, rest), room-len(data)
	}
	return total, items, true
}

func arrayOf(n int) []byte { return fmt.Appendf(nil, "*%d\r\n", n) }
