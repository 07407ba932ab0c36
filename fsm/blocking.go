package fsm

import (
	"time"

	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/internal/command"
)

// Awaits checks the arguments of a blocking command. It returns the keys that
// the command waits on, and for how long; zero is for ever.
func Awaits(cmd *command.Spec, args [][]byte) (keys [][]byte, timeout time.Duration, err error) {
	return members.Awaits(cmd, args)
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
