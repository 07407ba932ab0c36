package script

import (
	"container/list"
	"errors"
	"sync"

	"github.com/zraft/zraft/snapshot"
)

// These bounds are part of the format. Past one, the script that has gone unused for
// longest is forgotten, and clients send it again when they get NOSCRIPT.
const (
	maxPassing    = 500 // scripts that only EVAL has brought, as in Redis
	maxLoaded     = 10_000
	maxTotalBytes = 16 << 20
)

// ErrUnknown is the reply to a name that no script has.
var ErrUnknown = errors.New("NOSCRIPT No matching script. Please use EVAL.")

// A Stored is a script's text, as replicas keep it.
type Stored struct {
	sha, body string
	loaded    bool // by SCRIPT LOAD
}

// A Store is the replicated scripts. Only Keep, Restore and the use of a script change what
// is replicated. It is safe for concurrent use.
type Store struct {
	mu              sync.Mutex
	bySHA           map[string]*list.Element
	passing, loaded list.List // of Stored, the least lately used first
	bytes           int

	compiled Compiled // which differs between replicas
}

func storedIn(e *list.Element) *Stored { return e.Value.(*Stored) }

// Len returns how many scripts there are.
func (s *Store) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.bySHA)
}

func (s *Store) order(loaded bool) *list.List {
	if loaded {
		return &s.loaded
	}
	return &s.passing
}

// Compile returns a script, or the reply to a bad one, or ErrMemory if it has more than so
// many tokens. The result does not depend on whether this replica had it compiled already.
func (s *Store) Compile(source Source, maxTokens int) (*Script, error) {
	s.mu.Lock()
	script := s.compiled.Find(source.SHA)
	s.mu.Unlock()
	if script != nil && script.Tokens() > maxTokens {
		return nil, ErrMemory
	} else if script != nil {
		return script, nil
	}
	script, err := compile(source, maxTokens)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.compiled.Add(script)
	return script, nil
}

// HasCompiled reports whether Compile would be quick on this replica.
func (s *Store) HasCompiled(source Source) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.compiled.Find(source.SHA) != nil
}

// Size returns the length of a stored script, or false if there is none of this name.
func (s *Store) Size(sha []byte) (int, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.bySHA[string(sha)]; e != nil {
		return len(storedIn(e).body), true
	}
	return 0, false
}

// Find returns a stored script. If use is set, that puts off its eviction.
func (s *Store) Find(sha []byte, use bool) (Source, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.bySHA[string(sha)]
	if e == nil {
		return Source{}, ErrUnknown
	} else if use {
		s.order(storedIn(e).loaded).MoveToBack(e)
	}
	return Source{SHA: sha, stored: storedIn(e).body}, nil
}

// Keep stores a script that has compiled.
func (s *Store) Keep(sha string, body []byte, loaded bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch e := s.bySHA[sha]; {
	case e != nil && (storedIn(e).loaded || !loaded):
		s.order(storedIn(e).loaded).MoveToBack(e)
		return
	case e != nil:
		s.remove(e)
	}
	kept := s.add(Stored{sha, string(body), loaded})
	for s.passing.Len() > maxPassing || s.bytes > maxTotalBytes && s.passing.Len() > 0 && s.passing.Front() != kept {
		s.remove(s.passing.Front())
	}
	for s.loaded.Len() > maxLoaded || s.bytes > maxTotalBytes {
		s.remove(s.loaded.Front())
	}
}

func (s *Store) add(script Stored) *list.Element {
	if s.bySHA == nil {
		s.bySHA = map[string]*list.Element{}
	}
	e := s.order(script.loaded).PushBack(&script)
	s.bySHA[script.sha], s.bytes = e, s.bytes+len(script.body)
	return e
}

func (s *Store) remove(e *list.Element) {
	script := storedIn(e)
	s.order(script.loaded).Remove(e)
	delete(s.bySHA, script.sha)
	s.bytes -= len(script.body)
}

// Freeze returns the scripts for Encode.
func (s *Store) Freeze() (all []Stored) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, order := range []*list.List{&s.passing, &s.loaded} {
		for e := order.Front(); e != nil; e = e.Next() {
			all = append(all, *storedIn(e))
		}
	}
	return all
}

// Restore replaces the scripts.
func (s *Store) Restore(all []Stored) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.bySHA, s.passing, s.loaded, s.bytes = nil, list.List{}, list.List{}, 0
	for _, script := range all {
		s.add(script)
	}
}

// Encode writes scripts. docs/storage.md has the layout.
func Encode(w *snapshot.Writer, all []Stored) {
	w.Uvarint(uint64(len(all)))
	for _, script := range all {
		var loaded uint64
		if script.loaded {
			loaded = 1
		}
		w.Uvarint(loaded)
		w.Bytes([]byte(script.body))
	}
}

// Decode reads what Encode wrote.
func Decode(r *snapshot.Reader) (all []Stored) {
	total := uint64(0)
	for n := r.Uvarint(); n > 0 && r.Err() == nil; n-- {
		loaded, size := r.Uvarint() != 0, r.Uvarint()
		if total += size; size > MaxBytes || total > maxTotalBytes || n > maxPassing+maxLoaded {
			r.Reject("it has more scripts than fit")
			break
		}
		body := r.Next(nil, size)
		all = append(all, Stored{SHA(body), string(body), loaded})
	}
	return all
}
