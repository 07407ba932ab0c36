package fsm

import (
	"time"

	"github.com/zraft/zraft/fsm/internal/family/list"
	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/fsm/internal/family/stream"
	"github.com/zraft/zraft/internal/command"
)

// Awaits checks the arguments of a blocking command. It returns the keys that
// the command waits on, and for how long; zero is for ever. There are no keys if
// these arguments do not ask to wait.
func Awaits(cmd *command.Spec, args [][]byte) (keys [][]byte, timeout time.Duration, err error) {
	parse := members.ParsePop
	switch cmd.Group {
	case "list":
		parse = list.ParsePop
	case "stream":
		r, err := stream.ParseRead(args[1:])
		if !r.Blocks {
			return nil, 0, err
		}
		return r.Keys, r.Timeout, err
	}
	p, err := parse(cmd.Name, args[1:])
	return p.Keys, p.Timeout, err
}

// Cardinality returns how many members the sorted set under key has on this
// replica. Any other kind of key has none.
func (s *State) Cardinality(key Key) int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	access := s.space.Reading(0)
	access.DB = key.DB
	o, _ := access.FindType([]byte(key.Name), members.SortedSet)
	return members.Of(o).Len()
}

// Length is like Cardinality, for a list.
func (s *State) Length(key Key) int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	access := s.space.Reading(0)
	return list.Of(access.FindIn(key.DB, []byte(key.Name))).Len()
}
