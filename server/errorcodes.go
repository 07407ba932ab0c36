package server

import (
	"bytes"
	"maps"
	"slices"
	"strconv"
	"sync"
)

// Scripts make up codes of their own. Those past these bounds count as ERR.
const (
	maxErrorCodes     = 128
	maxErrorCodeBytes = 32
)

// errorCodes counts error replies by their first word, for INFO.
type errorCodes struct {
	mu     sync.Mutex
	counts map[string]int
}

func (e *errorCodes) add(code []byte) {
	code = bytes.TrimSpace(code)
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.counts == nil {
		e.counts = map[string]int{}
	}
	fits := len(code) > 0 && len(code) <= maxErrorCodeBytes && isPrintable(code) && !bytes.ContainsAny(code, ":,=#")
	if !fits || len(e.counts) >= maxErrorCodes && e.counts[string(code)] == 0 {
		code = []byte("ERR")
	}
	e.counts[string(code)]++
}

func (e *errorCodes) reset() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.counts = nil
}

func (e *errorCodes) report(r *report) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, code := range slices.Sorted(maps.Keys(e.counts)) {
		r.text("errorstat_"+code, "count="+strconv.Itoa(e.counts[code]))
	}
}
