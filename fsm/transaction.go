package fsm

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// The state machine does not know who watches what. WATCH is a read that
// returns a token for each key, the connection keeps the tokens, and EXEC sends
// them back in a Begin operation ahead of the queued commands.
var transactionCommands = []tableEntry{
	{Spec: spec{Name: "multi", Arity: 1, Flags: fast,
		Summary: "Starts a transaction."}},
	{Spec: spec{Name: "exec", Arity: 1,
		Summary: "Runs the queued commands as one atomic step."}},
	{Spec: spec{Name: "discard", Arity: 1, Flags: fast,
		Summary: "Drops the queued commands."}},
	{spec{Name: "watch", Arity: -2, Flags: read | fast, Keys: allKeys,
		Syntax:  "key [key ...]",
		Summary: "Makes the next EXEC fail if these keys change first, through any node."}, watch, nil},
	{Spec: spec{Name: "unwatch", Arity: 1, Flags: fast,
		Summary: "Forgets all watched keys."}},
}

// beginCommand is not in the table, so clients cannot send it.
var beginCommand = tableEntry{Spec: spec{Name: "begin"}}

func init() { beginCommand.run = begin } // which reads the operations after its own

// Watches are the keys that a connection watches, each with what it was then:
//
//	(database:u8 key:bytes version:uvarint births:uvarint)...
//
// The version is zero for a key that did not exist.
type Watches []byte

// Add records the keys of a WATCH, given the state machine's reply to it.
func (w Watches) Add(reply resp.Reply) Watches {
	bulk, _ := reply.Bytes(resp.MaxReplyBytes)
	_, tokens, _ := bytes.Cut(bulk, []byte("\r\n"))
	return append(w, bytes.TrimSuffix(tokens, []byte("\r\n"))...)
}

// Begin returns the operation that guards the n which follow it. If a watched
// key has changed, its reply is null, and if they would pass a limit, an error.
// Either way they are skipped, with empty replies.
func (w Watches) Begin(n int) Op {
	return Op{Args: [][]byte{[]byte(beginCommand.Name), binary.AppendUvarint(nil, uint64(n)), w}}
}

func watch(c *call) error {
	var tokens []byte
	for _, key := range c.args {
		var version uint64
		if o := c.find(key); o != nil {
			version = c.watchedVersion(o)
		}
		tokens = wire.AppendBytes(append(tokens, byte(c.db)), key)
		tokens = binary.AppendUvarint(binary.AppendUvarint(tokens, version), c.births.count)
	}
	c.out.Bulk(tokens)
	return nil
}

// watchedVersion changes when a key is changed, and when a board's period ends.
func (c *call) watchedVersion(o *object) uint64 {
	if o.board == nil || o.board.reset == never {
		return o.version
	}
	const periodBits = 20 // a watch would have to outlast a million periods to miss one
	return o.version<<periodBits | uint64(c.currentPeriod(o.board))%(1<<periodBits)
}

// guarded returns how many operations follow a Begin, or zero for any other.
func guarded(cmd *tableEntry, op *Op) (n uint64) {
	if cmd == &beginCommand && len(op.Args) == 3 {
		n, _ = binary.Uvarint(op.Args[1])
	}
	return n
}

func begin(c *call) error {
	if len(c.args) != 2 {
		return command.ErrSyntax
	}
	if !c.unchanged(c.args[1]) {
		c.out.NullArray()
		return nil
	}
	if c.limits != (Limits{}) {
		if err := c.foresee(c.unit.skip); err != nil {
			return err
		}
	}
	c.unit.skip = 0
	return c.ok()
}

func (c *call) unchanged(w Watches) bool {
	missing := map[uint32]uint64{} // from birthmarks to the count of births when first watched
	for d := wire.NewDecoder(w); d.More(); {
		db, key, version, births := int(d.Byte()), d.Bytes(), d.Uvarint(), d.Uvarint()
		if d.Err() != nil || db >= command.Databases {
			return false
		}
		c.steps++
		if o := c.findIn(db, key); o != nil || version != 0 {
			if o == nil || c.watchedVersion(o) != version {
				return false
			}
			continue
		}
		mark := c.birthmark(db, key)
		if _, seen := missing[mark]; !seen {
			missing[mark] = births
		}
	}
	const marksPerStep = 8
	included, searched := c.births.mayInclude(missing)
	c.steps += searched / marksPerStep
	return !included
}

// birthsKept is how many keys can be created between WATCH and EXEC before a
// watch on a missing key fails for want of knowledge.
const birthsKept = 1 << 16

// A birthLog remembers the keys created lately. It tells whether a key that was
// missing at WATCH, and is missing at EXEC, existed in between.
type birthLog struct {
	count uint64
	marks []uint32 // a ring: birth i is at i % birthsKept
}

func (k *keyspace) birthmark(db int, key []byte) uint32 { return k.hash(key) + uint32(db) }

func (b *birthLog) record(mark uint32) {
	if len(b.marks) < birthsKept {
		b.marks = append(b.marks, mark)
	} else {
		b.marks[b.count%birthsKept] = mark
	}
	b.count++
}

// mayInclude reports whether any of the marks was recorded at or after the
// count given for it, or that is too long ago to tell, and how many births it searched.
func (b *birthLog) mayInclude(since map[uint32]uint64) (included bool, searched int) {
	oldest := b.count
	for _, count := range since {
		oldest = min(oldest, count)
	}
	if b.count-oldest > birthsKept {
		return true, 0
	}
	for i := oldest; i < b.count; i++ {
		if count, ok := since[b.marks[i%birthsKept]]; ok && i >= count {
			return true, int(i - oldest)
		}
	}
	return false, int(b.count - oldest)
}

func (b *birthLog) clone() birthLog { return birthLog{b.count, slices.Clone(b.marks)} }
