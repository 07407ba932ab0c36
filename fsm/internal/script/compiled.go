package script

// maxCompiledBytes bounds the memory of a set of compiled scripts, unless it has only one.
const maxCompiledBytes = 64 << 20

// A Compiled is a set of compiled scripts. When it is full, it forgets them all, so what it
// holds depends only on what it was given. The zero value is empty.
type Compiled struct {
	bySHA map[string]*Script
	bytes int
}

// Find returns the script of this name, or nil.
func (c *Compiled) Find(sha []byte) *Script { return c.bySHA[string(sha)] }

// Add adds a script, and reports whether it is new.
func (c *Compiled) Add(s *Script) bool {
	const perScript, perToken = 256, 128
	if c.bySHA[s.SHA] != nil {
		return false
	}
	size := perScript + 2*s.Bytes + perToken*s.Tokens()
	if c.bytes += size; c.bySHA == nil || c.bytes > maxCompiledBytes {
		c.bySHA, c.bytes = map[string]*Script{}, size
	}
	c.bySHA[s.SHA] = s
	return true
}

// Clear forgets all scripts.
func (c *Compiled) Clear() {
	const maxCleared = 8 // a larger map is slow to clear again and again
	if c.bytes = 0; len(c.bySHA) > maxCleared {
		c.bySHA = nil
	}
	clear(c.bySHA)
}
